//! What a column or an attribute can say of a link, and the names that it goes by.

use testbed_input::{Dimension, Header, Holds, Role, Roles};

pub static ROLES: Roles = Roles::new(&[
    &SOURCE,
    &TARGET,
    &DELAY,
    &JITTER,
    &RATE,
    &LOSS,
    &QUEUE,
    &DISTANCE,
    &COORDINATES[0],
    &COORDINATES[1],
    &COORDINATES[2],
    &COORDINATES[3],
]);

const ENDS: &str =
    "node router switch vertex site city pop region location host hostname device server as asn end
endpoint side point name id label index idx number";

pub(super) static SOURCE: Role = Role {
    names: &["source|src|from|origin"],
    bare_names: &["1|a|u|first|start|left|local|sender|client|parent|tail"],
    with: ENDS,
    ..Role::new("source", Holds::Names)
};

pub(super) static TARGET: Role = Role {
    names: &["target|tgt|destination|dst|dest|to"],
    bare_names: &[
        "2|b|v|z|second|right|remote|receiver|child|head|sink|neighbor|neighbour|peer",
        "end|server",
    ],
    with: ENDS,
    ..Role::new("target", Holds::Names)
};

/// Whether the header says that a delay is a round trip, or that it is not.
pub(super) fn is_round_trip(delay: &Header) -> Option<bool> {
    let phrases = [
        ("rtt|ping|roundtrip|twoway|rt", true),
        ("round trip", true),
        ("two|2 way", true),
        ("oneway|owd|propagation|prop", false),
        ("one|1 way", false),
    ];
    phrases.into_iter().find(|(phrase, _)| delay.says(phrase)).map(|(_, is)| is)
}

/// The phrases by which a title says the same.
pub(super) const ROUND_TRIP_TITLES: &[&str] = &[
    "rtt|rtts|ping|pings|roundtrip|roundtrips",
    "round trip|trips",
    "two|2 way delay|delays|latency|latencies|time|times",
    "there and back",
];
pub(super) const ONE_WAY_TITLES: &[&str] = &["oneway|owd", "one|1 way"];

pub(super) const AVERAGE: &str = "avg|mean|average|median|p50";

pub(super) static DELAY: Role = Role {
    names: &[
        "delay|latency|latencies|owd|propagation|oneway",
        "one way",
        "rtt|roundtrip",
        "round trip",
        "ping",
    ],
    bare_names: &["lat|lag|prop", AVERAGE],
    with: "link edge path network net time two twoway rt prop",
    by_unit: true,
    ..Role::new("delay", Holds::Amounts(Dimension::Delay))
};

pub(super) static JITTER: Role = Role {
    names: &["jitter"],
    with: "link edge delay latency rtt ping",
    ..Role::new("jitter", Holds::Amounts(Dimension::Delay))
};

pub(super) static RATE: Role = Role {
    names: &["rate|bandwidth|capacity|bw|bitrate|datarate|linkspeedraw", "speed", "throughput|goodput"],
    bare_names: &["cap"],
    with: "link edge line data bit port interface total max maximum nominal network",
    by_unit: true,
    ..Role::new("rate", Holds::Amounts(Dimension::Rate))
};

pub(super) const FRACTION: &str = "ratio|prob|probability|plr";

pub(super) static LOSS: Role = Role {
    names: &["loss|losses|plr", "drop rate|ratio|prob|probability"],
    bare_names: &["drop"],
    with: "link edge packet packets pkt pkts lost dropped drops",
    by_unit: true,
    ..Role::new("loss", Holds::Amounts(Dimension::Share))
};

/// As in a scenario, so a bare number of packets is none.
pub(super) static QUEUE: Role = Role {
    bare_names: &["queue"],
    ..Role::new(
        "queue",
        Holds::Other(|cell| {
            cell.ends_with(char::is_alphabetic) && cell.starts_with(|c: char| c.is_ascii_digit())
        }),
    )
};

pub(super) static DISTANCE: Role = Role {
    bare_names: &["distance|dist|length|len"],
    with: "link edge fiber fibre cable",
    by_unit: true,
    ..Role::new("distance", Holds::Amounts(Dimension::Length))
};

const fn coordinate(key: &'static str, names: &'static [&'static str]) -> Role {
    let is_number = |cell: &str| cell.ends_with(|c: char| c.is_ascii_digit());
    Role { bare_names: names, with: "node site deg degrees", ..Role::new(key, Holds::Other(is_number)) }
}

/// East and north, of one end and then the other.
pub(super) static COORDINATES: [Role; 4] = [
    coordinate("source_longitude", &["source|src|from|origin|start|1|a lon|lng|long|longitude"]),
    coordinate("source_latitude", &["source|src|from|origin|start|1|a lat|latitude"]),
    coordinate("target_longitude", &["target|tgt|destination|dst|dest|to|end|2|b|z lon|lng|long|longitude"]),
    coordinate("target_latitude", &["target|tgt|destination|dst|dest|to|end|2|b|z lat|latitude"]),
];
