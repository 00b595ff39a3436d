//! What a person sees while a run goes on: one live line on a terminal, plain lines elsewhere.

mod speed;

use std::io::{IsTerminal, Write};
use std::time::{Duration, Instant};

use console::style;
use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};
use testbed_director::journal::seconds;
use testbed_director::{Observer, Snapshot};
use testbed_input::words::{counted, printable};
use testbed_model::scenario::{Condition, Stop};
use testbed_results::metrics::Ledger;

use self::speed::{Speedometer, speed_words};

const LIVE_PERIOD: Duration = Duration::from_millis(200);
const PLAIN_PERIOD: Duration = Duration::from_secs(5);
/// How long a group waits for a silent node before we say why.
const HINT_AFTER_S: f64 = 5.0;

pub struct Progress {
    is_quiet: bool,
    /// Only on a terminal.
    bar: Option<ProgressBar>,
    next_status: Instant,
    faults_shown: usize,
    steps_shown: usize,
    warnings_shown: usize,
    has_hinted: bool,
    /// Unless the run is in real time.
    speedometer: Option<Speedometer>,
}

impl Progress {
    pub fn new(is_quiet: bool, may_be_live: bool) -> Self {
        let is_live =
            may_be_live && !is_quiet && std::io::stderr().is_terminal() && std::env::var_os("CI").is_none();
        let bar = is_live.then(|| {
            let look = ProgressStyle::with_template("{prefix:>8} {bar:24.cyan/dim} {wide_msg}")
                .expect("the template is valid");
            ProgressBar::with_draw_target(Some(1), ProgressDrawTarget::stderr())
                .with_style(look.progress_chars("━━─"))
        });
        Self {
            is_quiet,
            bar,
            next_status: Instant::now(),
            faults_shown: 0,
            steps_shown: 0,
            warnings_shown: 0,
            has_hinted: false,
            speedometer: None,
        }
    }

    fn say(&self, line: &str) {
        // A run goes on even if nobody is reading.
        let print = || drop(writeln!(std::io::stderr(), "{line}"));
        match &self.bar {
            _ if self.is_quiet => {}
            Some(bar) => bar.suspend(print),
            None => print(),
        }
    }

    fn show(&self, time: &str, done: usize, total: usize, status: String) {
        if let Some(bar) = &self.bar {
            bar.update(|state| {
                state.set_len(total.max(1) as u64);
                state.set_pos(done as u64);
            });
            bar.set_prefix(time.to_owned());
            bar.set_message(status);
        }
    }

    pub fn finish(&mut self) {
        self.bar.take().inspect(|bar| bar.finish_and_clear());
    }
}

impl Observer for Progress {
    fn booting(&mut self, done: usize, total: usize) {
        self.show("set-up", done, total, format!("{done} of {total} nodes"));
    }

    fn network_is_up(&mut self, ledger: &Ledger) {
        let header = &ledger.header;
        let nodes = counted(header.nodes.len(), "node");
        let routers = counted(header.routers, "router");
        let how = if header.clock.is_some() {
            let pace = header.paced.map(|pacing| format!(", {}", pacing.explain()));
            format!("on the virtual clock{}", pace.unwrap_or_default())
        } else if header.host.is_some() {
            format!("up in {:.2} s", header.setup_s)
        } else {
            "in virtual time".to_owned()
        };
        self.say(&format!("{}: {nodes} on {routers}, {how}", printable(&header.name)));
        let is_real_time = header.clock.is_none() && header.host.is_some();
        self.speedometer =
            (!is_real_time && header.paced.is_none()).then(|| Speedometer::new(Instant::now()));
        self.next_status = Instant::now() + if self.bar.is_some() { Duration::ZERO } else { PLAIN_PERIOD };
    }

    fn update(&mut self, run: &dyn Snapshot) {
        let ledger = run.ledger();
        let now = seconds(run.now());
        let faults = ledger.faults[self.faults_shown..].iter().map(|(at, fault)| (*at, fault.to_string()));
        let steps = ledger.steps[self.steps_shown..].iter().filter(|(at, step)| *at > step.began);
        let mut news: Vec<_> = steps.map(|(at, step)| (*at, step.describe(*at))).chain(faults).collect();
        news.sort_by(|a, b| a.0.total_cmp(&b.0));
        for (at, what) in news.iter() {
            self.say(&format!("{at:>6.1} s {}", printable(what)));
        }
        self.steps_shown = ledger.steps.len();
        for warning in &ledger.warnings[self.warnings_shown..] {
            self.say(&format!("{} {}", style("warning:").for_stderr().yellow(), printable(warning)));
        }
        (self.faults_shown, self.warnings_shown) = (ledger.faults.len(), ledger.warnings.len());
        if self.is_quiet || Instant::now() < self.next_status {
            return;
        }
        self.next_status = Instant::now() + if self.bar.is_some() { LIVE_PERIOD } else { PLAIN_PERIOD };

        let (done, total) = ledger
            .tasks()
            .fold((0, 0), |(done, total), task| (done + usize::from(task.done.is_some()), total + 1));
        let online = ledger.nodes.iter().filter(|node| node.is_online()).count();
        let mut parts = vec![format!("{online} online")];
        parts.extend((total > 0).then(|| format!("{done} of {total} done")));
        let end = match run.plan().scenario.stop {
            Stop::After(end) => Some(end.as_secs_f64()),
            _ => None,
        };
        if let Some(speed) = self.speedometer.as_mut().and_then(|meter| meter.read(Instant::now(), now)) {
            parts.extend(speed_words(speed, now, end));
            let busiest = run.busiest_node();
            parts.extend(
                busiest.map(|(node, share)| format!("{node} takes {:.0}% of the processor", 100.0 * share)),
            );
        }
        parts.extend(run.awaited_step().map(|what| printable(&what)));
        if let Some((group, node)) = run.blocked_group() {
            let plan = run.plan();
            let name = &plan.node(node).name;
            let own = plan.group_of(node);
            parts.push(format!("{} waits for {name}", plan.scenario.groups[group].name));
            let is_silent = own.ready == Condition::Event
                && ledger.nodes.iter().all(|node| node.ready.is_none_or(|at| now - at > HINT_AFTER_S));
            let has_waited =
                ledger.nodes[node.index()].started.is_some_and(|started| now - started > HINT_AFTER_S - 0.5);
            if is_silent && has_waited && !std::mem::replace(&mut self.has_hinted, true) {
                self.say(&format!(
                    "hint: {name} has not printed {{\"event\":\"ready\"}}; if it never will, \
                    give {} a `ready` condition, like {{ port: N }} or start",
                    own.name
                ));
            }
        }
        let (done, total) = end.map_or((done, total), |end| (now as usize, end as usize));
        match self.bar {
            Some(_) => self.show(&format!("{now:.1} s"), done, total, parts.join(" · ")),
            None => self.say(&format!("{now:>6.1} s {}", parts.join(", "))),
        }
    }
}
