//! The keys of `churn`.

use testbed_input::Shape::{List, Named, Scalar, Word};
use testbed_input::shape::{FILE, FLAG, NAME, NUMBER, TIME};
use testbed_input::{Key, Section};

use crate::churn::Format;

pub static CHURN: Section = Section {
    name: "`churn`",
    keys: &[
        Key("trace", FILE, "a trace to replay, or `overnet` once that has been fetched"),
        Key("model", Word(&["exponential", "weibull", "pareto", "flash", "overnet"]), "a synthetic model"),
        Key("speed", NUMBER, "how many times faster than the trace or model; 1 by default"),
        Key(
            "begin",
            TIME,
            "when in the run the churn begins; until then the first population stays as it is",
        ),
        Key("from", TIME, "where in the trace the window starts"),
        Key("for", TIME, "the window's length, in the trace's time; by default as long as the run can last"),
        Key(
            "hosts",
            List(&NAME),
            "which of the trace's hosts: `random` (default), `active`, `first`, or their names",
        ),
        Key("format", Word(&Format::NAMES), "the trace's format; by default told from its content"),
        Key(
            "columns",
            Named(&Scalar("header, number or `none`")),
            "CSV: the column for `host`, `start`, `end`, `duration`, `time`, `event`, `date`, `start_date` \
             or `end_date`; by default told from the header",
        ),
        Key("units", Named(&Scalar("unit")), "CSV: the unit of a column of times, whatever its header says"),
        Key("invert", FLAG, "Failure Trace Archive: read event type 0 as up"),
        Key("up", TIME, "the mean length of a session"),
        Key("down", TIME, "the mean length of an absence"),
        Key("shape", NUMBER, "weibull and pareto: the shape of both distributions"),
        Key("at", TIME, "flash: when the crowd starts to arrive"),
        Key("over", TIME, "flash: how long it takes to arrive"),
        Key("leave", Word(&["crash", "power_cut", "kill", "stop"]), "how a node departs; `crash` by default"),
        Key("keep_folder", FLAG, "whether a node that returns finds its files; true by default"),
        Key(
            "new_address",
            FLAG,
            "whether a node has another address each time that it returns; false by default",
        ),
    ],
};
