//! The keys of a group of nodes.

use testbed_input::Shape::{Either, List, Map, Named, Scalar, Word};
use testbed_input::shape::{FILE, FLAG, NAME, NUMBER, TEXT, TIME};
use testbed_input::{Key, Section, Shape};

use super::churn::CHURN;
use crate::condition::CONDITION;
use crate::hardware::SKEW;
use crate::link::keys::{ACCESS_LINK, PROFILES};
use crate::scenario::operations::OPERATIONS;
use crate::scenario::pattern::{DELIVER, METRIC, PUBLISH};

const NAT_TYPES: Shape = Word(&["full-cone", "restricted", "port-restricted", "symmetric", "firewall"]);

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
        Key("run", List(&TEXT), "a shell line or a list of arguments; without it the nodes are idle hosts"),
        Key("setup", List(&TEXT), "a command that must succeed once in each node, before its first start"),
        Key(
            "dir",
            FILE,
            "where a relative program is found, and `$TESTBED_DIR`; by default the folder of the file",
        ),
        Key("env", Named(&TEXT), "more environment variables"),
        Key("environment", Word(&["inherit", "clean"]), "in place of the scenario's `environment`"),
        Key(
            "pass_env",
            List(&NAME),
            "more of the caller's variables, beside those in the scenario's `pass_env`",
        ),
        Key(
            "fill",
            Word(&["all", "testbed"]),
            "which variables are filled into lists of arguments and into `files`: `all` by default, or only \
             the `TESTBED_` ones",
        ),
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
        Key("publish", Map(&PUBLISH), "lines of a node's log that mean that it has published an item"),
        Key("deliver", Map(&DELIVER), "lines that mean that it has an item"),
        Key("metrics", Named(&Map(&METRIC)), "lines that hold figures, by the figure's name"),
        Key("operations", Map(&OPERATIONS), "reads and writes that testbed makes from each node, and checks"),
        Key("privileged", FLAG, "run as root, with every capability but that to set the clock"),
        Key(
            "user",
            Scalar("user or `user:group`"),
            "whom programs run as, by name or number; that user owns the node's folder",
        ),
        Key("may_fail", FLAG, "let the run go on if a node's program fails"),
        Key("log_limit", Scalar("size"), "the most that is kept of each node's output; 100MB by default"),
        Key("churn", Map(&CHURN), "makes the nodes come and go"),
        Key(
            "nat",
            Either(&[NAT_TYPES, Word(&["none"]), Map(&NAT)]),
            "a NAT or a firewall in front of each node; `none` by default",
        ),
        Key("addresses", NUMBER, "how many addresses each node has, up to 4; 1 by default"),
        Key(
            "address",
            Scalar("IPv4 address"),
            "the address of the group's one node; by default testbed chooses",
        ),
        Key(
            "balance",
            FLAG,
            "answer each lookup of the group's name with only its running nodes, in random order",
        ),
        Key("lan", NAME, "groups that give the same name hear each other's multicast and broadcast"),
        Key("sysctl", Named(&TEXT), "settings of each node's network stack, like `net.ipv4.tcp_ecn`"),
        Key("capture", FLAG, "write the packets on each node's link to `capture.pcapng`"),
        Key(
            "image",
            Scalar("name or path"),
            "a container image to run in: one that Docker has, or a saved archive",
        ),
        Key(
            "args",
            List(&TEXT),
            "arguments for the image's entry point, in place of its command: a list, or a line of words",
        ),
        Key(
            "volumes",
            Named(&Either(&[FILE, Map(&VOLUME)])),
            "the host's folders and files to show in the image, by their paths there",
        ),
        Key(
            "files",
            Either(&[List(&FILE), Named(&FILE)]),
            "files and folders to copy into each node's folder, with its variables filled in",
        ),
        Key("limits", Map(&LIMITS), "the most that each node's processes may take of the host"),
        Key(
            "skew",
            Map(&SKEW),
            "how each node's clock differs from the run's; a range is drawn once for each node",
        ),
        Key(
            "own_disk",
            FLAG,
            "give each node a disk of its own, so that `power_cut` and `disk` can be injected; the \
             timeline's victims get one anyway",
        ),
        Key(
            "storage",
            Word(&["host", "private"]),
            "whose `HOME`, `/tmp`, `/var/tmp`, `/run` and `/dev/shm` a node has; `private` by default from \
             version 2 on",
        ),
        Key(
            "terminal",
            FLAG,
            "give programs a terminal, so that they flush each line; by default from version 2 on",
        ),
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

pub static VOLUME: Section = Section {
    name: "a volume",
    keys: &[
        Key("from", FILE, "the folder or file on the host"),
        Key("writable", FLAG, "let the nodes change it; all of them share it"),
        Key(
            "own",
            FLAG,
            "in place of `from`: keep the image's folder in sight inside another volume; each node has its \
             own copy",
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
