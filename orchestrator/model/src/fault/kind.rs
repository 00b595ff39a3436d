//! What each kind of fault provides.

use std::fmt;

use testbed_emulator::NodeId;
use testbed_input::{Key, Reader, Result, Yaml};

use super::{Action, Effect, FaultId, Fit, Picker};

/// A key of a timeline entry, and how its value is read.
pub(super) struct Kind {
    pub key: Key,
    pub read: Reader<Fault>,
}

type Choose<T> = Box<dyn Fn(&mut dyn Picker) -> Result<T>>;

/// A fault as it was written. It chooses its victims afresh for each repetition.
pub enum Fault {
    /// The fault stays in force until its `for` is over, or another fault ends it.
    Lasting(Choose<Effect>),
    Instant(Choose<Action>),
    /// The step runs inside nodes, and ends when it has ended in them.
    /// If it is a check, a run that ends first has failed.
    Task {
        choose: Choose<Action>,
        is_check: bool,
    },
}

impl Fault {
    pub(super) fn lasting(choose: impl Fn(&mut dyn Picker) -> Result<Effect> + 'static) -> Self {
        Self::Lasting(Box::new(choose))
    }

    pub(super) fn instant(choose: impl Fn(&mut dyn Picker) -> Result<Action> + 'static) -> Self {
        Self::Instant(Box::new(choose))
    }

    pub(super) fn task(is_check: bool, choose: impl Fn(&mut dyn Picker) -> Result<Action> + 'static) -> Self {
        Self::Task { choose: Box::new(choose), is_check }
    }

    /// An instant fault that does `action` to the nodes that `yaml` names.
    pub(super) fn on_nodes(yaml: &Yaml, fit: Fit, action: fn(Vec<NodeId>) -> Action) -> Result<Self> {
        let selection = yaml.read()?;
        Ok(Self::instant(move |picker| picker.nodes(&selection, fit).map(action)))
    }

    pub fn choose(&self, id: FaultId, picker: &mut dyn Picker) -> Result<Action> {
        match self {
            Self::Lasting(choose) => Ok(Action::Begin(id, choose(picker)?)),
            Self::Instant(choose) | Self::Task { choose, .. } => choose(picker),
        }
    }
}

impl fmt::Debug for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Fault")
    }
}
