//! One table, written in many ways. Each reading equals the clean one, or is a refusal that names its cause.

use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::RngSeed;
use testbed_input::{Problem, Source};
use testbed_model::churn;
use testbed_model::topology::import;

/// A column's header and its three values.
/// A header that starts with `?` leaves room for doubt, and so may be refused.
type Column = (String, [String; 3]);

/// A way to write a quantity: words for its name, words for its unit, and what one of that unit is.
struct Quantity {
    values: [f64; 3],
    names: &'static [(&'static str, f64)],
    units: &'static [(&'static str, f64)],
}

const DELAY: Quantity = Quantity {
    values: [12.5, 20.0, 4.0],
    names: &[
        ("delay", 1.0),
        ("latency", 1.0),
        ("avg latency", 1.0),
        ("latency p50", 1.0),
        ("one way delay", 1.0),
        ("link delay", 1.0),
        ("rtt", 0.5),
        ("round trip time", 0.5),
        ("ping mean", 0.5),
        ("?latency 2way", 0.5),
        ("?half rtt", 1.0),
        ("?fibre latency", 1.0),
        ("?wibble", 1.0),
    ],
    units: &[
        ("ms", 1.0),
        ("millis", 1.0),
        ("us", 1e-3),
        ("µs", 1e-3),
        ("microseconds", 1e-3),
        ("s", 1e3),
        ("ns", 1e-6),
        ("milli seconds", 1.0),
        ("micro s", 1e-3),
        ("?0.1 ms", 0.1),
    ],
};
const RATE: Quantity = Quantity {
    values: [1000.0, 200.0, 80.0],
    names: &[
        ("rate", 1.0),
        ("bandwidth", 1.0),
        ("link capacity", 1.0),
        ("speed", 1.0),
        ("bit rate", 1.0),
        ("bw", 1.0),
    ],
    units: &[
        ("Mbps", 1.0),
        ("Mb/s", 1.0),
        ("Gbit/s", 1e3),
        ("kbps", 1e-3),
        ("MBps", 8.0),
        ("MB/s", 8.0),
        ("kB/s", 8e-3),
        ("KBytes/sec", 8e-3),
        ("GB per sec", 8e3),
        ("KiB/s", 8.192e-3),
        ("octets per second", 8e-6),
        ("k bit/s", 1e-3),
        ("mega bits per second", 1.0),
        ("?1e6 bps", 1.0),
        ("?10^3 bit/s", 1e-3),
        ("bytes per sec", 8e-6),
        ("megabits per second", 1.0),
        ("?mb s", 8.0),
        ("?furlongs", 7.0),
    ],
};
const LOSS: Quantity = Quantity {
    values: [0.005, 0.001, 0.0],
    names: &[("loss", 1.0), ("packet loss", 1.0), ("loss rate", 1.0), ("drop rate", 1.0), ("plr", 1.0)],
    units: &[("", 1.0), ("%", 0.01), ("pct", 0.01), ("per cent", 0.01), ("ppm", 1e-6), ("?bips", 1e-4)],
};
const ENDS: [[&str; 2]; 7] = [
    ["source", "target"],
    ["src", "dst"],
    ["from", "to"],
    ["node a", "node b"],
    ["router 1", "router 2"],
    ["origin city", "destination city"],
    ["src name", "dest name"],
];
const LINK_DECOYS: [&str; 21] = [
    "delay iqr ms",
    "burst rate Mbps",
    "loss correlation %",
    "src port",
    "dst port",
    "source type",
    "latency min",
    "latency max ms",
    "delay stddev ms",
    "rtt p99 ms",
    "queueing delay ms",
    "error rate",
    "bandwidth used Mbps",
    "traffic Mbps",
    "loss count",
    "utilization %",
    "cost",
    "link id",
    "src lat",
    "timeout ms",
    "translation",
];

const TIME_UNITS: &[(&str, f64)] = &[
    ("", 1.0),
    ("s", 1.0),
    ("ms", 1e-3),
    ("min", 60.0),
    ("minutes", 60.0),
    ("hrs", 3600.0),
    ("days", 86_400.0),
    ("?ticks", 0.01),
];
const START: Quantity = Quantity {
    values: [0.0, 10_800.0, 43_200.0],
    names: &[("start", 1.0), ("start time", 1.0), ("joined at", 1.0), ("session start", 1.0), ("login", 1.0)],
    units: TIME_UNITS,
};
const END: Quantity = Quantity {
    values: [21_600.0, 64_800.0, 97_200.0],
    names: &[("end", 1.0), ("stop time", 1.0), ("left", 1.0), ("session end", 1.0), ("logout", 1.0)],
    units: TIME_UNITS,
};
const LENGTH: Quantity = Quantity {
    values: [21_600.0, 54_000.0, 54_000.0],
    names: &[("duration", 1.0), ("session length", 1.0), ("uptime", 1.0)],
    units: TIME_UNITS,
};
const HOSTS: [&str; 6] = ["host", "node id", "peer name", "hostname", "machine", "client"];
const SESSION_DECOYS: [&str; 10] = [
    "node type",
    "bytes up",
    "bytes down",
    "session id",
    "end reason",
    "peer count",
    "host port",
    "up kbps",
    "rtt ms",
    "startup",
];

#[derive(Clone, Debug)]
struct Style {
    picks: Vec<Index>,
    decoys: Vec<Index>,
    order: Vec<u32>,
    spelling: usize,
    delimiter: char,
}

fn styles() -> impl Strategy<Value = Style> {
    let indices = |count| prop::collection::vec(any::<Index>(), count);
    let delimiters = prop::sample::select(&[',', ';', '\t', '|'][..]);
    (indices(8..9), indices(0..4), prop::collection::vec(any::<u32>(), 10), 0..4_usize, delimiters).prop_map(
        |(picks, decoys, order, spelling, delimiter)| Style { picks, decoys, order, spelling, delimiter },
    )
}

impl Style {
    fn header(&self, name: &str, unit: &str) -> String {
        let mark = if name.starts_with('?') || unit.starts_with('?') { "?" } else { "" };
        let [name, unit] = [name, unit].map(|words| words.trim_start_matches('?'));
        let capital = |word: &str| {
            word.chars()
                .take(1)
                .map(|c| c.to_ascii_uppercase())
                .chain(word.chars().skip(1))
                .collect::<String>()
        };
        let text = match (self.spelling, unit) {
            (0, _) => format!("{name} {unit}").trim().replace(' ', "_"),
            (1, "") => capital(name),
            (1, _) => format!("{} ({unit})", capital(name)),
            (2, "") => name.to_uppercase(),
            (2, _) => format!("{} [{unit}]", name.to_uppercase()),
            _ => format!("{} {unit}", name.split(' ').map(capital).collect::<String>()),
        };
        format!("{mark}{}", text.trim())
    }

    fn names(&self, header: &str, values: [&str; 3]) -> Column {
        (self.header(header, ""), values.map(str::to_owned))
    }

    fn amounts(&self, quantity: &Quantity, pick: usize) -> Column {
        let &(name, factor) = self.picks[pick].get(quantity.names);
        let &(unit, size) = self.picks[pick + 1].get(quantity.units);
        let number = |value: f64| ((value / factor / size * 1e12).round() / 1e12).to_string();
        let mark = if self.delimiter == ';' { "," } else { "." };
        (self.header(name, unit), quantity.values.map(|value| number(value).replace('.', mark)))
    }

    /// The text, and the headers that a refusal may name.
    fn write(&self, mut columns: Vec<Column>, decoys: &[&str]) -> (String, Vec<String>) {
        let mut chosen: Vec<_> = self.decoys.iter().map(|pick| *pick.get(decoys)).collect();
        chosen.dedup();
        columns.extend(chosen.into_iter().map(|decoy| self.names(decoy, ["3", "1", "2"])));
        let mut columns: Vec<_> = self.order.iter().zip(columns).collect();
        columns.sort();
        let row = |cell: &dyn Fn(&Column) -> &str| {
            columns
                .iter()
                .map(|(_, column)| cell(column))
                .collect::<Vec<_>>()
                .join(&self.delimiter.to_string())
                + "\n"
        };
        let mut text = row(&|column| column.0.trim_start_matches('?'));
        text.extend((0..3).map(|index| row(&|column| &column.1[index])));
        (
            text,
            columns.iter().filter_map(|(_, column)| column.0.strip_prefix('?')).map(str::to_owned).collect(),
        )
    }
}

fn check(text: &str, reading: Result<Vec<String>, Problem>, clean: &[&str], causes: &[String]) {
    match reading {
        Ok(reading) => assert_eq!(reading, clean, "in\n{text}"),
        Err(problem) => {
            let problem = problem.to_string();
            assert!(
                causes.iter().any(|cause| problem.contains(&format!("`{cause}`"))),
                "{problem} in\n{text}"
            );
        }
    }
}

fn links(text: &str) -> Result<Vec<String>, Problem> {
    let topology = import::parse(&Source::inline("file", text), None, &import::Hints::default())?;
    let links = topology.links.iter().map(|link| {
        let [a, b] = link.ends.map(|end| &topology.routers[end.index()].name);
        let [pipe, _] = link.own_settings().0;
        let shown = |setting: Option<String>| setting.unwrap_or_default();
        let delay = pipe.delay.map(|delay| format!("{:?}", delay.low));
        let loss = pipe.loss.map(|loss| loss.to_string());
        format!(
            "{a} {b} {} {} {}",
            shown(delay),
            shown(pipe.rate.map(|rate| rate.at(0.0).to_string())),
            shown(loss)
        )
    });
    Ok(links.collect())
}

fn sessions(text: &str) -> Result<Vec<String>, Problem> {
    let (_, trace) = churn::Format::parse(&Source::inline("file", text), None, &churn::Hints::default())?;
    let all = trace.hosts.iter().flat_map(|host| {
        host.sessions.iter().map(|session| format!("{} {:.3} {:.3}", host.name, session.up, session.down))
    });
    Ok(all.collect())
}

const LINKS: [&str; 3] = [
    "Oslo Bergen 12.5ms 1 Gbit/s 0.5%",
    "Bergen Tromso 20ms 200 Mbit/s 0.1%",
    "Tromso Bodo 4ms 80 Mbit/s 0%",
];
const SESSIONS: [&str; 3] =
    ["alder 0.000 21600.000", "alder 43200.000 97200.000", "birch 10800.000 64800.000"];

proptest! {
    #![proptest_config(ProptestConfig {
        cases: std::env::var("FUZZ_CASES").map_or(400, |cases| cases.parse().unwrap()),
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        max_shrink_iters: 100,
        ..Default::default()
    })]

    #[test]
    fn links_read_the_same_under_any_header(style in styles()) {
        let [source, target] = style.picks[6].get(&ENDS);
        let mut columns = vec![
            style.names(source, ["Oslo", "Bergen", "Tromso"]),
            style.names(target, ["Bergen", "Tromso", "Bodo"]),
        ];
        columns.extend([style.amounts(&DELAY, 0), style.amounts(&RATE, 2), style.amounts(&LOSS, 4)]);
        let (text, causes) = style.write(columns, &LINK_DECOYS);
        check(&text, links(&text), &LINKS, &causes);
    }

    #[test]
    fn sessions_read_the_same_under_any_header(style in styles()) {
        let host = style.names(HOSTS[style.picks[4].index(HOSTS.len())], ["alder", "birch", "alder"]);
        let times = [style.amounts(&START, 0), style.amounts(style.picks[5].get(&[END, LENGTH]), 2)];
        // Seconds go without saying only if the other column is in seconds too.
        let bare = [1, 3].map(|pick| style.picks[pick].get(TIME_UNITS).0.is_empty());
        let doubted = times
            .iter()
            .zip(bare)
            .filter(|(_, is_bare)| *is_bare && bare != [true; 2])
            .map(|(column, _)| column.0.clone());
        let (text, mut causes) = style.write([&[host], &times[..]].concat(), &SESSION_DECOYS);
        causes.extend(doubted);
        check(&text, sessions(&text), &SESSIONS, &causes);
    }
}

#[test]
fn a_table_of_links_has_the_shape_that_its_values_show() {
    let tables: [(&str, &[&str]); 10] = [
        ("1,2,10\n2,3,5\n3,4,7\n4,1,2\n", &["1 2 10ms  ", "2 3 5ms  ", "3 4 7ms  ", "4 1 2ms  "]),
        ("1 2 10\n2 3 5\n3 4 7\n", &["1 2 10ms  ", "2 3 5ms  ", "3 4 7ms  "]),
        ("node1,node2\nnode2,node3\n", &["node1 node2   ", "node2 node3   "]),
        ("source,target,delay_ms,rate_mbps\na,b,1,10\nTotal,,2,20\n", &["a b 1ms 10 Mbit/s "]),
        ("source,target,delay_ms,speed_mbps\nNA,EU,40,10\n", &["NA EU 40ms 10 Mbit/s "]),
        ("source,target,delay,rate\n,,µs,Gbit/s\na,b,1,10\n", &["a b 1µs 10 Gbit/s "]),
        ("source,target,delay,unit\na,b,1,us\nb,c,1,s\n", &["a b 1µs  ", "b c 1s  "]),
        ("# from to rtt (us)\na b 8\nb a 8\n", &["a b 4µs  "]),
        ("src_id,src_name,dst_name,dst_id,delay_ms\n1,a,b,2,5\n2,b,c,3,6\n", &["1 2 5ms  ", "2 3 6ms  "]),
        ("Delays (us)\n,x,y\nx,0,8\ny,8,0\n", &["x y 4µs  "]),
    ];
    for (text, clean) in tables {
        check(text, links(text), clean, &[]);
    }
}

#[test]
fn a_squares_caption_gives_its_unit_and_says_whether_it_is_one_way() {
    // With how many guesses it takes.
    let captions = [
        ("One-way delay (us)", 20, 0),
        ("owd_ms", 20_000, 0),
        ("RTT: microseconds", 10, 0),
        ("Latency over one week (us)", 10, 1),
        ("Half the round trip", 10_000, 2),
    ];
    for (caption, micros, guesses) in captions {
        for head in [format!("{caption}\n"), caption.to_owned()] {
            let text = format!("{head},A,B,C\nA,0,20,40\nB,20,0,30\nC,40,30,0\n");
            let read =
                import::parse(&Source::inline("file", &text), None, &import::Hints::default()).unwrap();
            let delay = read.links[0].own_settings().0[0].delay.unwrap().low.as_micros();
            assert_eq!((delay, read.origin.unwrap().guesses(false).count()), (micros, guesses), "{text}");
        }
    }
}

#[test]
fn coordinates_give_a_length_and_no_delay() {
    let text = "source,target,src_lat,src_lon,dst_lat,dst_lon\na,b,59.9,10,60.9,10\n";
    let link =
        &import::parse(&Source::inline("file", text), None, &import::Hints::default()).unwrap().links[0];
    // A degree of latitude is 111.195 km.
    assert_eq!((link.own_settings().0[0].delay, link.length.as_micros()), (None, 555));
}

#[test]
fn what_is_in_doubt_is_refused_with_its_cause() {
    let of_links = [
        ("source,target,delay_ms,latency_ms\na,b,1,2\n", "`delay_ms` or in `latency_ms`"),
        ("source,target,latency_min,latency_max\na,b,1,2\n", "`latency_min` or in `latency_max`"),
        ("source,target,latency_min\na,b,1\n", "not a likely unit"),
        ("source,target,delay (x10 ms)\na,b,1\n", "may scale"),
        ("source,target,loss\na,b,2\n", "over 100%"),
        ("source,target,rate_mbps\na,b,1000000000\n", "over 100 Tbit/s"),
        ("source,target,rate_mbps\na,b,1,000\n", "4 cells"),
        ("1,2,10,100\n2,3,5,100\n3,4,7,100\n4,1,2,100\n", "diagonal"),
    ];
    let of_sessions = [
        ("host,start,end\na,45355.25,45355.5\n", "dates in days"),
        ("host,start,end\na,20240304,20240305\n", "look like dates"),
        ("host,start,end,state\na,0,5,up\na,5,9,down\n", "absences"),
        ("host,seen,start,end\na,2024-03-04,06:00:00,07:00:00\n", "`seen` could be their date"),
        ("host,peer,start,end\na,b,0,5\na,c,6,9\n", "`host` or in `peer`"),
    ];
    let refusals = of_links.map(|(text, cause)| (links(text), cause)).into_iter();
    for (reading, cause) in refusals.chain(of_sessions.map(|(text, cause)| (sessions(text), cause))) {
        let problem = reading.expect_err(cause).to_string();
        assert!(problem.contains(cause), "{problem}");
    }
}

#[test]
fn a_time_of_day_goes_with_its_date() {
    let tables = [
        "date,host,start,end\n2024-03-04,a,11:00 PM,1:00 AM\n",
        "host,StartDate,StartTime,duration_h\na,2024/03/04,23:00,2\n",
        "date,time,host,event\n2024-03-04,23:00:00,a,up\n2024-03-05,01:00:00,a,down\n",
        "host,start date,start time,end date,end time\na,45355,0.9583333333,45356,0.0416666667\n",
    ];
    for text in tables {
        check(text, sessions(text), &["a 0.000 7200.000"], &[]);
    }
}
