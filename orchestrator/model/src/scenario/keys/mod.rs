//! Every key of the scenario file, with its meaning. Those of links and faults are beside their readers.

mod churn;
mod clock;
mod group;
mod network;

use testbed_input::Shape::{Either, List, Map, Named, Scalar, Word};
use testbed_input::shape::{FILE, FLAG, NAME, NUMBER, SHARE, TEXT, TIME};
use testbed_input::{Key, Section};

pub use self::churn::CHURN;
pub use self::clock::GUEST;
pub use self::group::{GROUP, LIMITS, NAT, VOLUME};
pub use self::network::{GENERATE, IMPORT, NETWORK};
use crate::fault::{ENTRY, MOMENT};

pub static SCENARIO: Section = Section {
    name: "a scenario",
    keys: &[
        Key(
            "version",
            Word(&["1", "2", "3"]),
            "the version of this format, which sets some defaults; 1 by default",
        ),
        Key("name", TEXT, "the run's name; by default the file's stem"),
        Key("extends", FILE, "a scenario to start from"),
        Key("seed", NUMBER, "decides every random choice; 1 by default"),
        Key("engine", Word(&["core", "netem", "sim"]), "what moves the packets; `core` by default"),
        Key("clock", Word(&["real", "virtual"]), "the host's clock, or a guest kernel's; `real` by default"),
        Key("guest", Map(&GUEST), "settings for the virtual clock"),
        Key("params", Named(&TEXT), "values for `$name`, which `--set` can change"),
        Key(
            "environment",
            Word(&["inherit", "clean"]),
            "whether programs get all of the caller's variables, or only `PATH` and those in `pass_env`; \
             `clean` by default in version 3",
        ),
        Key("pass_env", List(&NAME), "the caller's variables that programs get in a `clean` environment"),
        Key("network", Map(&NETWORK), "the routers and links; by default one router"),
        Key("nodes", Named(&Map(&GROUP)), "the groups of nodes, by name"),
        Key("timeline", List(&Map(&ENTRY)), "faults and other steps, and when they happen"),
        Key("measure", Either(&[List(&NAME), Map(&MEASURE)]), "who and what the results are about"),
        Key("stop", Map(&STOP), "when the run ends; by default at Ctrl-C or `testbed down`"),
        Key("tolerance", Map(&TOLERANCE), "how far a run may stray from the model and still be `faithful`"),
        Key(
            "strict",
            FLAG,
            "also fail if an `exec` fails, a limit kills a process, a group never starts, a node never meets \
             its `ready` or a server ends unasked; by default from version 2 on",
        ),
        Key("expect", List(&TEXT), "rules that the summary must satisfy"),
    ],
};

pub static MEASURE: Section = Section {
    name: "`measure`",
    keys: &[
        Key("groups", List(&NAME), "the groups whose nodes count; by default all that run a program"),
        Key(
            "audience",
            Word(&["survivors", "stable", "all", "online"]),
            "which of them count when nodes come and go; `survivors` by default. With `online`, only time \
             online counts",
        ),
        Key(
            "since",
            Scalar("name"),
            "time `complete` conditions from `ready`, the first `publish`, a named step or a group's start",
        ),
        Key(
            "content",
            Scalar("size"),
            "what each node with a `complete` condition receives, for the overhead",
        ),
    ],
};

pub static STOP: Section = Section {
    name: "`stop`",
    keys: &[
        Key("when", Word(&["complete"]), "end once the whole audience has finished"),
        Key("timeout", TIME, "fail if that has not happened by this time"),
        Key("items", NUMBER, "how many items must have been published first"),
        Key("after", MOMENT, "end at this time, or at a named step"),
    ],
};

pub static TOLERANCE: Section = Section {
    name: "`tolerance`",
    keys: &[
        Key("lateness", TIME, "how late 99% of packets may be; 1ms by default"),
        Key("transit", SHARE, "or this share of their own transit time, if that is more; 5% by default"),
        Key("stall", TIME, "the longest that the engine may stand still; 100ms by default"),
        Key("faults", TIME, "how late 99% of faults, joins and leaves may be; 50ms by default"),
        Key("cpu_wait", SHARE, "how much of its life a node may wait for a processor; 10% by default"),
    ],
};
