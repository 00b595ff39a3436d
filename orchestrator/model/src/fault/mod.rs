//! The `timeline` section. Each kind of fault reads its own key, and comes down to an [`Action`].

mod action;
mod exec;
mod hardware;
mod kind;
mod link;
mod moment;
mod outage;
mod partition;
mod selection;
mod times;
mod wait;

use std::rc::Rc;

use testbed_input::Shape::{List, Map, Scalar};
use testbed_input::shape::NAME;
use testbed_input::{Fields, Key, Place, Result, Section, Shape, Yaml};

pub use self::action::{Action, Effect, Exec, Expect, FaultId, LinkChange, Outage, Wait};
pub use self::kind::Fault;
use self::kind::Kind;
pub use self::moment::{Anchor, Anchors, MOMENT, Moment};
pub use self::selection::{Among, Amount, Fit, Links, Picker, Selection};
pub use self::times::{Times, exact_time};

const TIMES: Shape = Scalar("time or range");
/// The kind of an entry that does nothing but name a moment.
const MARK: &str = "moment";
const NOTHING_TO_UNDO: &str = "here, where there is nothing to undo";

/// Makes the parser's list of faults and the keys of an entry from one list.
macro_rules! faults {
    ($($kind:expr),* $(,)?) => {
        const KINDS: &[Kind] = &[$($kind),*];

        pub static ENTRY: Section = Section {
            name: "a timeline entry",
            keys: &[
                Key(
                    "at",
                    Scalar("time or range, or `NAME + ` either"),
                    "when: from the run's start, or from `ready`, the first `publish` or a named step",
                ),
                Key("name", NAME, "stands for the moment that the step has ended; with only `at`, for that \
                    moment"),
                Key("for", TIMES, "undo the fault after this long"),
                Key("every", TIMES, "repeat, with fresh random picks and times"),
                Key("until", MOMENT, "the last moment for a repetition"),
                Key("any", List(&Map(&CHOICE)), "do one of these, drawn anew for each repetition"),
                $($kind.key),*
            ],
        };

        static CHOICE: Section = Section {
            name: "a choice of `any`",
            keys: &[Key("for", TIMES, "in place of the entry's `for`"), $($kind.key),*],
        };
    };
}

faults![
    outage::CRASH,
    outage::POWER_CUT,
    outage::KILL,
    outage::STOP,
    outage::START,
    outage::RESTART,
    outage::PAUSE,
    outage::RESUME,
    partition::PARTITION,
    partition::HEAL,
    link::LINK,
    hardware::DISK,
    hardware::SKEW,
    exec::EXEC,
    wait::WAIT
];

#[derive(Debug)]
pub struct Entry {
    pub name: Option<String>,
    /// The key that says what it does.
    pub kind: &'static str,
    /// What `at` counts from.
    pub anchor: Anchor,
    pub at: Times,
    pub every: Option<Times>,
    pub until: Option<Moment>,
    /// Each repetition does one of these. There is only one, unless the entry has `any`.
    pub choices: Vec<Choice>,
    pub place: Place,
    pub written: Yaml,
}

/// One thing that an entry may do.
#[derive(Debug)]
pub struct Choice {
    pub kind: &'static str,
    pub fault: Fault,
    pub lasts: Option<Times>,
    /// Whether it is meant to do harm, where other steps repair it, make load or check something.
    pub is_harmful: bool,
    /// The value of its key.
    pub written: Yaml,
}

impl Choice {
    /// `fields` are those of an entry, or of one of the choices of its `any`.
    fn read(fields: Fields<'_>) -> Result<Self> {
        let kinds: Vec<_> = KINDS.iter().map(|kind| (kind.key.0, kind)).collect();
        let (kind, written) = fields.choose(&kinds)?;
        let (kind, fault) = (kind.key.0, (kind.read)(written)?);
        let is_lasting = matches!(fault, Fault::Lasting(_));
        if !is_lasting {
            fields.forbid(&["for"], NOTHING_TO_UNDO)?;
        }
        let lasts = fields.get("for").map(Times::period).transpose()?;
        let is_harmful = is_lasting || kind == outage::RESTART.key.0;
        Ok(Self { kind, fault, lasts, is_harmful, written: written.clone() })
    }

    /// The entry's `for` goes to those choices that can be undone, and have none of their own.
    fn read_any(entry: Fields<'_>, any: &Yaml) -> Result<Vec<Self>> {
        entry.forbid(
            &Vec::from_iter(KINDS.iter().map(|kind| kind.key.0)),
            "beside `any`, which lists the faults",
        )?;
        let lasts = entry.get("for").map(Times::period).transpose()?;
        let read = |yaml: &Yaml| {
            let fields = yaml.fields(&CHOICE)?;
            fields
                .forbid(&[wait::WAIT.key.0], "in `any`, since a check that may be left out proves nothing")?;
            let mut choice = Self::read(fields)?;
            match choice.fault {
                Fault::Lasting(_) => choice.lasts = choice.lasts.or(lasts),
                // Among faults, a command is a fault of the user's own making.
                Fault::Task { .. } => choice.is_harmful = true,
                Fault::Instant(_) => {}
            }
            Ok(choice)
        };
        let choices = any.one_or_more().iter().map(read).collect::<Result<Vec<_>>>()?;
        if choices.is_empty() {
            return Err(any
                .problem("`any` has no faults to choose from")
                .help("write `any: [crash: a, pause: a]`"));
        } else if choices.iter().all(|choice| choice.lasts.is_none()) {
            entry.forbid(&["for"], NOTHING_TO_UNDO)?;
        }
        Ok(choices)
    }

    /// Like `pause: { from: store, pick: 1 }`.
    pub fn label(&self) -> String {
        format!("{}: {}", self.kind, self.written.to_line())
    }
}

impl Entry {
    /// Reads a fault for a live run, where `at` counts from now and may be left out.
    pub fn injected(yaml: &Yaml) -> Result<Self> {
        let fields = yaml.fields(&ENTRY)?;
        fields.forbid(&["name"], "in a fault that is injected")?;
        let at = fields.optional("at")?.unwrap_or(Times::fixed(Default::default()));
        let until = fields.optional("until")?.map(|offset| Moment { anchor: Anchor::Start, offset });
        Self::read(fields, (Anchor::Start, at), until)
    }

    fn read(fields: Fields<'_>, (anchor, at): (Anchor, Times), until: Option<Moment>) -> Result<Self> {
        let (name, written): (Option<String>, _) = (fields.optional("name")?, fields.map.clone());
        let (kind, choices) = match fields.map.get("any") {
            Some(any) => ("any", Choice::read_any(fields, any)?),
            None if name.is_some() && written.entries()?.len() == ["at", "name"].len() => {
                let fault = Fault::instant(|_| Ok(Action::Mark));
                let written = written.clone();
                (MARK, vec![Choice { kind: MARK, fault, lasts: None, is_harmful: false, written }])
            }
            None => Choice::read(fields).map(|choice| (choice.kind, vec![choice]))?,
        };
        if kind == wait::WAIT.key.0 {
            fields.forbid(&["every"], "beside `wait`, which looks again by itself, at its `interval`")?;
        }
        let every = fields.get("every").map(Times::period).transpose()?;
        if every.is_none() {
            fields.forbid(&["until"], "without `every`; a fault's length is `for`")?;
        } else if until.is_none() {
            fields.forbid(&["name"], "for an entry that repeats without `until`, and so never ends")?;
        }
        if until.is_some_and(|until| until.anchor == anchor && until.offset < at.high) {
            return Err(fields.need("until")?.problem("`until` must come after `at`"));
        }
        Ok(Self { name, kind, anchor, at, every, until, choices, place: written.place.clone(), written })
    }

    /// Whether a run that ends before it has is a failure.
    pub fn is_owed(&self) -> bool {
        self.name.is_some()
            || self.choices.iter().all(|choice| matches!(choice.fault, Fault::Task { is_check: true, .. }))
    }

    /// Whether the event log says what each repetition came to.
    /// That is so for faults, and for any other step that leaves something to chance.
    pub fn is_drawn(&self) -> bool {
        fn has_pick(yaml: &Yaml) -> bool {
            let is_pick = |(key, value): &(Yaml, Yaml)| {
                matches!(key.as_text(), Some("pick" | "where")) || has_pick(value)
            };
            yaml.entries().is_ok_and(|entries| entries.iter().any(is_pick))
        }
        self.choices.len() > 1
            || self.at.is_range()
            || self.every.is_some_and(Times::is_range)
            || self.choices.iter().any(|choice| choice.is_harmful || has_pick(&choice.written))
    }

    /// The moments that must have come for it to end.
    pub fn anchors(&self) -> impl Iterator<Item = Anchor> + use<> {
        std::iter::once(self.anchor).chain(self.until.map(|until| until.anchor))
    }
}

/// The entries, and the names that they give to moments.
pub fn read_timeline(timeline: Option<&Yaml>) -> Result<(Vec<Rc<Entry>>, Anchors)> {
    let written = timeline.map(Yaml::one_or_more).unwrap_or_default();
    let anchors = Anchors::of(written)?;
    let read = |yaml: &Yaml| {
        let fields = yaml.fields(&ENTRY)?;
        let until = fields.get("until").map(|until| anchors.read(until)).transpose()?;
        Entry::read(fields, anchors.read_range(fields.need("at")?)?, until).map(Rc::new)
    };
    let entries = written.iter().map(read).collect::<Result<Vec<_>>>()?;
    check_order(&entries).map(|()| (entries, anchors))
}

/// Refuses steps that wait for each other.
fn check_order(entries: &[Rc<Entry>]) -> Result<()> {
    let waits = (0..).zip(entries).flat_map(|(later, entry)| {
        entry.anchors().filter_map(move |anchor| {
            if let Anchor::Step(earlier) = anchor { Some((later, earlier as u32)) } else { None }
        })
    });
    petgraph::algo::toposort(&petgraph::graph::DiGraph::<(), ()>::from_edges(waits), None).map(drop).map_err(
        |cycle| {
            let problem = entries[cycle.node_id().index()]
                .place
                .problem("this step comes, by way of `at` or `until`, after itself");
            problem.help("let one step of the circle count from a time, or from `ready`")
        },
    )
}
