//! The keys of `guest`.

use testbed_input::Shape::{Scalar, Word};
use testbed_input::shape::{FLAG, TIME};
use testbed_input::{Key, Section};

pub static GUEST: Section = Section {
    name: "`guest`",
    keys: &[
        Key("memory", Scalar("size"), "the guest's memory; by default 2GiB and a share for each node"),
        Key(
            "pace",
            FLAG,
            "run no faster than real time; by default only if the run is detached, or has no `stop`",
        ),
        Key(
            "patience",
            TIME,
            "the processor time that a program may take without a system call; 20s by default",
        ),
        Key("preempt", FLAG, "let time pass while a program computes, which ends exact repeats"),
        Key("date", Scalar("date"), "what the calendar says at the start, in UTC; 2026-01-01 by default"),
        Key(
            "isolation",
            Word(&["separate", "shared"]),
            "`shared` is quicker, but lets a stray pointer reach other programs; `separate` by default",
        ),
        Key(
            "processor",
            Word(&["fixed", "host"]),
            "the model that programs see; by default one that is the same on every host",
        ),
    ],
};
