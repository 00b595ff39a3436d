//! The virtual clock beside Shadow: the same programs on the same star, with 20 ms between any two nodes.

use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::Instant;

use serde_json::{Map, Value, json};

use crate::tools::{Tool, succeeds};
use crate::{compare, is_wanted, processor_seconds};

const PROGRAMS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/benches/peers/programs");
const BUILT: &str = env!("CARGO_TARGET_TMPDIR");
const NODE: &str = env!("CARGO_BIN_EXE_testbed-node");
const FAST: u32 = 100_000;

/// Node `N` is called `nN`.
struct Work {
    /// The rate of each node's link in kbit/s, and its command.
    nodes: Vec<(u32, String)>,
    seconds: u32,
    /// A run counts only if every node has printed one of these.
    marks: &'static [&'static str],
}

impl Work {
    fn ring(count: usize, seconds: u32, command: impl Fn(usize, String) -> String) -> Self {
        let nodes = (0..count).map(|node| (FAST, command(node, format!("n{}", (node + 1) % count))));
        Self { nodes: nodes.collect(), seconds, marks: &["done"] }
    }

    /// The nodes take turns, evenly. `peers` is `ring` or `random`.
    fn chatter(peers: &str, period_us: usize, seconds: u32) -> Self {
        let count = seconds as usize * 1_000_000 / period_us;
        Self::ring(100, seconds + 2, |node, _| {
            format!("{BUILT}/load chatter {peers} {count} {period_us} {}", 1_000_000 + node * period_us / 100)
        })
    }

    fn transfer() -> Self {
        let commands = ["sink", "stream n0"].map(|role| (FAST, format!("{BUILT}/load {role} 100000000")));
        Self { nodes: commands.into(), seconds: 30, marks: &["done"] }
    }

    fn hetero60() -> Self {
        let groups =
            [(48, 200, ""), (11, 800, ""), (1, 3200, ""), (1, 200, " --publish 100KiB --warmup 10s")];
        let nodes = groups.map(|(count, rate, flags)| vec![(rate, format!("{NODE} crew{flags}")); count]);
        Self { nodes: nodes.concat(), seconds: 45, marks: &["deliver", "publish"] }
    }

    fn by_name(&self, each: impl Fn(usize, u32, &str) -> Value) -> Map<String, Value> {
        let nodes = self.nodes.iter().enumerate();
        nodes.map(|(node, (rate, command))| (format!("n{node}"), each(node, *rate, command))).collect()
    }

    fn is_done(&self, output_of: impl Fn(usize) -> Option<String>) -> bool {
        let has_mark = |output: String| self.marks.iter().any(|mark| output.contains(mark));
        (0..self.nodes.len()).all(|node| output_of(node).is_some_and(has_mark))
    }

    fn in_testbed(&self, tool: Tool) -> Option<bool> {
        let nodes = self.by_name(|_, rate, command| {
            json!({ "link": { "rate": format!("{rate}kbit"), "delay": "10ms" }, "run": command })
        });
        let stop = json!({ "after": format!("{}s", self.seconds) });
        let folder = tool.run_virtual(json!({ "nodes": nodes, "stop": stop }))?;
        Some(
            self.is_done(|node| fs::read_to_string(folder.path().join(format!("out/logs/n{node}.log"))).ok()),
        )
    }

    fn in_shadow(&self, flags: &[&str]) -> Option<bool> {
        let folder = tempfile::tempdir().ok()?;
        let peers = folder.path().join("peers");
        let address = |node| format!("11.0.0.{}", node + 1);
        let lines = (0..self.nodes.len()).map(|node| format!("n{node}\t{}\tn{node}\tall\n", address(node)));
        fs::write(&peers, lines.collect::<String>()).ok()?;
        let hosts = self.by_name(|node, rate, command| {
            let (path, arguments) = command.split_once(' ').unwrap_or_default();
            let rate = format!("{rate} Kbit");
            let environment =
                json!({ "TESTBED_INDEX": node.to_string(), "TESTBED_SEED": "1", "TESTBED_PEERS": peers });
            json!({
                "network_node_id": 0, "ip_addr": address(node), "bandwidth_up": rate, "bandwidth_down": rate,
                "processes": [{ "path": path, "args": arguments, "environment": environment }],
            })
        });
        let graph = "graph [\nnode [\nid 0\n]\nedge [\nsource 0\ntarget 0\nlatency \"20 ms\"\n]\n]";
        let configuration = json!({
            "general": { "stop_time": self.seconds },
            "network": { "graph": { "type": "gml", "inline": graph } },
            "hosts": hosts,
        });
        fs::write(folder.path().join("shadow.yaml"), configuration.to_string()).ok()?;
        // Its status also tells of programs that were still running at the end, which is as it should be.
        succeeds(Command::new("shadow").args(flags).arg("shadow.yaml").current_dir(folder.path()));
        Some(self.is_done(|node| standard_output(&folder.path().join(format!("shadow.data/hosts/n{node}")))))
    }

    fn time(&self, tool: Tool) -> Option<f64> {
        let began = Instant::now();
        let is_done = match tool {
            Tool::Shadow => self.in_shadow(&["--parallelism", "1"]),
            Tool::ShadowThreaded => self.in_shadow(&[]),
            _ => self.in_testbed(tool),
        };
        is_done?.then(|| began.elapsed().as_secs_f64())
    }
}

fn standard_output(host: &Path) -> Option<String> {
    let mut files = fs::read_dir(host).ok()?.flatten().map(|entry| entry.path());
    fs::read_to_string(files.find(|file| file.extension().is_some_and(|ending| ending == "stdout"))?).ok()
}

/// Says whether the program could be built.
fn build(compiler: &[&str], source: &str) -> bool {
    let program = Path::new(BUILT).join(source).with_extension("");
    succeeds(
        Command::new(compiler[0])
            .args(&compiler[1..])
            .arg("-o")
            .arg(program)
            .arg(source)
            .current_dir(PROGRAMS),
    )
}

fn beside_shadow() {
    let c = || build(&["cc", "-O2", "-Wall", "-Wextra", "-Werror"], "load.c");
    // Shadow runs only programs that are linked dynamically.
    let go = || build(&["go", "build", "-ldflags=-linkmode=external"], "web.go");
    let busy = |peers| Work::chatter(peers, 20_000, 30);
    let quiet = |peers| Work::chatter(peers, 10_000_000, 600);
    let works: [(&str, &dyn Fn() -> bool, Work); 7] = [
        ("100 nodes send 50 datagrams a second for 30 s, in a ring", &c, busy("ring")),
        ("100 nodes send 50 datagrams a second for 30 s, to random peers", &c, busy("random")),
        ("one transfer of 100 MB", &c, Work::transfer()),
        ("100 nodes send a datagram every 10 s for ten minutes, in a ring", &c, quiet("ring")),
        ("100 nodes send a datagram every 10 s for ten minutes, to random peers", &c, quiet("random")),
        ("hetero60's nodes", &|| true, Work::hetero60()),
        (
            "20 Go programs make 300 requests each",
            &go,
            Work::ring(20, 32, |_, peer| format!("{BUILT}/web {peer}")),
        ),
    ];
    let tools = [Tool::Testbed, Tool::Shared, Tool::Shadow, Tool::ShadowThreaded];
    for (name, build, work) in works {
        let name = format!("virtual clock: {name}");
        if is_wanted(&name) && !build() {
            println!("{name}\n  skipped: its program could not be compiled");
        } else {
            compare(&name, "s", &tools, |tool| work.time(tool));
        }
    }
}

fn seconds_for(tool: Tool, scenario: Value) -> Option<f64> {
    let began = Instant::now();
    tool.run_virtual(scenario).map(|_| began.elapsed().as_secs_f64())
}

/// topologies/pulp-day.yaml for an hour, in a version that every baseline reads.
fn hour_of_overnet() -> Value {
    let group = |count: u32, flags: &str| {
        let run = format!("testbed-node pulp --no-save --bootstrap observers --metrics-period 30m {flags}");
        json!({ "count": count, "link": { "rate": "100mbit", "delay": "10ms" }, "run": run })
    };
    let sources = group(2, "--publish 8kB --count 28 --interval 2m --warmup 100s --sources sources");
    let mut peers = group(300, "");
    peers["churn"] = json!({ "model": "overnet" });
    let nodes = json!({ "observers": group(10, ""), "sources": sources, "peers": peers });
    json!({ "version": 2, "nodes": nodes, "measure": ["observers"], "stop": { "after": "1h" } })
}

fn sleepers(version: u32, count: u32) -> Value {
    let nodes = json!({ "n": { "count": count, "run": ["sleep", "9"] } });
    json!({ "version": version, "nodes": nodes, "stop": { "after": "1s" } })
}

/// Compares 5,000 nodes with 1,000, in one round. Whatever watches the host's processes competes with such a
/// run, so its processor time is shown too.
fn growth(tool: Tool) {
    let name = format!("virtual clock: growth, with nodes that sleep for a second, for {tool:?}");
    if !is_wanted(&name) {
        return;
    }
    println!("{name} (s)");
    let times = [1000, 5000].map(|nodes| {
        let before = processor_seconds()?;
        let (wall, processor) = (seconds_for(tool, sleepers(3, nodes))?, processor_seconds()? - before);
        println!("  {nodes:8} nodes {wall:10.3} of wall time {processor:10.3} of processor time");
        Some((wall, processor))
    });
    match times {
        [Some(few), Some(many)] => {
            println!("  {:.1} and {:.1} times as long", many.0 / few.0, many.1 / few.1)
        }
        _ => println!("  failed"),
    }
}

pub fn measure_all() {
    beside_shadow();
    let builds = [Tool::Testbed, Tool::Shared, Tool::Baseline];
    compare("virtual clock: an hour of pulp-day", "s", &builds, |tool| seconds_for(tool, hour_of_overnet()));
    compare("virtual clock: 1,000 nodes up and down", "s", &builds, |tool| {
        seconds_for(tool, sleepers(2, 1000))
    });
    growth(Tool::Shared);
    growth(Tool::Testbed);
}
