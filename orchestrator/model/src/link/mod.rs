//! The settings of links, each a value or a range to draw from.

mod capacity;
pub(crate) mod keys;
mod profile;
mod spread;

use std::time::Duration;

use rand::{Rng, RngExt};
use testbed_emulator::{BurstLoss, Graph, LinkTrace, PipeSpec, Probability, Queue};
use testbed_input::{Fields, FromYaml, Result, Yaml};

pub use self::capacity::Capacity;
pub use self::profile::access_link;
pub use self::spread::{Continuous, Spread};

/// Longer than any path on Earth or to its satellites, short enough to catch a wrong unit.
pub const MAX_DELAY: Duration = Duration::from_secs(3600);

/// Where in their ranges one link's rate, delay, jitter and loss lie. All four are always drawn,
/// so that changing one setting does not move the others.
#[derive(Clone, Copy, Debug)]
pub struct Dice(pub(crate) [f64; 4]);

impl Dice {
    pub fn roll(rng: &mut impl Rng) -> Self {
        Self(std::array::from_fn(|_| rng.random()))
    }
}

/// Some settings of a pipe. Those left out keep the value they had.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct PipeSettings {
    pub rate: Option<Capacity>,
    pub delay: Option<Spread<Duration>>,
    pub jitter: Option<Spread<Duration>>,
    pub loss: Option<Spread<Probability>>,
    pub queue: Option<Queue>,
    /// Boxed, since a large network has a million of these settings and almost none has any.
    pub extras: Option<Box<Extras>>,
}

impl PipeSettings {
    fn from_fields(fields: Fields<'_>) -> Result<Self> {
        let settings = Self {
            rate: Capacity::from_fields(fields)?,
            extras: Extras::from_fields(fields)?,
            delay: fields.optional("delay")?,
            jitter: fields.optional("jitter")?,
            loss: fields.optional("loss")?,
            queue: fields.optional("queue")?,
        };
        if settings.delay.is_some_and(|delay| delay.high > MAX_DELAY) {
            return Err(fields.need("delay")?.problem("a delay can be at most an hour"));
        }
        Ok(settings)
    }

    pub fn trace(&self) -> Option<&LinkTrace> {
        if let Some(Capacity::Trace(trace)) = &self.rate { Some(trace) } else { None }
    }

    /// These settings, with `fallback` for those that are left out.
    pub fn or(&self, fallback: &Self) -> Self {
        Self {
            rate: self.rate.as_ref().or(fallback.rate.as_ref()).cloned(),
            extras: match (&self.extras, &fallback.extras) {
                (Some(own), Some(fallback)) => Some(Box::new(own.or(fallback))),
                (own, fallback) => own.as_ref().or(fallback.as_ref()).cloned(),
            },
            delay: self.delay.or(fallback.delay),
            jitter: self.jitter.or(fallback.jitter),
            loss: self.loss.or(fallback.loss),
            queue: self.queue.or(fallback.queue),
        }
    }

    pub fn apply(&self, Dice([rate, delay, jitter, loss]): Dice, mut spec: PipeSpec) -> PipeSpec {
        if let Some(capacity) = &self.rate {
            spec.rate = capacity.at(rate);
            spec.trace = None;
        }
        if let Some(extras) = self.extras.as_ref() {
            extras.apply(&mut spec);
        }
        spec.delay = self.delay.map_or(spec.delay, |spread| spread.at(delay));
        spec.jitter = self.jitter.map_or(spec.jitter, |spread| spread.at(jitter));
        spec.loss = self.loss.map_or(spec.loss, |spread| spread.at(loss));
        spec.queue = self.queue.unwrap_or(spec.queue);
        spec
    }
}

/// The behaviours that few links have.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Extras {
    pub(crate) burst_loss: Option<BurstLoss>,
    pub(crate) duplicate: Option<Probability>,
    pub(crate) corrupt: Option<Probability>,
    pub(crate) reorder: Option<Probability>,
    pub(crate) reorder_by: Option<Duration>,
    pub(crate) codel: Option<bool>,
    pub(crate) ecn: Option<bool>,
    pub(crate) mtu: Option<u16>,
    pub(crate) capture: Option<bool>,
    pub(crate) closed: Option<bool>,
}

impl Extras {
    fn from_fields(fields: Fields<'_>) -> Result<Option<Box<Self>>> {
        let read_burst = |burst: &Yaml| {
            let burst = burst.fields(&keys::BURST_LOSS)?;
            Ok(BurstLoss {
                enter: burst.required("enter")?,
                leave: burst.required("leave")?,
                loss: burst.optional("loss")?.unwrap_or(Probability::clamped(1.0)),
            })
        };
        let extras = Self {
            burst_loss: fields.get("burst_loss").map(read_burst).transpose()?,
            duplicate: fields.optional("duplicate")?,
            corrupt: fields.optional("corrupt")?,
            reorder: fields.optional("reorder")?,
            reorder_by: fields.optional("reorder_by")?,
            mtu: fields.integer("mtu", 576..=1500)?.map(|mtu| mtu as u16),
            capture: fields.optional("capture")?,
            closed: fields.optional("closed")?,
            ecn: fields.optional("ecn")?,
            codel: fields
                .get("discipline")
                .map(|name| name.choice("a discipline", &[("drop-tail", false), ("codel", true)]))
                .transpose()?,
        };
        Ok((extras != Self::default()).then(|| Box::new(extras)))
    }

    fn or(&self, fallback: &Self) -> Self {
        Self {
            burst_loss: self.burst_loss.or(fallback.burst_loss),
            duplicate: self.duplicate.or(fallback.duplicate),
            corrupt: self.corrupt.or(fallback.corrupt),
            reorder: self.reorder.or(fallback.reorder),
            reorder_by: self.reorder_by.or(fallback.reorder_by),
            codel: self.codel.or(fallback.codel),
            ecn: self.ecn.or(fallback.ecn),
            mtu: self.mtu.or(fallback.mtu),
            capture: self.capture.or(fallback.capture),
            closed: self.closed.or(fallback.closed),
        }
    }

    fn apply(&self, spec: &mut PipeSpec) {
        spec.burst_loss = self.burst_loss.or(spec.burst_loss);
        spec.duplicate = self.duplicate.unwrap_or(spec.duplicate);
        spec.corrupt = self.corrupt.unwrap_or(spec.corrupt);
        spec.reorder = self.reorder.unwrap_or(spec.reorder);
        spec.reorder_by = self.reorder_by.unwrap_or(spec.reorder_by);
        spec.codel = self.codel.unwrap_or(spec.codel);
        spec.ecn = self.ecn.unwrap_or(spec.ecn);
        // No packet is larger than 1,500 bytes, so that much is no limit.
        spec.mtu = self.mtu.or(spec.mtu).filter(|&mtu| mtu < 1500);
        spec.is_tapped = self.capture.unwrap_or(spec.is_tapped);
        spec.down = self.closed.unwrap_or(spec.down);
    }
}

impl FromYaml for PipeSettings {
    fn from_yaml(yaml: &Yaml) -> Result<Self> {
        Self::from_fields(yaml.fields(&keys::PIPE)?)
    }
}

/// Settings for a link's two pipes, in the order of `LinkId::pipes`.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct LinkSettings(pub [PipeSettings; 2]);

impl LinkSettings {
    /// `directions` are the keys that hold settings for one pipe only.
    pub fn from_fields(fields: Fields<'_>, directions: [&str; 2]) -> Result<Self> {
        let both = PipeSettings::from_fields(fields)?;
        let [first, second] = directions.map(|key| fields.or_default::<PipeSettings>(key));
        Ok(Self([first?.or(&both), second?.or(&both)]))
    }

    pub fn or(&self, fallback: &PipeSettings) -> Self {
        Self(self.0.each_ref().map(|pipe| pipe.or(fallback)))
    }

    pub fn apply(&self, dice: Dice, [first, second]: [PipeSpec; 2]) -> [PipeSpec; 2] {
        [self.0[0].apply(dice, first), self.0[1].apply(dice, second)]
    }

    /// These settings, with `fallback` for those that are left out in each direction.
    pub fn or_each(&self, fallback: &Self) -> Self {
        Self([0, 1].map(|way| self.0[way].or(&fallback.0[way])))
    }

    pub(crate) fn capture(&mut self) {
        for pipe in &mut self.0 {
            pipe.extras.get_or_insert_default().capture = Some(true);
        }
    }

    /// The pipes of a new link of `graph`.
    pub fn draw(&self, dice: Dice, graph: &mut Graph) -> [PipeSpec; 2] {
        let mut pipes = self.apply(dice, Default::default());
        for (pipe, settings) in pipes.iter_mut().zip(&self.0) {
            pipe.trace = settings.trace().map(|trace| graph.add_trace(trace.clone()));
        }
        pipes
    }

    /// A delay cannot go below zero, so more jitter than delay could not be honoured.
    pub fn check_jitter(&self, written: &Yaml) -> Result<()> {
        let most = |setting: Option<Spread<Duration>>| setting.map_or(Duration::ZERO, |spread| spread.high);
        if self.0.iter().any(|pipe| most(pipe.jitter) > most(pipe.delay)) {
            let help = "each packet takes `delay` plus or minus `jitter`: for 0 to 10ms, write delay: 5ms, \
                jitter: 5ms";
            return Err(written
                .get("jitter")
                .unwrap_or(written)
                .problem("this link has more jitter than delay")
                .help(help));
        }
        Ok(())
    }
}

/// Factors for a pipe's settings.
#[derive(Clone, Debug)]
pub struct Scale([Option<Spread<f64>>; 4]);

impl Scale {
    pub fn apply(&self, dice: Dice, mut spec: PipeSpec) -> PipeSpec {
        let [rate, delay, jitter, loss] =
            std::array::from_fn(|n| self.0[n].map_or(1.0, |factor| factor.at(dice.0[n])));
        spec.rate = spec.rate.scaled(rate);
        spec.delay = spec.delay.scaled(delay).min(MAX_DELAY);
        spec.jitter = spec.jitter.scaled(jitter).min(MAX_DELAY);
        spec.loss = spec.loss.scaled(loss);
        spec
    }
}

impl FromYaml for Scale {
    fn from_yaml(yaml: &Yaml) -> Result<Self> {
        let fields = yaml.fields(&keys::SCALE)?;
        let [rate, delay, jitter, loss] =
            ["rate", "delay", "jitter", "loss"].map(|key| fields.optional::<Spread<f64>>(key));
        let rate = rate?;
        if rate.is_some_and(|factor| factor.low == 0.0) {
            return Err(fields
                .need("rate")?
                .problem("a rate cannot be scaled to zero")
                .help("use `state: down`"));
        }
        Ok(Self([rate, delay?, jitter?, loss?]))
    }
}

/// The two names under `between`.
pub fn pair(between: &Yaml) -> Result<[&Yaml; 2]> {
    match between.one_or_more() {
        [a, b] => Ok([a, b]),
        _ => Err(between.problem("`between` takes two routers").help("write `between: [west, east]`")),
    }
}
