//! Every key of the scenario file, with its meaning.

use crate::input::Shape::{Either, List, Map, Named, Scalar, Word};
use crate::input::{Key, Section, Shape};

const TEXT: Shape = Scalar("text");
const NAME: Shape = Scalar("name");
const FILE: Shape = Scalar("path");
const NUMBER: Shape = Scalar("number");
const TIME: Shape = Scalar("time");
const SHARE: Shape = Scalar("percentage");
const FLAG: Shape = Word(&["true", "false"]);
const NODES: Shape = Either(&[List(&NAME), Map(&PICK)]);
const COMMAND: Shape = List(&TEXT);
const PROFILES: Shape = Word(&["dsl", "cable", "fibre", "3g", "lte", "satellite"]);
const NAT_TYPES: Shape = Word(&["full-cone", "restricted", "port-restricted", "symmetric", "firewall"]);

pub static SCENARIO: Section = Section {
    name: "a scenario",
    keys: &[
        Key("version", Word(&["1"]), "the version of this format"),
        Key("name", TEXT, "the run's name; by default the file's stem"),
        Key("extends", FILE, "a scenario to start from"),
        Key("seed", NUMBER, "decides every random choice; 1 by default"),
        Key("engine", Word(&["core", "netem", "sim"]), "what moves the packets; `core` by default"),
        Key("params", Named(&TEXT), "values for `$name`, which `--set` can change"),
        Key("network", Map(&NETWORK), "the routers and links; by default one router"),
        Key("nodes", Named(&Map(&GROUP)), "the groups of nodes, by name"),
        Key("timeline", List(&Map(&ENTRY)), "faults, and when they happen"),
        Key("measure", Either(&[List(&NAME), Map(&MEASURE)]), "who and what the results are about"),
        Key("stop", Map(&STOP), "when the run ends; by default at Ctrl-C or `testbed down`"),
        Key("tolerance", Map(&TOLERANCE), "how far a run may stray from the model and still be `faithful`"),
        Key("expect", List(&TEXT), "rules that the summary must satisfy"),
    ],
};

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
            "by least delay, or by fewest hops; `direct` for a latency matrix and otherwise `shortest`",
        ),
        Key("attach", List(&NAME), "the routers that nodes without `at` take in turn"),
        Key("defaults", Map(&PIPE), "settings for links between routers that do not give their own"),
        Key("classes", Named(&Map(&PIPE)), "settings for a model's classes of link, by name"),
        Key("congestion_control", NAME, "TCP's algorithm in every node; `cubic` by default"),
        Key("ip", Word(&["v4", "v6", "dual"]), "the versions of IP that nodes have; `v4` by default"),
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
        Key(
            "format",
            Word(&["modelnet", "inet", "gtitm", "brite", "rocketfuel", "graphml", "gml", "edges", "matrix"]),
            "by default told from its content",
        ),
        Key(
            "unit",
            Scalar("unit or time"),
            "what a delay of 1 stands for, where the file does not say; `ms` by default",
        ),
        Key("times", Word(&["round-trip", "one-way"]), "what a matrix holds; `round-trip` by default"),
    ],
};

/// A section with the keys of a pipe after its own.
macro_rules! with_pipe_keys {
    ($name:literal $(, $key:expr)* $(,)?) => {
        Section {
            name: $name,
            keys: &[
                $($key,)*
                Key("rate", Either(&[Scalar("rate or range"), Map(&DISTRIBUTION)]), "the speed, counted in IP bytes; unlimited by default"),
                Key("trace", FILE, "a Mahimahi trace to follow in place of a rate"),
                Key("delay", Scalar("time or range"), "the propagation time, one way"),
                Key("jitter", Scalar("time or range"), "how far a packet's delay may lie from `delay`, uniformly; order is kept"),
                Key("loss", Scalar("percentage or range"), "the chance that a packet is lost, each way"),
                Key("queue", Scalar("time or size"), "the room for waiting packets; by default 100ms, and at least 15kB"),
                Key("discipline", Word(&["drop-tail", "codel"]), "which packets the queue drops; `drop-tail` by default"),
                Key("burst_loss", Map(&BURST_LOSS), "loss that comes in bursts"),
                Key("duplicate", SHARE, "the chance that a packet arrives twice"),
                Key("corrupt", SHARE, "the chance that one bit of a packet is flipped"),
                Key("reorder", SHARE, "the chance that a packet is held back while later ones pass"),
                Key("reorder_by", TIME, "for how long; 10ms by default"),
                Key("mtu", NUMBER, "the largest IP packet that fits, from 576 to 1500 bytes; 1500 by default"),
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

pub static GROUP: Section = Section {
    name: "a group of nodes",
    keys: &[
        Key(
            "count",
            NUMBER,
            "how many nodes, named `group-1` and on; without it, one node named as the group",
        ),
        Key(
            "at",
            List(&NAME),
            "the router to attach to, or several to take in turn; by default random edge routers",
        ),
        Key("link", Either(&[PROFILES, Map(&ACCESS_LINK)]), "each node's link to its router"),
        Key("run", COMMAND, "a shell line or a list of arguments; without it the nodes are idle hosts"),
        Key(
            "dir",
            FILE,
            "where a relative program is found, and `$TESTBED_DIR`; by default the folder of the file",
        ),
        Key("env", Named(&TEXT), "more environment variables"),
        Key("after", List(&NAME), "groups that must be ready before this one starts"),
        Key(
            "start",
            Scalar("time or `manual`"),
            "a wait before starting, once `after` is met; `manual` leaves it to a `start` fault",
        ),
        Key(
            "ready",
            Either(&[Word(&["event", "start", "exit"]), Map(&CONDITION)]),
            "when a node is ready; by default at its own `ready` event",
        ),
        Key(
            "complete",
            Either(&[Word(&["event", "start", "exit"]), Map(&CONDITION)]),
            "when a node is done; by default once it has delivered every item",
        ),
        Key("privileged", FLAG, "run as root, with every capability"),
        Key("may_fail", FLAG, "let the run go on if a node's program fails"),
        Key("log_limit", Scalar("size"), "the most that is kept of each node's output; 100MB by default"),
        Key("churn", Map(&CHURN), "makes the nodes come and go"),
        Key(
            "nat",
            Either(&[NAT_TYPES, Word(&["none"]), Map(&NAT)]),
            "a NAT or a firewall in front of each node; `none` by default",
        ),
        Key("addresses", NUMBER, "how many addresses each node has, up to 4; 1 by default"),
        Key("capture", FLAG, "write the packets on each node's link to `capture.pcapng`"),
        Key(
            "image",
            Scalar("name or path"),
            "a container image to run in: one that Docker has, or a saved archive",
        ),
        Key("args", List(&TEXT), "arguments for the image's entry point, in place of its command"),
        Key(
            "files",
            Either(&[List(&FILE), Named(&FILE)]),
            "files to copy into each node's folder, with its variables filled in",
        ),
        Key("limits", Map(&LIMITS), "the most that each node's processes may take of the host"),
    ],
};

pub static NAT: Section = Section {
    name: "`nat`",
    keys: &[
        Key("type", NAT_TYPES, "how it maps and filters"),
        Key("timeout", TIME, "how long a UDP or ping mapping lasts after its last packet out; 2m by default"),
        Key("tcp_timeout", TIME, "the same for TCP; 124m by default"),
        Key("hairpin", FLAG, "whether nodes behind it can reach its public address; true by default"),
        Key("shared", FLAG, "put the whole group behind one NAT, with one public address"),
        Key(
            "forward",
            Either(&[List(&NUMBER), Named(&NUMBER)]),
            "ports that are open to all, or outer ports with their inner ones",
        ),
    ],
};

pub static LIMITS: Section = Section {
    name: "`limits`",
    keys: &[
        Key("cpu", Scalar("number or percentage"), "how many processors"),
        Key("memory", Scalar("size"), "past this, the kernel kills the node's largest process"),
    ],
};

pub static CONDITION: Section = Section {
    name: "a condition",
    keys: &[
        Key("port", NUMBER, "the node listens on this TCP or UDP port"),
        Key("log", Scalar("regular expression"), "a line of the node's output matches"),
        Key("file", FILE, "this file exists, counting from the node's folder"),
        Key("http", Scalar("URL"), "a GET from inside the node is answered with a status from 200 to 299"),
    ],
};

pub static CHURN: Section = Section {
    name: "`churn`",
    keys: &[
        Key("trace", FILE, "a trace to replay, or `overnet` once that has been fetched"),
        Key("model", Word(&["exponential", "weibull", "pareto", "flash", "overnet"]), "a synthetic model"),
        Key("speed", NUMBER, "how many times faster than the trace or model; 1 by default"),
        Key("from", TIME, "where in the trace the window starts"),
        Key("for", TIME, "the window's length, in the trace's time; by default as long as the run can last"),
        Key(
            "hosts",
            List(&NAME),
            "which of the trace's hosts: `random` (default), `active`, `first`, or their names",
        ),
        Key(
            "format",
            Word(&["avt", "fta", "splay", "overnet", "csv"]),
            "the trace's format; by default told from its content",
        ),
        Key("invert", FLAG, "Failure Trace Archive: read event type 0 as up"),
        Key("up", TIME, "the mean length of a session"),
        Key("down", TIME, "the mean length of an absence"),
        Key("shape", NUMBER, "weibull and pareto: the shape of both distributions"),
        Key("at", TIME, "flash: when the crowd starts to arrive"),
        Key("over", TIME, "flash: how long it takes to arrive"),
        Key("leave", Word(&["crash", "kill", "stop"]), "how a node departs; `crash` by default"),
        Key("keep_folder", FLAG, "whether a node that returns finds its files; true by default"),
    ],
};

pub static ENTRY: Section = Section {
    name: "a timeline entry",
    keys: &[
        Key(
            "at",
            Scalar("time or `publish + time`"),
            "when, from the run's start or from the first publication",
        ),
        Key("for", TIME, "undo the fault after this long"),
        Key("every", TIME, "repeat, with fresh random picks"),
        Key("until", Scalar("time or `publish + time`"), "the last moment for a repetition"),
        Key("crash", NODES, "the machines vanish: peers see silence"),
        Key("kill", NODES, "the programs die by SIGKILL: peers see their connections end"),
        Key("stop", NODES, "the programs get SIGTERM, and SIGKILL ten seconds later"),
        Key("start", NODES, "ends a crash, kill or stop, or starts nodes that are still waiting to"),
        Key("restart", NODES, "a stop, then a start"),
        Key("pause", NODES, "the programs freeze, while their kernel still answers"),
        Key("resume", NODES, "ends a pause"),
        Key(
            "partition",
            Either(&[List(&NODES), Map(&PARTITION)]),
            "sets of nodes that cannot reach each other; `rest` is everyone else",
        ),
        Key(
            "heal",
            NODES,
            "ends the partitions that involve these nodes, or `all`; `links` undoes link changes",
        ),
        Key("link", Map(&LINK_FAULT), "changes links in place"),
        Key("exec", Map(&EXEC), "runs a command inside nodes"),
    ],
};

pub static PICK: Section = Section {
    name: "a random pick",
    keys: &[
        Key("from", List(&NAME), "the nodes or groups to pick from; by default all"),
        Key("pick", Scalar("number or percentage"), "how many"),
    ],
};

pub static PARTITION: Section = Section {
    name: "a partition",
    keys: &[
        Key("sets", List(&NODES), "the sets of nodes"),
        Key("halves", NODES, "split these nodes in two at random"),
        Key("isolate", NODES, "cut each of these nodes off from every other node"),
        Key("ring", NODES, "let each of these nodes see a different majority of them"),
        Key("one_way", FLAG, "lose only the packets from a set to a later one"),
    ],
};

pub static LINK_FAULT: Section = Section {
    name: "a link change",
    keys: &[
        Key("between", List(&NAME), "the links between these two routers"),
        Key("node", NODES, "the links of these nodes"),
        Key(
            "pick",
            Scalar("number or percentage"),
            "so many links at random, among those between routers or, with one router, the nodes' own",
        ),
        Key("set", Map(&LINK_SET), "new settings"),
        Key("scale", Map(&SCALE), "factors for the present settings"),
        Key(
            "state",
            Word(&["down", "up"]),
            "take the links down, so that traffic goes around them, or bring them up",
        ),
    ],
};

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

pub static EXEC: Section = Section {
    name: "`exec`",
    keys: &[
        Key("node", NODES, "where to run it"),
        Key("run", COMMAND, "a shell line or a list of arguments; its output goes to the node's log"),
    ],
};

pub static MEASURE: Section = Section {
    name: "`measure`",
    keys: &[
        Key("groups", List(&NAME), "the groups whose nodes count; by default all that run a program"),
        Key(
            "audience",
            Word(&["survivors", "stable", "all"]),
            "which of them count when nodes come and go; `survivors` by default",
        ),
        Key(
            "since",
            Scalar("`publish` or a group"),
            "time `complete` conditions from the first publication or that group's start",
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
        Key("after", TIME, "end at this time"),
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
