//! What a run and a study write for people and for CI.

use std::fs;
use std::path::Path;
use std::process::Command;

use nix::sys::signal::Signal;
use serde_json::Value;

use crate::support::{Lab, Said, is_installed, signal, skip_without};

/// Markup for HTML, XML and Markdown, a call to the network, and a formula.
const HOSTILE: &str = "=1+1 </title><img src=http://127.0.0.1:9/x onerror=console.error(1)> ]]> [a](b) | *c*";

fn hostile_scenario() -> String {
    format!(
        r#"
name: '{HOSTILE}'
params: {{ label: '{HOSTILE}' }}
network: {{ routers: ['{HOSTILE}'] }}
nodes:
  source: {{ run: [echo, '{{"event":"publish","id":"{HOSTILE}","bytes":1}}'] }}
  teller: {{ run: [echo, '{{"event":"metric","name":"{HOSTILE}","value":1}}'] }}
  failing: {{ start: 500ms, run: "echo '$label'; exit 1" }}
stop: {{ after: 20s }}"#
    )
}

/// The page as Chromium has it once its scripts have run. It fails on any message to the console and
/// any request for another file.
fn browse(lab: &Lab, page: &Path) -> String {
    let log = lab.path("requests.json");
    let mut command = Command::new("unshare");
    // The browser gets a network of its own with nothing in it.
    command.args(["--map-root-user", "--net", "chromium", "--headless", "--no-sandbox", "--disable-gpu"]);
    command.args(["--disable-background-networking", "--disable-component-update", "--no-first-run"]);
    command.args(["--enable-logging=stderr", "--dump-dom"]).arg(format!("--log-net-log={}", log.display()));
    command
        .arg(format!("--user-data-dir={}", lab.path("browser").display()))
        .arg(page)
        .env("HOME", lab.path(""));
    let said = Said::from(command.output().unwrap());
    // On a busy host, the browser's own pages have things to say too.
    let is_complaint = |line: &str| line.contains(":CONSOLE") && !line.contains("source: chrome://");
    assert!(!said.expect(0, &["</html>"]).err.lines().any(is_complaint), "{}", said.err);
    let requests: Value = serde_json::from_slice(&fs::read(log).unwrap()).unwrap();
    // What the browser asks for on its own account has no initiator.
    let is_the_pages =
        |event: &&Value| event["params"]["initiator"].as_str().is_some_and(|from| from != "not an origin");
    assert_eq!(requests["events"].as_array().unwrap().iter().find(is_the_pages), None);
    said.out
}

/// Checks every file for people and for CI in `folder`.
fn assert_text_stays_text(folder: &Path, tables: &[&str]) {
    let read = |name: &str| fs::read_to_string(folder.join(name)).unwrap();
    for name in ["report.html", "junit.xml", "summary.md"] {
        let text = read(name);
        assert!(text.contains("onerror") && !text.replace("\\<", "").contains("<img"), "{name}:\n{text}");
    }
    let mut xml = Command::new("python3");
    xml.args(["-c", "import sys, xml.dom.minidom as xml; xml.parse(sys.argv[1])"])
        .arg(folder.join("junit.xml"));
    Said::from(xml.output().unwrap()).expect(0, &[]);
    for name in tables {
        let text = read(name);
        let rows = csv::ReaderBuilder::new().has_headers(false).from_reader(text.as_bytes()).into_records();
        let cells: Vec<_> =
            rows.flat_map(|row| row.unwrap().iter().map(str::to_owned).collect::<Vec<_>>()).collect();
        assert!(cells.iter().any(|cell| cell.contains("=1+1")), "{name}");
        assert!(cells.iter().all(|cell| !cell.starts_with('=')), "{name}");
    }
}

fn hostile_study(lab: &Lab) {
    lab.write(
        "one.yaml",
        "params: { label: x }\nengine: sim\nnodes: { a: { count: 3, run: testbed-node crew \
        --publish 9kB --sources a } }\nstop: { after: 20s }",
    );
    let experiment = format!("{{ scenario: one.yaml, matrix: {{ label: [plain, '{HOSTILE}'] }} }}");
    let claim = format!("{{ name: '{HOSTILE}', that: 'e[label=plain].coverage < 1%' }}");
    lab.write(
        "study.yaml",
        format!("name: '{HOSTILE}'\nexperiments: {{ e: {experiment} }}\nclaims: [{claim}]"),
    );
    lab.testbed(&["sweep", "study.yaml", "--out", "study"]).expect(1, &[]);
}

#[test]
fn users_text_stays_text() {
    let lab = Lab::new();
    let run = lab.up(&hostile_scenario(), &[]);
    run.said.expect(1, &["failing"]);
    assert_text_stays_text(&run.folder, &["links.csv", "nodes.csv"]);
    hostile_study(&lab);
    assert_text_stays_text(&lab.path("study"), &["cells.csv", "runs.csv"]);
}

#[test]
fn the_reports_open_in_a_browser_with_no_error_and_no_request() {
    if !is_installed("chromium") {
        skip_without!("chromium");
    }
    let lab = Lab::alone();
    let ordinary = lab.up("partition", &["--engine", "sim"]);
    let hostile = lab.up(&hostile_scenario(), &[]);
    hostile_study(&lab);
    assert!(browse(&lab, &ordinary.folder.join("report.html")).matches("<svg").count() >= 4);
    assert!(browse(&lab, &hostile.folder.join("report.html")).contains("&lt;img"));
    assert!(browse(&lab, &lab.path("study/report.html")).contains("<svg"));

    // The check itself must be able to fail.
    for bad in ["<img src=http://127.0.0.1:8099/x>", "<script>nonsense()</script>"] {
        let page = lab.write("bad.html", bad);
        assert!(std::panic::catch_unwind(|| browse(&lab, &page)).is_err(), "{bad}");
    }
}

/// Uses the page as a person would, and leaves what it saw as JSON in the title.
const USE_THE_PAGE: &str = r#"<script>
const one = query => document.querySelector(query), seen = {};
const names = () => [...document.querySelectorAll('#nodes tbody tr:not([hidden])')].map(row => row.cells[0].textContent);
const click = name => [...document.querySelectorAll('th button')].find(button => button.textContent == name).click();
const set = (query, value) => Object.assign(one(query), { value }).dispatchEvent(new Event('input'));
click('Completion'); seen.slowest = names()[0];
click('Completion'); seen.fastest = names()[0];
set('#nodes input', 'medium'); click('Node'); seen.filtered = names();
seen.reached = [0, 800, 1000].map(value => {
  set('#map input', value);
  return document.querySelectorAll('#map .view:not([hidden]) .dots [fill$=d55e00]').length;
});
document.title = JSON.stringify(seen);
</script>"#;

#[test]
fn the_table_of_nodes_sorts_and_filters_and_the_slider_shows_an_item_spreading() {
    if !is_installed("chromium") {
        skip_without!("chromium");
    }
    let lab = Lab::new();
    let run = lab.up("hetero60", &["--engine", "sim", "--set", "content=20KiB"]).passed();
    let page = browse(&lab, &lab.write("used.html", run.read("report.html") + USE_THE_PAGE));
    let title = page.split_once("<title>").unwrap().1.split_once("</title>").unwrap().0;
    let seen: Value = serde_json::from_str(title).unwrap();

    let mut times: Vec<_> = run
        .table("nodes.csv")
        .into_iter()
        .filter_map(|node| Some((node["completion_s"].parse::<f64>().ok()?, node["name"].clone())))
        .collect();
    times.sort_by(|a, b| a.0.total_cmp(&b.0));
    assert_eq!([&seen["fastest"], &seen["slowest"]], [&times[0].1, &times[59].1]);
    assert_eq!(seen["filtered"], Value::from_iter((1..=11).map(|n| format!("medium-{n}"))));
    let part = times.iter().filter(|(time, _)| *time <= times[59].0 * 0.8).count();
    assert_eq!(seen["reached"], serde_json::json!([0, part, 60]));
}

/// Presses every button that saves something, and leaves the files' names and contents as JSON in the title.
const SAVE_EVERYTHING: &str = r#"<script>
const saved = [];
window.Blob = function ([content]) { this.content = content; };
URL.createObjectURL = blob => `data:,${encodeURIComponent(blob.content)}`;
HTMLAnchorElement.prototype.click = function () { saved.push([this.download, this.href.slice(6)]); };
document.querySelectorAll('figure button').forEach(button => button.click());
const describe = ([name, content]) => {
  const text = decodeURIComponent(content);
  if (name.endsWith('.csv')) return `${name} ${text.split('\n')[0]}`;
  const svg = new DOMParser().parseFromString(text, 'image/svg+xml').documentElement;
  return `${name} ${svg.getAttribute('width')} of ${svg.viewBox.baseVal.width}`;
};
document.title = JSON.stringify(saved.map(describe));
</script>"#;

#[test]
fn every_picture_saves_as_svg_for_one_column_and_as_csv() {
    if !is_installed("chromium") {
        skip_without!("chromium");
    }
    let lab = Lab::new();
    let scenario = "
network: { generate: { model: world } }
nodes:
  peers: { count: 4, run: testbed-node crew }
  source: { after: [peers], run: testbed-node crew --publish 9kB }
  absent: { count: 3, run: testbed-node crew, churn: { model: flash, at: 1h, over: 1s } }
stop: { after: 20s }";
    let report = lab.up(scenario, &["--engine", "sim"]).passed().read("report.html");
    assert!(report.contains("Never online: 3 nodes") && report.matches("absent-2").count() == 1);

    let page = browse(&lab, &lab.write("used.html", report + SAVE_EVERYTHING));
    for file in [
        "What-happened.svg 3.33in of 360",
        "What-happened.svg 7in of 960",
        "What-happened.csv Node,State,From (s),To (s)",
        "Completion-by-group.svg 3.33in of 400",
        "Completion-by-group.csv Series,Time to complete (s),Cumulative share (%)",
        "The-network.svg 3.33in of 720",
        "The-network.csv Router,",
    ] {
        assert!(page.contains(file), "{file}");
    }
}

#[test]
fn report_rebuilds_a_run_even_after_sigkill() {
    let lab = Lab::new();
    let whole = lab.up("hetero60", &["--engine", "sim"]).passed();
    let files = ["summary.json", "report.html", "junit.xml", "nodes.csv", "links.csv"];
    let before = files.map(|name| whole.read(name));
    for name in files[..3].iter() {
        fs::remove_file(whole.folder.join(name)).unwrap();
    }
    lab.testbed(&["report", whole.folder.to_str().unwrap()]).expect(0, &[]);
    assert!(before == files.map(|name| whole.read(name)));

    let scenario = "nodes: { quick: { run: 'true', complete: exit }, slow: { run: sleep 99, complete: exit } \
        }\nstop: { after: 60s }";
    let running = lab.start(scenario, &[]);
    running.wait_for("complete", 1);
    signal(running.child(), Signal::SIGKILL);
    let cut = running.finish();
    let summary = lab.testbed(&["report", cut.folder.to_str().unwrap(), "--json"]).json();
    assert_eq!((summary["coverage"].as_f64(), summary["passed"].as_bool()), (Some(0.5), Some(false)));
    assert!(cut.read("report.html").contains("50%"));
}

#[test]
fn github_gets_the_summary() {
    let lab = Lab::new();
    lab.write("tiny.yaml", "nodes: { a: { run: 'true', complete: exit } }\nstop: { when: complete }");
    let file = lab.write("step.md", "earlier\n");
    let output = lab.command(&["up", "tiny.yaml"]).env("GITHUB_STEP_SUMMARY", &file).output().unwrap();
    Said::from(output).expect(0, &[]);
    let text = fs::read_to_string(file).unwrap();
    assert!(text.starts_with("earlier\n") && text.contains("tiny") && text.contains("100%"), "{text}");
}
