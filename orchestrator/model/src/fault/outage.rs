//! Faults that put nodes out of action, and those that bring them back.

use testbed_input::{Key, Result, Yaml};

use super::kind::Kind;
use super::selection::{Fit, NODES};
use super::{Action, Effect, Fault, Outage};

pub(super) const CRASH: Kind = Kind {
    key: Key("crash", NODES, "the machines vanish: peers see silence, and the nodes' folders lose nothing"),
    read: |nodes| outage(nodes, Outage::Crash),
};

pub(super) const POWER_CUT: Kind = Kind {
    key: Key("power_cut", NODES, "a crash that also loses what was not synced to the disk"),
    read: |nodes| outage(nodes, Outage::PowerCut),
};

pub(super) const KILL: Kind = Kind {
    key: Key("kill", NODES, "the programs die by SIGKILL: peers see their connections end"),
    read: |nodes| outage(nodes, Outage::Kill),
};

pub(super) const STOP: Kind = Kind {
    key: Key("stop", NODES, "the programs get SIGTERM, and SIGKILL ten seconds later"),
    read: |nodes| outage(nodes, Outage::Stop),
};

pub(super) const PAUSE: Kind = Kind {
    key: Key("pause", NODES, "the programs freeze, while their kernel still answers"),
    read: |nodes| outage(nodes, Outage::Pause),
};

pub(super) const START: Kind = Kind {
    key: Key(
        "start",
        NODES,
        "ends a crash, power cut, kill or stop, or starts nodes that are still waiting to",
    ),
    read: |nodes| Fault::on_nodes(nodes, Fit::Startable, Action::Start),
};

pub(super) const RESTART: Kind = Kind {
    key: Key("restart", NODES, "a stop, then a start"),
    read: |nodes| Fault::on_nodes(nodes, Fit::Alive, Action::Restart),
};

pub(super) const RESUME: Kind = Kind {
    key: Key("resume", NODES, "ends a pause"),
    read: |nodes| Fault::on_nodes(nodes, Fit::Paused, Action::Resume),
};

fn outage(nodes: &Yaml, outage: Outage) -> Result<Fault> {
    let selection = nodes.read()?;
    let fit = match outage {
        Outage::Crash | Outage::PowerCut => Fit::Online,
        Outage::Kill | Outage::Stop => Fit::Alive,
        Outage::Pause => Fit::Running,
    };
    Ok(Fault::lasting(move |picker| Ok(Effect::Outage(outage, picker.nodes(&selection, fit)?))))
}
