//! A group's `operations`: the reads and writes that testbed makes from each of its nodes.

use std::time::Duration;

use testbed_input::Shape::{Either, List, Word};
use testbed_input::shape::{NUMBER, TEXT, TIME};
use testbed_input::{Key, Place, Result, Section, Yaml};

use crate::command::Command;
use crate::fault::{Anchor, Anchors, MOMENT, Moment};

const MAX_KEYS: u32 = 1_000_000;

pub static OPERATIONS: Section = Section {
    name: "`operations`",
    keys: &[
        Key("write", List(&TEXT), "a command that stores `$VALUE` under `$KEY`"),
        Key("read", List(&TEXT), "a command that prints the value of `$KEY`, or nothing if it has none"),
        Key(
            "keys",
            Either(&[NUMBER, Word(&["unique"])]),
            "how many keys there are, or `unique` for a new key with each write; 5 by default",
        ),
        Key("every", TIME, "the pause after each operation; 100ms by default"),
        Key("timeout", TIME, "how long a command may take before it is killed; 1s by default"),
        Key("begin", MOMENT, "no operation starts before this; by default each node begins once it is ready"),
        Key("until", MOMENT, "no write starts after this, and every key is read one last time"),
    ],
};

#[derive(Debug)]
pub struct Operations {
    pub write: Option<Command>,
    pub read: Option<Command>,
    pub keys: Keys,
    pub pause: Duration,
    pub timeout: Duration,
    pub begin: Moment,
    pub until: Option<Moment>,
    pub place: Place,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Keys {
    /// Each operation takes one of so many.
    Fixed(u32),
    /// Each write has a key of its own, and reads ask for those whose write has succeeded.
    Unique,
}

impl Operations {
    pub(super) fn read(yaml: &Yaml, anchors: &Anchors) -> Result<Self> {
        let fields = yaml.fields(&OPERATIONS)?;
        let command = |key| fields.get(key).map(|yaml| read_command(key, yaml)).transpose();
        let moment = |key| fields.get(key).map(|moment| anchors.read(moment)).transpose();
        let operations = Self {
            write: command("write")?,
            read: command("read")?,
            keys: fields.get("keys").map_or(Ok(Keys::Fixed(5)), read_keys)?,
            pause: fields.optional("every")?.unwrap_or(Duration::from_millis(100)),
            timeout: fields.get("timeout").map_or(Ok(Duration::from_secs(1)), Yaml::period)?,
            begin: moment("begin")?.unwrap_or_default(),
            until: moment("until")?,
            place: yaml.place.clone(),
        };
        if operations.commands().next().is_none() {
            let help = "add one or both, like `write: ./store put $KEY $VALUE` and `read: ./store get $KEY`";
            return Err(yaml.problem("`operations` has neither `write` nor `read`").help(help));
        }
        if operations.until.is_some_and(|until| is_no_later(until, operations.begin)) {
            let problem = fields.need("until")?.problem("`until` leaves no time for any operation");
            return Err(problem.help("make it later than `begin`, which is the start by default"));
        }
        Ok(operations)
    }

    pub fn commands(&self) -> impl Iterator<Item = &Command> {
        self.write.iter().chain(&self.read)
    }

    pub fn moments(&self) -> impl Iterator<Item = Moment> + use<> {
        std::iter::once(self.begin).chain(self.until)
    }

    /// Refuses a `begin` or an `until` that is sure to come no sooner than one of the run's `ends`.
    pub(super) fn check_end(&self, ends: &[Moment]) -> Result<()> {
        let is_too_late = |moment| ends.iter().any(|&end| is_no_later(end, moment));
        let message = if is_too_late(self.begin) {
            "the run ends before these operations begin"
        } else if self.until.is_some_and(is_too_late) {
            "the run ends no later than `until`, which leaves no time for the last reads"
        } else {
            return Ok(());
        };
        Err(self.place.problem(message).help("bring that moment forward, or give `stop` a later time"))
    }
}

/// Whether `first` comes no later than `second` in every run.
fn is_no_later(first: Moment, second: Moment) -> bool {
    (first.anchor == second.anchor || first.anchor == Anchor::Start) && first.offset <= second.offset
}

fn read_command(key: &str, yaml: &Yaml) -> Result<Command> {
    yaml.read().map_err(|_| {
        yaml.problem(format!("`{key}` takes a shell line or a list of arguments"))
            .help("put a line that has `: ` in it in quotes")
    })
}

fn read_keys(yaml: &Yaml) -> Result<Keys> {
    if yaml.as_text() == Some("unique") {
        return Ok(Keys::Unique);
    }
    let count = yaml.integer(1..=MAX_KEYS);
    count.map(Keys::Fixed).map_err(|problem| problem.help("write a number of keys, or `unique`"))
}
