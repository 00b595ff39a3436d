use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::RngSeed;

use testbed_input::Problem;

use super::*;
use crate::link::PipeSettings;

/// A line of three routers, 2 ms and then 5 ms apart, in every format.
const LINES: [(&str, &str); 12] = [
    ("inet", "3 2\n0 0 0\n1 1 1\n2 2 2\n0 1 600\n1 2 1500\n"),
    (
        "gtitm",
        "GRAPH (#nodes #edges id):\n3 4 x\n\nVERTICES (index name u v):\n0 T:0.0 1 1\n1 S:0.0/0.0 2 2\n2 \
         S:0.0/0.1 3 3\n\nEDGES (from to length):\n0 1 2 1\n1 2 5 1\n",
    ),
    (
        "brite",
        "Topology: ( 3 Nodes, 2 Edges )\nModel (1 - RTWaxman): 3\n\nNodes: ( 3 )\n7 0 0 1 1 -1 RT\n8 1 1 2 2 \
         -1 RT\n9 2 2 1 1 -1 RT\n\nEdges: ( 2 )\n0 7 8 9.0 2.0 10 -1 -1 E U\n1 8 9 1500 -1 10 -1 -1 E \
         U\n",
    ),
    ("rocketfuel", "A,+X1 B,+X2 2\nB,+X2 A,+X1 2\nB,+X2 C,+X3 5\n"),
    (
        "modelnet",
        r#"<topology><vertices><vertex int_idx="0"/><vertex int_idx="1"/><vertex int_idx="2" role="virtnode"/></vertices>
        <edges><edge int_src="0" int_dst="1" specs="s"/><edge int_src="1" int_dst="2" specs="s" int_delayms="5"/></edges><specs><s int_delayms="2" dbl_kbps="64"/></specs></topology>"#,
    ),
    (
        "modelnet",
        r#"<model><specs><s int_delayms="2"/></specs><emulators><emul><host><subnet><virtnode int_idx="0" int_vn="0"/></subnet></host></emul></emulators>
        <hops><hop int_src="0" int_dst="1" specs="s"/><hop int_src="1" int_dst="2" int_delayms="5"/></hops></model>"#,
    ),
    (
        "graphml",
        r#"<?xml version="1.0"?><graphml><key id="k" for="edge" attr.name="delay_ms"><default>5</default></key><graph edgedefault="undirected">
        <node id="a"/><node id="b&amp;"/><node id="c"/><edge source="a" target="b&amp;"><data key="k">2</data></edge><edge source="b&amp;" target="c"/></graph></graphml>"#,
    ),
    (
        "gml",
        "Creator \"x\"\ngraph [ node [ id 0 label \"A ] # B\" ] node [ id 1 ] node [ id 2 ]\n# a \
         comment\nedge [ source 0 target 1 latency \"2000 us\" ] edge [ source 1 target 2 latency \"5 \
         ms\" ] ]",
    ),
    ("edges", "Our links\n\nSource;Target;Delay (ms);Rate (Mbps)\na;b;2,0;10\nb;c;5;\n"),
    ("edges", "a,b,2ms\nb,c,5ms\n"),
    ("matrix", r#"{"data": {"a": {"b": 4}, "b": {"c": 10, "a": 4}, "c": {}}}"#),
    ("matrix", "from,to,min,avg\na,b,1,4\nb,c,1,10\n"),
];

fn read(text: &str) -> Result<Topology> {
    parse(&Source::inline("file", text), None, &Hints::default())
}

/// Each link's ends and its delay each way, in milliseconds.
fn delays(topology: &Topology) -> Vec<([u32; 2], [f64; 2])> {
    let delay = |link: &crate::topology::Link, way: &PipeSettings| {
        way.delay.map_or(link.length, |delay| delay.low).as_secs_f64() * 1e3
    };
    topology
        .links
        .iter()
        .map(|link| {
            (link.ends.map(|end| end.0), link.own_settings().0.each_ref().map(|way| delay(link, way)))
        })
        .collect()
}

#[test]
fn a_title_does_not_turn_a_few_relationships_into_a_table() {
    let problem = read("AS relationships\n64496|64497|-1\n64497|64498|0\n").unwrap_err();
    assert!(problem.in_full().contains("start a title with #"), "{}", problem.in_full());
}

#[test]
fn every_format_is_told_by_its_content() {
    for (format, text) in LINES {
        let topology = read(text).unwrap_or_else(|problem| panic!("{problem} in {text}"));
        assert_eq!((topology.origin.as_ref().unwrap().format, topology.routers.len()), (format, 3), "{text}");
        let mut found = delays(&topology);
        // A matrix has its missing pair filled in.
        found.retain(|link| *link != ([0, 2], [7.0; 2]) || format != "matrix");
        assert_eq!(found, [([0, 1], [2.0; 2]), ([1, 2], [5.0; 2])], "{text}");
    }
}

#[test]
fn a_square_matrix_may_have_headers_or_not() {
    let squares = [
        "0 4 60\n4 0 10\n80 10 0\n",
        "x,y,z\n0,4,60\n4,0,10\n80,10,0\n",
        "x\t0\t4\t60\ny\t4\t0\t10\nz\t80\t10\t0\n",
        "Round trips\n\n;x;y;z\nx;;4,0;60\ny;NA;0;10\nz;80;10;-\n",
        ",1,2,3\n1,0,4,60\n2,4,0,10\n3,80,10,0\n",
        "Site,A,B,C\na,0,4,60\nb,4,0,10\nc,80,-1,0\n",
    ];
    for text in squares {
        let topology = read(text).unwrap_or_else(|problem| panic!("{problem} in {text}"));
        assert_eq!(
            delays(&topology),
            [([0, 1], [2.0; 2]), ([0, 2], [30.0, 40.0]), ([1, 2], [5.0; 2])],
            "{text}"
        );
    }
}

#[test]
fn what_a_file_leaves_open_is_settled_aloud() {
    let topology = read("graph [ node [ id 0 label \"X\" Longitude 0 Latitude 0 ] node [ id 1 label \"X\" ] node [ id 2 label \"Y\" Longitude 2 Latitude 0 ] node [ id 3 ]
        edge [ source 0 target 1 ] edge [ source 1 target 0 ] edge [ source 1 target 2 ] edge [ source 2 target 2 ] ]").unwrap();
    assert_eq!(topology.routers.iter().map(|router| &*router.name).collect::<Vec<_>>(), ["0", "1", "Y", "3"]);
    let notes = topology.origin.unwrap().describe(false).collect::<Vec<_>>().join("\n");
    for phrase in [
        "1 parallel edge kept",
        "1 loop dropped",
        "2 parts",
        "1 router without coordinates",
        "3 links without a delay",
    ] {
        assert!(notes.contains(phrase), "{notes}");
    }
}

#[test]
fn bombs_and_files_cut_short_are_refused() {
    let entities =
        r#"<!DOCTYPE x [<!ENTITY a "aaaa"><!ENTITY b "&a;&a;&a;">]><graphml>&b;</graphml>"#.to_owned();
    let deep = [
        format!("<graphml>{}", "<a>".repeat(100_000)),
        format!("graph [{}", " a [".repeat(100_000)),
        "{\"a\":".repeat(100_000),
    ];
    let cut =
        [0, 1, 2, 4, 6, 7, 10].map(|index| LINES[index].1).map(|text| text[..text.len() - 12].to_owned());
    for text in std::iter::once(entities).chain(deep).chain(cut) {
        assert!(read(&text).is_err(), "{}", &text[..text.len().min(200)]);
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: std::env::var("FUZZ_CASES").map_or(5000, |cases| cases.parse().unwrap()),
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Default::default()
    })]

    #[test]
    fn no_damage_makes_a_reader_panic(
        sample: Index,
        format in prop::option::of(prop::sample::select(Format::choices())),
        edits in prop::collection::vec(
            (
                any::<Index>(),
                0..6_usize,
                r#"|[-\[\]<>"'/,;\n\t #.&é]|-?[0-9]{1,2}|1e308|NaN|inf|99999999999999999999"#,
            ),
            1..5,
        ),
    ) {
        let samples =
            [sample.get(&LINES).1, "a,1,2\n,x,y\nx,0,1\n", "h 2 0 1 2 3\n", "time,host,event\n1,a,up\n"];
        let mut text: Vec<_> = samples[edits[0].1.saturating_sub(2)].chars().collect();
        for (place, length, insert) in edits {
            let place = place.index(text.len() + 1);
            text.splice(place..text.len().min(place + length), insert.chars());
        }
        let source = Source::inline("file", &text.into_iter().collect::<String>());
        let shown = |problem: Problem| render(&problem);
        parse(&source, format.map(|format| format.1), &Hints::default()).err().into_iter().for_each(shown);
        crate::churn::Format::parse(&source, None, &Default::default()).err().into_iter().for_each(shown);
    }
}

/// An error must be fit to print, which takes its place apart.
fn render(problem: &Problem) {
    let mut text = String::new();
    miette::GraphicalReportHandler::new().render_report(&mut text, problem).unwrap();
}
