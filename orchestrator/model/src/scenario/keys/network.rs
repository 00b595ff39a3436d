//! The keys of `network`.

use testbed_input::Shape::{List, Map, Named, Scalar, Word};
use testbed_input::shape::{FILE, NAME, NUMBER, SHARE, TIME};
use testbed_input::{Key, Section};

use crate::link::keys::{LINK, PIPE};
use crate::topology::import::Format;

pub static NETWORK: Section = Section {
    name: "the network",
    keys: &[
        Key("routers", List(&NAME), "the names of the routers, for a network drawn by hand"),
        Key("links", List(&Map(&LINK)), "the links between them"),
        Key("generate", Map(&GENERATE), "a network made by a model"),
        Key("import", Map(&IMPORT), "a network from a file"),
        Key(
            "routing",
            Word(&["shortest", "direct"]),
            "by least delay, or by fewest hops; `direct` for a latency matrix or a ModelNet file, and \
             otherwise `shortest`",
        ),
        Key("attach", List(&NAME), "the routers that nodes without `at` take in turn"),
        Key("defaults", Map(&PIPE), "settings for links between routers that do not give their own"),
        Key("classes", Named(&Map(&PIPE)), "settings for a model's classes of link, by name"),
        Key("congestion_control", NAME, "TCP's algorithm in every node; `cubic` by default"),
        Key("ip", Word(&["v4", "v6", "dual"]), "the versions of IP that nodes have; `v4` by default"),
        Key(
            "addresses",
            Word(&["private", "public"]),
            "`public` gives nodes globally routable addresses, with a prefix for each domain; `private` by \
             default",
        ),
        Key("capture_limit", Scalar("size"), "the most that `capture.pcapng` may hold; 1GB by default"),
    ],
};

pub static GENERATE: Section = Section {
    name: "`generate`",
    keys: &[
        Key(
            "model",
            Word(&[
                "inet",
                "transit-stub",
                "waxman",
                "world",
                "star",
                "dumbbell",
                "line",
                "ring",
                "tree",
                "grid",
            ]),
            "the kind of network",
        ),
        Key("routers", NUMBER, "how many routers"),
        Key("span", TIME, "inet, transit-stub and waxman: the delay along one side of the plane"),
        Key("leaves", SHARE, "inet: the share of routers with one link; 30% by default"),
        Key(
            "transit",
            SHARE,
            "inet: the share of routers, those of highest degree, that are transit; 5% by default",
        ),
        Key("domains", NUMBER, "transit-stub: how many transit domains; 4 by default"),
        Key("transit_routers", NUMBER, "transit-stub: the routers in each; 4 by default"),
        Key("stubs", NUMBER, "transit-stub: the stub domains on each transit router; 5 by default"),
        Key("stub_routers", NUMBER, "transit-stub: the routers in each; 30 by default"),
        Key("beta", NUMBER, "waxman: the larger, the more long links; 0.2 by default"),
        Key(
            "degree",
            NUMBER,
            "waxman: the links that each new router makes; tree: the children of each; 2 by default",
        ),
        Key("columns", NUMBER, "grid: its width; by default it is as square as can be"),
    ],
};

pub static IMPORT: Section = Section {
    name: "`import`",
    keys: &[
        Key("file", FILE, "a topology or a latency matrix, gzipped or not"),
        Key("format", Word(&Format::NAMES), "by default told from its content"),
        Key(
            "unit",
            Scalar("unit or time"),
            "what a delay of 1 stands for, where the file does not say; `ms` by default",
        ),
        Key(
            "times",
            Word(&["round-trip", "round_trip", "rtt", "one-way", "one_way"]),
            "what the delays are; by default what their header says, or else round trips in a matrix and one \
             way in a list of edges",
        ),
        Key(
            "columns",
            Named(&Scalar("header, number or `none`")),
            "the column or attribute for `source`, `target`, `delay`, `jitter`, `rate`, `loss`, `queue`, \
             `distance`, `source_latitude` and the like; by default told from the header",
        ),
        Key(
            "units",
            Named(&Scalar("unit")),
            "the unit of `delay`, `jitter`, `rate`, `loss` or `distance`, whatever the header says",
        ),
    ],
};
