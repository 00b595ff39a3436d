//! `skew` and `disk`: faults of a node's own clock and disk. Each victim has its own draw from the ranges.

use testbed_input::Shape::{Map, Scalar};
use testbed_input::shape::FLAG;
use testbed_input::{Key, Result, Section, Yaml};

use super::kind::Kind;
use super::selection::{Fit, NODES};
use super::{Effect, Fault};
use crate::hardware::{DRIFT, DiskTroubleRange, OFFSET, SkewRange};

pub(super) const SKEW: Kind =
    Kind { key: Key("skew", Map(&SKEW_KEYS), "makes the nodes' clocks jump or drift"), read: read_skew };

pub(super) const DISK: Kind = Kind {
    key: Key("disk", Map(&DISK_KEYS), "makes the nodes' disks full, failing or slow"),
    read: read_disk,
};

static SKEW_KEYS: Section =
    Section { name: "a `skew` fault", keys: &[Key("node", NODES, "whose clocks"), OFFSET, DRIFT] };

static DISK_KEYS: Section = Section {
    name: "a `disk` fault",
    keys: &[
        Key("node", NODES, "whose disks"),
        Key("full", FLAG, "a write that needs more room fails with ENOSPC"),
        Key(
            "errors",
            Scalar("percentage or range"),
            "the share of the requests for files' data that the disk fails with EIO",
        ),
        Key("sync", Scalar("time or range"), "how long each `fsync` takes, up to a minute"),
    ],
};

fn read_skew(yaml: &Yaml) -> Result<Fault> {
    let fields = yaml.fields(&SKEW_KEYS)?;
    let selection = fields.required("node")?;
    let range = SkewRange::from_fields(fields)?;
    Ok(Fault::lasting(move |picker| {
        let nodes = picker.nodes(&selection, Fit::Online)?.into_iter();
        Ok(Effect::Skew(nodes.map(|node| (node, range.draw(picker.rng()))).collect()))
    }))
}

fn read_disk(yaml: &Yaml) -> Result<Fault> {
    let fields = yaml.fields(&DISK_KEYS)?;
    let selection = fields.required("node")?;
    let range = DiskTroubleRange::from_fields(fields)?;
    Ok(Fault::lasting(move |picker| {
        let nodes = picker.nodes(&selection, Fit::Online)?.into_iter();
        Ok(Effect::Disk(nodes.map(|node| (node, range.draw(picker.rng()))).collect()))
    }))
}
