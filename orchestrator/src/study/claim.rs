//! Claims that compare cells, seed by seed.
//!
//! ```text
//! claim  = term (comparison term | "between" term "and" term)
//! term   = quantity | [number "*"] figure ["/" figure]
//! figure = experiment ["[" axis "=" label, ... "]"] "." key of the summary ["during" time ".." time]
//! ```

use std::cmp::Ordering;

use testbed_input::{Problem, Result, one_of};
use testbed_results::metrics::{quantity, split_comparison};

use super::design::Design;
use super::window;

/// An experiment, the number of one of its cells, and a path into the summary, perhaps with a window of time.
pub type Figure<'a> = (&'a str, usize, &'a str);

#[derive(Debug)]
pub enum Term<'a> {
    Constant(f64),
    Figure { factor: f64, figure: Figure<'a>, over: Option<Figure<'a>> },
}

#[derive(Debug)]
pub struct Claim<'a> {
    pub left: Term<'a>,
    /// What the left side is compared with, and how it must stand to each.
    pub bounds: Vec<(&'static [Ordering], Term<'a>)>,
}

fn figure<'a>(text: &'a str, design: &Design) -> Result<Figure<'a>> {
    let (name, rest) = text.split_at(text.find(['[', '.']).unwrap_or(text.len()));
    let (selectors, path) =
        rest.strip_prefix('[').and_then(|rest| rest.split_once(']')).unwrap_or(("", rest));
    let unknown = || {
        Problem::new(format!("there is no experiment `{name}`"))
            .help(one_of(name, design.experiments.keys().map(String::as_str)))
    };
    let experiment = design.experiments.get(name).ok_or_else(unknown)?;
    let wanted: Vec<_> = selectors
        .split(',')
        .filter(|selector| !selector.trim().is_empty())
        .map(|selector| selector.split_once('=').unwrap_or((selector, "")))
        .collect();
    let fits = |&cell: &usize| {
        wanted.iter().all(|(axis, label)| {
            experiment.cells[cell].labels.get(axis.trim()).is_some_and(|own| own == label.trim())
        })
    };
    match (0..experiment.cells.len()).filter(fits).collect::<Vec<_>>()[..] {
        [cell] => Ok((name, cell, path.trim_start_matches('.'))),
        ref cells => {
            Err(Problem::new(format!("`{name}[{selectors}]` fits {} cells, and must fit one", cells.len()))
                .help(format!("write it like {name}[{}]", experiment.cells[0].selectors())))
        }
    }
}

/// A quantity takes its unit from the key `compared` with it.
fn term<'a>(text: &'a str, compared: Option<&str>, design: &Design) -> Result<Term<'a>> {
    let (factor, rest) = match text.split_once('*') {
        Some((factor, rest)) => (quantity("a factor", factor.trim())?, rest.trim()),
        None if text.starts_with(|c: char| c.is_ascii_digit() || c == '-') => {
            // Any figure, or ratio of two, may be compared with a percentage.
            let percentage = text.strip_suffix('%').and_then(|number| number.trim().parse::<f64>().ok());
            return percentage
                .map_or_else(|| quantity(compared.unwrap_or("a ratio"), text), |percent| Ok(percent / 100.0))
                .map(Term::Constant);
        }
        None => (1.0, text),
    };
    let (first, second) =
        rest.split_once(" / ").map_or((rest, None), |(first, second)| (first.trim(), Some(second.trim())));
    Ok(Term::Figure {
        factor,
        figure: figure(first, design)?,
        over: second.map(|second| figure(second, design)).transpose()?,
    })
}

impl<'a> Claim<'a> {
    pub fn parse(text: &'a str, design: &Design) -> Result<Self> {
        let text = text.trim();
        let (left, bounds) = match text
            .split_once(" between ")
            .and_then(|(left, range)| Some((left, range.split_once(" and ")?)))
        {
            Some((left, (low, high))) => (
                left,
                vec![
                    (&[Ordering::Greater, Ordering::Equal][..], low),
                    (&[Ordering::Less, Ordering::Equal][..], high),
                ],
            ),
            None => split_comparison(text).map(|(left, accepts, right)| (left, vec![(accepts, right)]))?,
        };
        let left = term(left.trim(), None, design)?;
        let Term::Figure { figure: (_, _, path), over, .. } = left else {
            return Err(Problem::new("a claim has its figure on the left"));
        };
        let (path, _) = window::split(path)?;
        let bounds = bounds.into_iter().map(|(accepts, right)| {
            Ok((accepts, term(right.trim(), over.is_none().then_some(path), design)?))
        });
        Ok(Self { left, bounds: bounds.collect::<Result<_>>()? })
    }

    pub fn figures(&self) -> impl Iterator<Item = Figure<'a>> {
        let terms = std::iter::once(&self.left).chain(self.bounds.iter().map(|(_, term)| term));
        terms
            .flat_map(|term| {
                if let Term::Figure { figure, over, .. } = *term {
                    [Some(figure), over]
                } else {
                    [None, None]
                }
            })
            .flatten()
    }
}
