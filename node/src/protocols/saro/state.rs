//! What a SARO node knows.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use testbed_emulator::{Rate, Time};

use super::message::{Collect, Cx, Message};
use super::probe::{Probes, RootPath};
use super::ransub::Flavour;
use super::stream::Streams;
use crate::history::History;
use crate::interface::Conn;
use crate::parse::{period, rate};
use crate::peer::PeerId;

#[derive(Clone, Debug, clap::Args)]
#[group(id = "saro")]
pub(crate) struct Options {
    /// Whom RanSub's subsets are drawn from
    #[arg(long, default_value = "ordered")]
    pub(super) flavour: Flavour,
    /// How many nodes a subset holds
    #[arg(long, value_name = "N", default_value_t = 15, value_parser = clap::value_parser!(u8).range(1..))]
    pub(super) subset: u8,
    /// The most children that a node takes
    #[arg(long, value_name = "N", default_value_t = 10, value_parser = clap::value_parser!(u8).range(1..))]
    pub(super) degree: u8,
    /// The time from one subset to the next
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = period)]
    pub(super) epoch: Duration,
    /// The delay from the root that no node should exceed
    #[arg(long, value_name = "TIME", default_value = "382ms", value_parser = period)]
    pub(super) delay_target: Duration,
    /// The bandwidth from the root that every node should have
    #[arg(long, value_name = "RATE", default_value = "64kbit", value_parser = rate)]
    pub(super) bandwidth_target: Rate,
}

#[derive(Debug)]
pub(super) struct Child {
    pub(super) peer: PeerId,
    pub(super) conn: Conn,
    pub(super) collect: Collect,
    pub(super) attendance: Attendance,
}

/// A child's part in the epoch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Attendance {
    /// The child is to get the next Distribute.
    Present,
    /// The child has had this epoch's Distribute, and has not answered.
    Awaited,
    /// The child has not answered in time since this epoch.
    /// It gets the stream, but no Distribute until it does.
    Late(u32),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Phase {
    Probing,
    Moving,
    Collecting,
    /// Until the next Distribute. The node may not move.
    Resting,
}

/// A request for a place that awaits its answer.
#[derive(Debug)]
pub(super) struct Request {
    pub(super) conn: Conn,
    pub(super) redirects: u8,
}

pub(crate) struct Saro {
    pub(super) options: Options,
    pub(super) parent: Option<(PeerId, Conn)>,
    pub(super) children: Vec<Child>,
    pub(super) streams: Streams,
    pub(super) request: Option<Request>,
    /// `None` while there is no way to the root.
    pub(super) root_path: Option<RootPath>,
    pub(super) link_us: u32,
    pub(super) epoch: u32,
    /// When its Distribute came.
    pub(super) epoch_began: Time,
    pub(super) phase: Phase,
    /// When the parent last showed that it is alive.
    pub(super) parent_heard: Time,
    pub(super) tree_height_us: u32,
    /// This epoch's subset.
    pub(super) subset: Vec<PeerId>,
    /// Whom to ask for a place, should the parent fail.
    pub(super) fallbacks: Vec<PeerId>,
    pub(super) probes: Probes,
    /// The better parents that are yet to be asked, best first, and until when there is time to ask.
    pub(super) destinations: (VecDeque<PeerId>, Time),
    pub(super) loss_us: Option<i64>,
    /// The last epoch in which the parent wants this node to move away.
    pub(super) weaned_until: Option<u32>,
    pub(super) history: History,
    /// Only to be reported: every peer that a subset has named, and the root's view of convergence.
    pub(super) learned: BTreeSet<PeerId>,
    pub(super) started: Time,
    pub(super) first_on_target: Option<Time>,
    pub(super) on_target_since: Option<Time>,
}

pub(super) fn root(cx: &Cx) -> PeerId {
    cx.roster.bootstrap[0]
}

impl Saro {
    pub(super) fn with_options(options: Options) -> Self {
        Self {
            options,
            parent: None,
            children: Vec::new(),
            streams: Streams::default(),
            request: None,
            root_path: None,
            link_us: 0,
            epoch: 0,
            epoch_began: Time::ZERO,
            phase: Phase::Resting,
            parent_heard: Time::ZERO,
            tree_height_us: 0,
            subset: Vec::new(),
            fallbacks: Vec::new(),
            probes: Probes::default(),
            destinations: Default::default(),
            loss_us: None,
            weaned_until: None,
            history: History::default(),
            learned: BTreeSet::new(),
            started: Time::ZERO,
            first_on_target: None,
            on_target_since: None,
        }
    }

    /// The children that take part in this epoch.
    pub(super) fn active_children(&self) -> impl Iterator<Item = &Child> {
        self.children.iter().filter(|child| !matches!(child.attendance, Attendance::Late(_)))
    }

    /// Closes both connections to each child that `is_lost`.
    pub(super) fn drop_children(&mut self, cx: &mut Cx, is_lost: impl Fn(&Child) -> bool) {
        for child in self.children.extract_if(.., |child| is_lost(child)) {
            cx.close(child.conn);
            self.streams.end_with(cx, child.peer);
        }
    }

    pub(super) fn has_room(&self) -> bool {
        self.children.len() < self.options.degree.into()
    }

    pub(super) fn target_us(&self) -> u32 {
        self.options.delay_target.as_micros().try_into().unwrap_or(u32::MAX)
    }

    pub(super) fn send_to_children(&self, cx: &mut Cx, message: &Message) {
        for child in &self.children {
            cx.send(child.conn, message);
        }
    }

    pub(super) fn set_root_path(&mut self, cx: &mut Cx, root_path: RootPath) {
        self.root_path = Some(root_path);
        self.send_to_children(cx, &Message::RootPath(root_path));
    }

    pub(super) fn height_us(&self) -> u32 {
        self.children
            .iter()
            .map(|child| child.collect.height_us.saturating_add(child.collect.link_us))
            .max()
            .unwrap_or(0)
    }
}
