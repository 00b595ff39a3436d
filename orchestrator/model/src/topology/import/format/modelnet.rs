//! ModelNet's `.graph` and `.model` files, read as its `allpairs` and `modelload` read them.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use testbed_emulator::{Bytes, Probability, Queue};
use testbed_input::words::counted;
use testbed_input::xml::{self, Element};
use testbed_input::{Record, Result, Unit};

use super::{Format, Head};
use crate::link::{PipeSettings, Spread};
use crate::topology::import::draft::{self, Draft, Edge};
use crate::topology::{Placement, Router};

pub const FORMAT: Format = Format { name: "modelnet", recognises, read };

fn recognises(head: &Head<'_>) -> bool {
    head.starts_with('<') && ["int_idx", "int_src"].iter().any(|key| head.source.text.contains(key))
}

fn read(draft: &mut Draft) -> Result<()> {
    let source = Arc::clone(&draft.source);
    // The classes may come before the edges that use them, or after.
    let mut classes = HashMap::new();
    let mut hosts = Vec::new();
    let mut edges = Vec::new();
    xml::walk(&source, |Element { name, attributes: own, .. }, open| {
        if open.last().is_some_and(|parent| parent.name == "specs") {
            classes.insert(name, own);
        } else if name == "edge" || name == "hop" {
            ["int_src", "int_dst"]
                .iter()
                .try_for_each(|end| draft.mention(own.need(end)?, &own.place).map(drop))?;
            edges.push(own);
        } else if name == "vertex" || name == "virtnode" {
            let position = own.number("dbl_x")?.zip(own.number("dbl_y")?).map(<[f64; 2]>::from);
            let router =
                draft.declare(own.need("int_idx")?, Router { position, ..Router::default() }, &own.place)?;
            if name == "virtnode" || own.get("role") == Some("virtnode") {
                hosts.push((own.number("int_vn")?.unwrap_or(f64::MAX), router));
            }
        }
        Ok(())
    })?;
    add_edges(draft, &edges, &classes)?;
    hosts.sort_by(|a, b| a.0.total_cmp(&b.0));
    draft.placement = Placement::InTurn(hosts.into_iter().map(|(_, router)| router).collect());
    // `allpairs` gives every edge a weight of one.
    (draft.is_direct, draft.keeps_loops) = (true, true);
    draft
        .origin
        .notes
        .push("routes take the fewest hops, as in ModelNet, unless `routing` says otherwise".to_owned());
    Ok(())
}

fn add_edges(draft: &mut Draft, edges: &[Record], classes: &HashMap<String, Record>) -> Result<()> {
    let mut seen = HashSet::new();
    let mut instant = 0;
    let mut fractional = 0;
    for edge in edges {
        let ends = [edge.need("int_src")?, edge.need("int_dst")?];
        let unknown = |class| edge.place.problem(format!("the file has no specs called `{class}`"));
        let class =
            edge.get("specs").map(|class| classes.get(&class.to_lowercase()).ok_or_else(|| unknown(class)));
        let settings = settings(edge, class.transpose()?)?;
        if seen.insert(ends) {
            instant += usize::from(settings.delay.is_none());
            fractional +=
                usize::from(settings.delay.is_some_and(|delay| delay.low.subsec_nanos() % 1_000_000 > 0));
            draft.add(
                ends,
                Edge { settings, length: Some(Duration::ZERO), is_one_way: true },
                &edge.place,
            )?;
        }
    }
    draft.origin.records = edges.len();
    draft.note(edges.len() - seen.len(), "parallel edge", "dropped: ModelNet uses only the first");
    draft.note(fractional, "edge", "with a fraction of a millisecond: kept, where ModelNet cuts it off");
    if instant > 0 {
        let edges = counted(instant, "edge");
        draft.origin.delay_guesses.push(format!(
            "{}: {edges} without `int_delayms`: no delay, as in ModelNet, whatever `int_len` says",
            draft.source.name
        ));
    }
    let one_way = seen.iter().filter(|&&[from, to]| !seen.contains(&[to, from])).count();
    if one_way > 0 {
        let edges = counted(one_way, "edge");
        draft.guess(&format!(
            "{edges} with no reverse can be crossed both ways here, so routes may differ from ModelNet's"
        ));
    }
    Ok(())
}

fn settings(edge: &Record, class: Option<&Record>) -> Result<PipeSettings> {
    let number = |name| match (edge.number(name)?, class) {
        (None, Some(class)) => class.number(name),
        (own, _) => Ok(own),
    };
    let (loss, delay) = (number("dbl_plr")?, number("int_delayms")?);
    if let Some(loss) = loss.filter(|loss| !(0.0..=1.0).contains(loss)) {
        return Err(edge
            .place
            .problem(format!("`dbl_plr` is {loss} here"))
            .help("write a fraction from 0 to 1"));
    }
    Ok(PipeSettings {
        rate: number("dbl_kbps")?.and_then(|kilobits| draft::rate(kilobits * 1e3)),
        delay: delay
            .map(|delay| draft::delay(delay, Unit::MILLISECOND, &edge.place))
            .transpose()?
            .map(Spread::fixed),
        loss: loss.map(|loss| Spread::fixed(Probability::clamped(loss))),
        // ModelNet counts packets, whatever their size.
        queue: number("int_qlen")?.map(|packets| Queue::Size(Bytes((packets * 1500.0) as u64))),
        ..PipeSettings::default()
    })
}
