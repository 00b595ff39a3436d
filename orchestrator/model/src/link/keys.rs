//! The keys of links, with their meanings.

use testbed_input::Shape::{Either, List, Map, Named, Scalar, Word};
use testbed_input::shape::{FILE, FLAG, NAME, NUMBER, SHARE, TIME};
use testbed_input::{Key, Section, Shape};

pub const PROFILES: Shape = Word(&["dsl", "cable", "fibre", "fiber", "3g", "lte", "satellite"]);

/// A section with the keys of a pipe after its own.
macro_rules! with_pipe_keys {
    ($name:literal $(, $key:expr)* $(,)?) => {
        Section {
            name: $name,
            keys: &[
                $($key,)*
                Key(
                    "rate",
                    Either(&[Scalar("rate or range"), Map(&DISTRIBUTION)]),
                    "the speed, counted in IP bytes; unlimited by default",
                ),
                Key("trace", FILE, "a Mahimahi trace to follow in place of a rate"),
                Key("delay", Scalar("time or range"), "the propagation time, one way"),
                Key("jitter", Scalar("time or range"), "how far a packet's delay may lie from `delay`, \
                    uniformly; order is kept"),
                Key("loss", Scalar("percentage or range"), "the chance that a packet is lost, each way"),
                Key(
                    "queue",
                    Scalar("time or size"),
                    "the room for waiting packets; by default 100ms, and at least 15kB",
                ),
                Key(
                    "discipline",
                    Word(&["drop-tail", "codel"]),
                    "which packets the queue drops; `drop-tail` by default",
                ),
                Key("ecn", FLAG, "have CoDel mark the packets that allow it, in place of dropping them"),
                Key("burst_loss", Map(&BURST_LOSS), "loss that comes in bursts"),
                Key("duplicate", SHARE, "the chance that a packet arrives twice"),
                Key("corrupt", SHARE, "the chance that one bit of a packet is flipped"),
                Key("reorder", SHARE, "the chance that a packet is held back while later ones pass"),
                Key("reorder_by", TIME, "for how long; 10ms by default"),
                Key("mtu", NUMBER, "the largest IP packet that fits, from 576 to 1500 bytes; 1500 by \
                    default"),
                Key("closed", FLAG, "take no packets, so that routes go around; in one direction, it makes a \
                    link one-way"),
                Key("capture", FLAG, "write the packets that cross it to `capture.pcapng`"),
            ],
        }
    };
}

pub static PIPE: Section = with_pipe_keys!("a link's settings");

pub static DISTRIBUTION: Section = Section {
    name: "a distribution of rates",
    keys: &[
        Key("among", Named(&SHARE), "rates, each with the share of links that get it"),
        Key("lognormal", Scalar("rate"), "the median of a log-normal distribution"),
        Key("pareto", Scalar("rate"), "the least of a Pareto distribution"),
        Key("shape", NUMBER, "log-normal: the standard deviation of the logarithm; Pareto: the exponent"),
        Key("max", Scalar("rate"), "higher draws are cut down to this"),
    ],
};

pub static BURST_LOSS: Section = Section {
    name: "`burst_loss`",
    keys: &[
        Key("enter", SHARE, "the chance, with each packet, that a good link turns bad"),
        Key(
            "leave",
            SHARE,
            "the chance that a bad one turns good; one over it is the mean length of a burst",
        ),
        Key("loss", SHARE, "the loss while bad, 100% by default; while good it is the link's `loss`"),
    ],
};

pub static LINK: Section = with_pipe_keys!(
    "a link",
    Key("between", List(&NAME), "the two routers; a router's link to itself lies between its own nodes"),
    Key("forward", Map(&PIPE), "settings from the first router to the second only"),
    Key("reverse", Map(&PIPE), "settings from the second router to the first only"),
);

pub static ACCESS_LINK: Section = with_pipe_keys!(
    "a node's link",
    Key("profile", PROFILES, "a kind of access link to start from"),
    Key("up", Map(&PIPE), "settings from the node to its router only"),
    Key("down", Map(&PIPE), "settings from the router to the node only"),
);

pub static LINK_SET: Section = with_pipe_keys!(
    "`set`",
    Key("forward", Map(&PIPE), "from the first router of `between` to the second only"),
    Key("reverse", Map(&PIPE), "from the second router of `between` to the first only"),
    Key("up", Map(&PIPE), "from the node to its router only"),
    Key("down", Map(&PIPE), "from the router to the node only"),
);

pub static SCALE: Section = Section {
    name: "`scale`",
    keys: &[
        Key("rate", Scalar("number or range"), "multiplies the rate"),
        Key("delay", Scalar("number or range"), "multiplies the delay"),
        Key("jitter", Scalar("number or range"), "multiplies the jitter"),
        Key("loss", Scalar("number or range"), "multiplies the loss"),
    ],
};
