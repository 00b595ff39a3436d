//! `testbed logs`.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, BufWriter, Write};

use testbed_host::Step;
use testbed_input::words::printable;
use testbed_input::{Problem, one_of};
use testbed_results::folder::Folder;
use testbed_results::follower::Follower;
use testbed_results::log::{Line, Logs as Merged};
use testbed_results::metrics::{Header, Ledger, NodeFacts};

use super::follow::Watch;
use super::which::RunChoice;
use crate::cli::{SUCCESS, Status};

#[derive(clap::Args)]
pub(in crate::cli) struct Logs {
    /// The nodes or groups whose output to print; several are merged by time,
    /// with the faults among them [default: all]
    nodes: Vec<String>,
    /// Keep printing until the run ends
    #[arg(long, short)]
    follow: bool,
    /// Begin with the last N lines
    #[arg(long, short = 'n', value_name = "N")]
    tail: Option<usize>,
    /// Put before each line its time in the run, in seconds
    #[arg(long, short)]
    timestamps: bool,
    #[command(flatten)]
    which: RunChoice,
}

impl Logs {
    pub fn run(self) -> Status {
        let mut watch = Watch::new(self.which.find()?);
        let mut events = Follower::default();
        events.catch_up(&watch.run.folder);
        let header = events.ledger.header.clone();
        let nodes = self.select(&header)?;
        let is_one =
            matches!((&nodes[..], &self.nodes[..]), ([node], [name]) if node.eq_ignore_ascii_case(name));
        let printed = if is_one && !self.timestamps && self.tail.is_none() {
            self.copy(nodes[0], &mut watch)
        } else {
            self.merge(Transcript::new(&nodes, !is_one, self.timestamps), &mut watch, &mut events)
        };
        match printed {
            Err(error) if error.downcast_ref().map(io::Error::kind) != Some(io::ErrorKind::BrokenPipe) => {
                Err(error)
            }
            _ => Ok(SUCCESS),
        }
    }

    fn select<'a>(&self, header: &'a Header) -> Result<Vec<&'a str>, Problem> {
        let names = || self.nodes.iter().flat_map(|names| names.split(','));
        let is_named = |name: &str, node: &NodeFacts| {
            name == "all" || node.name.eq_ignore_ascii_case(name) || header.groups[node.group].name == name
        };
        if let Some(unknown) = names().find(|name| !header.nodes.iter().any(|node| is_named(name, node))) {
            let known = header
                .groups
                .iter()
                .map(|group| &*group.name)
                .chain(header.nodes.iter().map(|node| &*node.name));
            return Err(
                Problem::new(format!("there is no node or group `{unknown}`")).help(one_of(unknown, known))
            );
        }
        let wanted = header
            .nodes
            .iter()
            .filter(|node| self.nodes.is_empty() || names().any(|name| is_named(name, node)));
        Ok(wanted.map(|node| &*node.name).collect())
    }

    /// Byte for byte, so that a prompt or a progress bar shows before its line has ended.
    fn copy(&self, node: &str, watch: &mut Watch) -> anyhow::Result<()> {
        let mut log = None;
        loop {
            let goes_on = self.follow && watch.goes_on()?;
            log = match log.map_or_else(|| File::open(watch.run.folder.log_of(node)), Ok) {
                Err(error) if error.kind() == io::ErrorKind::NotFound && goes_on => None,
                Err(error) if error.kind() == io::ErrorKind::NotFound => {
                    return Err(Problem::new(format!("{node} has not been online")).into());
                }
                opened => Some(opened.step("open the log")?),
            };
            log.iter_mut()
                .try_for_each(|log| io::copy(log, &mut io::stdout()).and_then(|_| io::stdout().flush()))?;
            if !goes_on {
                return Ok(());
            }
        }
    }

    fn merge(
        &self,
        mut transcript: Transcript<'_>,
        watch: &mut Watch,
        events: &mut Follower,
    ) -> anyhow::Result<()> {
        let mut logs = Merged::new(&watch.run.folder, transcript.nodes);
        let mut tail = self.tail;
        let mut out = BufWriter::new(io::stdout().lock());
        loop {
            let goes_on = self.follow && watch.goes_on()?;
            events.catch_up(&watch.run.folder);
            transcript.learn(&events.ledger);
            let lines = logs.lines(!goes_on);
            match tail.take() {
                Some(count) => transcript.write_last(&mut out, lines, count)?,
                None => transcript.write(&mut out, lines)?,
            }
            out.flush()?;
            if !goes_on {
                return Ok(());
            }
        }
    }
}

/// Nodes' lines, with what was done to the nodes among them.
struct Transcript<'a> {
    nodes: &'a [&'a str],
    /// The width of the column of names. Without it, only the nodes' own lines are shown.
    width: Option<usize>,
    has_times: bool,
    /// By time: what has yet to be shown.
    remarks: VecDeque<(f64, String)>,
    /// How many of the ledger's faults and steps are known.
    known: [usize; 2],
}

impl<'a> Transcript<'a> {
    fn new(nodes: &'a [&'a str], has_names: bool, has_times: bool) -> Self {
        let width = nodes.iter().map(|node| node.len()).max().filter(|_| has_names);
        Self { nodes, width, has_times, remarks: VecDeque::new(), known: [0; 2] }
    }

    fn learn(&mut self, ledger: &Ledger) {
        let [faults, steps] = std::mem::replace(&mut self.known, [ledger.faults.len(), ledger.steps.len()]);
        let faults = ledger.faults[faults..].iter().map(|(at, fault)| (*at, fault.to_string()));
        let steps = ledger.steps[steps..].iter().filter(|(at, step)| *at > step.began);
        self.remarks.extend(
            faults.chain(steps.map(|(at, step)| (*at, step.describe(*at)))).filter(|_| self.width.is_some()),
        );
        self.remarks.make_contiguous().sort_by(|a, b| a.0.total_cmp(&b.0));
    }

    fn next_remark(&mut self, until: Option<f64>) -> Option<(f64, String)> {
        self.remarks.front().filter(|&&(at, _)| Some(at) <= until)?;
        self.remarks.pop_front()
    }

    fn write_last(
        &mut self,
        out: &mut impl Write,
        lines: impl Iterator<Item = Line>,
        count: usize,
    ) -> io::Result<()> {
        let mut last = VecDeque::new();
        for line in lines {
            last.push_back(line);
            if last.len() > count {
                let skipped = last.pop_front().and_then(|line| line.at);
                while self.next_remark(skipped).is_some() {}
            }
        }
        self.write(out, last.into_iter())
    }

    fn write(&mut self, out: &mut impl Write, lines: impl Iterator<Item = Line>) -> io::Result<()> {
        for Line { at, node, text } in lines {
            self.write_remarks(out, at)?;
            self.write_margin(out, at, self.nodes[node], '|')?;
            out.write_all(&text)?;
            if !text.ends_with(b"\n") && self.width.is_some() {
                writeln!(out)?;
            }
        }
        self.write_remarks(out, Some(f64::INFINITY))
    }

    fn write_remarks(&mut self, out: &mut impl Write, until: Option<f64>) -> io::Result<()> {
        while let Some((at, remark)) = self.next_remark(until) {
            self.write_margin(out, Some(at), "", '*')?;
            writeln!(out, "{}", console::style(printable(&remark)).yellow())?;
        }
        Ok(())
    }

    fn write_margin(&self, out: &mut impl Write, at: Option<f64>, name: &str, mark: char) -> io::Result<()> {
        match at {
            _ if !self.has_times => {}
            Some(at) => write!(out, "{at:9.3} ")?,
            None => write!(out, "{:>9} ", "?")?,
        }
        self.width.map_or(Ok(()), |width| write!(out, "{name:width$} {mark} "))
    }
}

/// What all nodes printed last before a run's end, with the faults among it.
/// Empty if only one node had a part in that.
pub(in crate::cli) fn last_moments(folder: &Folder) -> String {
    const LINES: usize = 12;
    const BYTES: u64 = 16 * 1024;
    const WIDTH: usize = 200;
    let Ok(ledger) = folder.read_ledger() else { return String::new() };
    let nodes: Vec<_> = ledger.header.nodes.iter().map(|node| &*node.name).collect();
    let mut logs = Merged::ends(folder, &nodes, BYTES);
    let mut transcript = Transcript::new(&nodes, true, true);
    let mut text = Vec::new();
    transcript.learn(&ledger);
    let lines: Vec<_> = logs.lines(true).filter(|line| line.at.is_some_and(|at| at <= ledger.now)).collect();
    let shown = &lines[lines.len().saturating_sub(LINES)..];
    let has_failed =
        |line: &Line| ledger.failures.iter().any(|failure| failure.node.as_deref() == Some(nodes[line.node]));
    if shown.iter().all(has_failed) {
        return String::new();
    }
    transcript.write_last(&mut text, lines.into_iter(), LINES).expect("it writes to memory");
    let text = String::from_utf8_lossy(&text);
    let lines: Vec<_> =
        text.lines().map(|line| printable(line).chars().take(WIDTH).collect::<String>()).collect();
    let lines = lines[lines.len().saturating_sub(2 * LINES)..].join("\n");
    let shown = folder.shown.display();
    format!("the last lines before the failure, from `testbed logs --timestamps --run {shown}`:\n{lines}\n")
}
