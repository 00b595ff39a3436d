use super::*;

fn read(text: &str) -> Result<(Format, Trace)> {
    Format::parse(&Source::inline("trace", text), None, &Hints::default())
}

fn times(trace: &Trace) -> Vec<Vec<(f64, f64)>> {
    trace
        .hosts
        .iter()
        .map(|host| host.sessions.iter().map(|s| (s.up, s.down.min(trace.span))).collect())
        .collect()
}

#[test]
fn every_format_is_told_by_its_content_and_gives_the_same_sessions() {
    let forms = [
        (avt::FORMAT, "# two hosts\na 2 0 10 20.5 60\nb 1 5 30\n"),
        (avt::FORMAT, "7\t2\t0 10 20.5 60\n8\t1\t5 30\n"),
        (splay::FORMAT, "0 10 20.5 60\n5 30"),
        (
            fta::FORMAT,
            "0 0 a 1 x 1 1000000000 1000000010 NULL\n1 0 a 1 x 0 1000000010 1000000020.5 3\n2 0 a 1 x 1 \
             1000000020.5 1000000060 NULL\n0 0 b 1 y 1 1000000005 1000000030 NULL\n",
        ),
        (csv::FORMAT, "host,start,end\na,0,10\nb,5,30\na,20.5,60\n"),
        (csv::FORMAT, "a,0,10\nb,5,30\na,20.5,60\n"),
        (csv::FORMAT, "Sessions;;\n;;\nNode ID;Start (s);Duration (s)\na;0;10\nb;5;25\na;20,5;39,5\n"),
        (
            csv::FORMAT,
            "time_ms\tpeer\tevent\n0\ta\tJOIN\n5000\tb\tjoin\n10000\ta\tleave\n20500\ta\tup\n30000\tb\tdown\n60000\ta\tdown\n",
        ),
        (
            csv::FORMAT,
            "host,up,down\na,2024-01-01 \
             00:00:00,2024-01-01T00:00:10Z\nb,2024-01-01T01:00:05+01:00,2024-01-01 \
             00:00:30\na,2024-01-01 00:00:20.5,2024-01-01 00:01\n",
        ),
    ];
    for (format, text) in forms {
        let (found, trace) = read(text).unwrap_or_else(|problem| panic!("{problem}"));
        assert_eq!(found.name, format.name, "{text}");
        assert_eq!(times(&trace), [vec![(0.0, 10.0), (20.5, 60.0)], vec![(5.0, 30.0)]], "{text}");
        assert_eq!(trace.repairs, [""; 0]);
        for format in [avt::FORMAT, splay::FORMAT, csv::FORMAT] {
            assert_eq!(
                times(&read(&format.write(&trace, "a comment, of two parts").unwrap()).unwrap().1),
                times(&trace)
            );
        }
    }
}

#[test]
fn overnet_changes_fall_within_their_probe_interval() {
    let text = "r o u nd 5000\na x 1\nb x 0\nr o u nd 6200\na x 1\nb x 1\nr o u nd 7400\na x 0\nb x 1\n";
    let (format, trace) = read(text).unwrap();
    assert_eq!((format.name, trace.span), ("overnet", 2400.0));
    let [a, b] = [0, 1].map(|host| trace.hosts[host].sessions[0]);
    assert!(a.up == 0.0 && a.down > 1200.0 && a.down < 2400.0, "{a:?}");
    assert!(b.up > 0.0 && b.up < 1200.0 && b.down.is_infinite(), "{b:?}");
}

#[test]
fn invert_swaps_the_archives_event_types() {
    let text = "event_id a b c d e f g h\n0 0 a 1 x 0 10 20 NULL\n1 0 a 1 x 1 20 50 NULL\n";
    let (_, trace) =
        Format::parse(&Source::inline("trace", text), None, &Hints { invert: true, ..Hints::default() })
            .unwrap();
    assert_eq!(times(&trace), [[(10.0, 20.0)]]);
}

#[test]
fn disorder_and_overlap_are_repaired_aloud() {
    let (_, trace) = read("a 1 0 1\nb 3 50 60 0 20 10 30\n").unwrap();
    assert_eq!(times(&trace)[1], [(0.0, 30.0), (50.0, 60.0)]);
    assert_eq!(
        trace.repairs,
        [
            "1 sessions out of order were sorted (the first at trace:2:11)",
            "1 sessions that overlap were merged (the first at trace:2:16)"
        ]
    );
    let (_, trace) = read("time,host,event\n9,a,down\n1,a,up\n2,a,up\n").unwrap();
    assert_eq!((times(&trace), trace.repairs.len()), (vec![vec![(1.0, 9.0)]], 2));
}

#[test]
fn a_file_cut_short_is_refused_with_its_line() {
    let cuts = [
        "a 1 0 10\nb 1 5 30\nc 2 100 200 300",
        "a 1 0 10\nb 1 5 30\nc 1 100 2",
        "0 10\n5 30\n100 2",
        "0 0 a 1 x 1 10 20 NULL\n1 0 a 1 x 0 20 30 NULL\n2 0 a 1 x 1 30",
        "host,start,end\na,0,10\nb,5",
        "time,host,event\n0,a,up\n5,a,do",
    ];
    for text in cuts {
        let problem = read(text).map(|(_, trace)| trace).expect_err(text).to_string();
        assert!(problem.starts_with("trace:3:"), "{problem}");
    }
}
