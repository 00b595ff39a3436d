//! How fast a pipe is: a rate, a distribution of rates, or a recording.

use std::path::PathBuf;

use statrs::distribution::{ContinuousCDF, Normal};
use testbed_emulator::{Bytes, LinkTrace, Probability, Rate};
use testbed_input::{Fields, FromYaml, Problem, Result, Source, Yaml, data_lines};

use super::keys;
use super::spread::{Continuous, Spread};

const MAX_TRACE: Bytes = Bytes(256_000_000);

#[derive(Clone, Debug, PartialEq)]
pub enum Capacity {
    Uniform(Spread<Rate>),
    /// Each rate with the share of links that get it or one before it.
    Among(Vec<(Rate, f64)>),
    LogNormal {
        median: Rate,
        sigma: f64,
        max: Rate,
    },
    Pareto {
        least: Rate,
        shape: f64,
        max: Rate,
    },
    Trace(LinkTrace),
}

impl Capacity {
    pub(super) fn from_fields(fields: Fields<'_>) -> Result<Option<Self>> {
        match (fields.get("rate"), fields.get("trace")) {
            (Some(_), Some(trace)) => {
                Err(trace.problem("a link has a `rate` or a `trace`, not both").help("keep one"))
            }
            (Some(rate), None) => rate.read().map(Some),
            (None, Some(trace)) => read_trace(trace)
                .map(|trace| Some(Self::Trace(trace)))
                .map_err(|problem| problem.or_at(&trace.place)),
            (None, None) => Ok(None),
        }
    }

    /// The rate that `quantile` of all draws lie below; for a trace, its mean.
    pub fn at(&self, quantile: f64) -> Rate {
        match *self {
            Self::Uniform(spread) => spread.at(quantile),
            Self::Among(ref rates) => {
                rates.iter().find(|&&(_, share)| quantile < share).unwrap_or(&rates[rates.len() - 1]).0
            }
            Self::LogNormal { median, sigma, max } => {
                median.scaled(libm::exp(sigma * Normal::standard().inverse_cdf(quantile))).min(max)
            }
            Self::Pareto { least, shape, max } => {
                least.scaled(libm::pow(1.0 - quantile, -1.0 / shape)).min(max)
            }
            Self::Trace(ref trace) => trace.mean_rate(),
        }
    }
}

impl FromYaml for Capacity {
    fn from_yaml(rate: &Yaml) -> Result<Self> {
        if rate.is_map() { distribution(rate) } else { rate.read().map(Self::Uniform) }
    }
}

fn distribution(yaml: &Yaml) -> Result<Capacity> {
    let fields = yaml.fields(&keys::DISTRIBUTION)?;
    let log_normal: fn(_, _, _) -> _ = |median, sigma, max| Capacity::LogNormal { median, sigma, max };
    let pareto: fn(_, _, _) -> _ = |least, shape, max| Capacity::Pareto { least, shape, max };
    let (family, value) =
        fields.choose(&[("among", None), ("lognormal", Some(log_normal)), ("pareto", Some(pareto))])?;
    let Some(family) = family else {
        fields.forbid(&["shape", "max"], "with `among`")?;
        let (mut rates, mut total) = (Vec::new(), 0.0);
        for (rate, share) in value.entries()? {
            total += share.read::<Probability>()?.fraction();
            rates.push((rate.read()?, total));
        }
        let is_whole = (total - 1.0).abs() < 0.002;
        return is_whole
            .then_some(Capacity::Among(rates))
            .ok_or_else(|| value.problem(format!("these shares add up to {:.1}%, not 100%", total * 100.0)));
    };
    Ok(family(
        value.read()?,
        fields.need("shape")?.positive()?,
        fields.optional("max")?.unwrap_or(Rate::UNLIMITED),
    ))
}

fn read_trace(file: &Yaml) -> Result<LinkTrace> {
    let source = Source::read(&file.read::<PathBuf>()?, MAX_TRACE)?;
    let mut moments = Vec::new();
    for line in data_lines(&source.text) {
        let wrong = |message: &str| {
            source
                .place_of(line)
                .problem(message)
                .help("a Mahimahi trace has a whole number of milliseconds on each line, in order")
        };
        let moment: u32 = line.parse().map_err(|_| wrong("this is not a time in milliseconds"))?;
        if moments.last() > Some(&moment) {
            return Err(wrong("this time is earlier than the one before it"));
        }
        moments.push(moment);
    }
    LinkTrace::new(moments).ok_or_else(|| Problem::new(format!("{} has no time after zero", source.name)))
}
