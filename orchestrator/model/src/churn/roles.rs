//! What a column of a trace can hold, and the names that it goes by.

use testbed_input::{Dimension, Holds, Role, Roles};

pub static ROLES: Roles =
    Roles::new(&[&HOST, &START, &START_DATE, &END, &END_DATE, &DURATION, &TIME, &DATE, &EVENT]);

const TIMES: Holds = Holds::Amounts(Dimension::Time);
const MOMENT: &str =
    "time timestamp ts t date datetime at on session connection event seen offset elapsed since
utc gmt local iso epoch unix";

pub(super) static HOST: Role = Role {
    names: &["host|node|peer|machine", "client|server|device|instance|relay|user|vm|computer|worker|member"],
    bare_names: &["name", "ip|address|addr|mac", "id|uuid|guid"],
    with: "name id uuid guid label key hash index idx number num no ip address addr",
    ..Role::new("host", Holds::Names)
};

pub(super) static START: Role = Role {
    names: &["start|started|begin|began|join|joined|arrival|arrive|arrived|login|logon|connect"],
    bare_names: &["up|from|online|connected", "first|since|on|in"],
    with: MOMENT,
    ..Role::new("start", TIMES)
};

pub(super) static START_DATE: Role = Role {
    names: &[
        "start|started|begin|began|join|joined|arrival|arrive|arrived|login|logon|connect|up|from|online|first \
         date",
    ],
    with: "session seen utc gmt local iso",
    ..Role::new("start_date", TIMES)
};

pub(super) static END: Role = Role {
    names: &[
        "end|ended|stop|stopped|finish|finished|leave|left|departure|depart|departed|logout|logoff|disconnect",
    ],
    bare_names: &["down|to|until|offline|disconnected", "last|off|out"],
    with: MOMENT,
    ..Role::new("end", TIMES)
};

pub(super) static END_DATE: Role = Role {
    names: &[
        "end|ended|stop|stopped|finish|finished|leave|left|departure|depart|departed|logout|logoff|disconnect|down|to|until|offline|last \
         date",
    ],
    with: START_DATE.with,
    ..Role::new("end_date", TIMES)
};

pub(super) static DURATION: Role = Role {
    names: &["duration|uptime|lifetime", "session length|len"],
    bare_names: &["length|len|dur|stay", "session time"],
    with: "session connection online connected up total",
    by_unit: true,
    ..Role::new("duration", TIMES)
};

pub(super) static TIME: Role = Role {
    names: &["time|timestamp|ts|datetime"],
    bare_names: &["t|when|at|epoch|elapsed|offset"],
    with: "date event stamp sim log utc gmt local iso epoch unix elapsed offset",
    by_unit: true,
    ..Role::new("time", TIMES)
};

pub(super) static DATE: Role = Role {
    bare_names: &["date|day"],
    with: "event session log utc gmt local iso",
    ..Role::new("date", TIMES)
};

pub(super) static EVENT: Role = Role {
    names: &["event|action", "state|status"],
    bare_names: &["online|up|available|alive|connected", "type|kind|change"],
    with: "type kind name is new host node peer machine connection",
    ..Role::new("event", Holds::Other(|word| is_up(word).is_some()))
};

/// Whether the word for an event or a state means up or down.
pub(super) fn is_up(word: &str) -> Option<bool> {
    const UP: &str = "up join joined start online on connect connected arrive login available 1 true yes";
    const DOWN: &str = "down leave left stop offline off disconnect disconnected depart logout unavailable 0 \
        false no crash fail end";
    let has = |words: &str| words.split(' ').any(|known| known.eq_ignore_ascii_case(word));
    (has(UP) || has(DOWN)).then(|| has(UP))
}
