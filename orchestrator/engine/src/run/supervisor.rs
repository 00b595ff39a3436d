//! A run of real processes: set-up, the loop that feeds the director, and the wind-down.

use std::future::poll_fn;
use std::time::Duration;

use testbed_director::journal::{Journal, TrafficLog};
use testbed_director::{Director, Notice, Order, Outcome, Stage, header, load};
use testbed_emulator::{Routes, Time};
use testbed_host::patience;
use testbed_host::{HostError, Result, Step};
use testbed_model::plan::Plan;
use testbed_results::metrics::{Ending, Event, Failure, Header, Traffic};
use testbed_sandbox::{Channel, ToInit};
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};
use tracing::debug;

use super::alarm::Alarm;
use super::backend::Received;
use super::control::{Handler, Server};
use super::machines::Machines;
use super::ticker::Ticker;
use super::{Interrupts, Setting};

/// How often the engine's audit goes into the log, so that a killed run still has a verdict.
const AUDIT_PERIOD: Duration = Duration::from_secs(2);
/// How many machines may be booting at once during set-up.
const BOOT_WINDOW: usize = 16;
/// How long set-up waits for a word from any machine that is booting.
const BOOT_SILENCE: Duration = Duration::from_secs(120);
/// How long the wind-down waits for a word from any node before it ends them all by force.
const WIND_DOWN_SILENCE: Duration = Duration::from_secs(5);

struct Supervisor<'a> {
    director: Director<'a, Machines<'a>>,
    reports: mpsc::Receiver<Received>,
    interrupts: Interrupts,
    handler: Handler<'a>,
    traffic: TrafficLog,
    last_traffic: Traffic,
    next_audit: Time,
    needs_audit: bool,
}

/// `callers` receives the connections of those who asked for the run to end.
pub(super) async fn supervise<'a>(
    plan: &'a Plan,
    setting: &mut Setting<'a>,
    callers: &mut Vec<Channel>,
) -> Result<Outcome> {
    let mut interrupts = Interrupts::catch()?;

    let mut server = Server::open(setting.caller, &setting.folder.path)?;
    let routes = Routes::new(&plan.graph);
    debug!("found the routes");
    let (sender, mut reports) = mpsc::channel(1024);
    let mut machines = tokio::select! {
        biased;
        machines = Machines::create(plan, routes.clone(), setting, sender) => machines?,
        () = interrupts.next() => return Err(HostError::interrupted()),
    };
    debug!("started the engine");
    let is_up = tokio::select! {
        booted = boot(plan, &mut machines, &mut reports, setting) => booted.map(|()| true)?,
        () = interrupts.next() => false,
    };

    let mut journal = Journal::create(
        setting.folder,
        Header {
            host: Some(testbed_host::facts()),
            setup_s: setting.began.elapsed().as_secs_f64(),
            ..header(plan)
        },
    )?;
    journal.flush()?;
    machines.start_clock()?;
    debug!("the run starts");
    let director = Director::new(plan, routes, machines, journal);
    let handler = Handler::new(plan, setting.folder);
    let mut supervisor = Supervisor {
        director,
        reports,
        interrupts,
        handler,
        traffic: TrafficLog::default(),
        last_traffic: Traffic::default(),
        next_audit: Time::ZERO,
        needs_audit: true,
    };
    let mut result = Ok(());
    if is_up {
        setting.observer.network_is_up(&supervisor.director.journal.ledger);
        (setting.on_up)(&setting.folder.shown);
        result = supervisor.run(&mut server, setting).await;
    }
    drop(server);
    Ok(supervisor.wind_down(result, callers).await)
}

/// Boots the first machines, and plugs in those that are online at the start.
async fn boot(
    plan: &Plan,
    machines: &mut Machines<'_>,
    reports: &mut mpsc::Receiver<Received>,
    setting: &mut Setting<'_>,
) -> Result<()> {
    let nodes = Vec::from_iter(plan.first_machines());
    let (mut asked, mut booted) = (0, 0);
    while booted < nodes.len() {
        while asked < nodes.len().min(booted + BOOT_WINDOW) {
            machines.order(nodes[asked], Order::Boot);
            asked += 1;
        }
        machines.flush()?;
        let received =
            timeout(BOOT_SILENCE, reports.recv()).await.map_err(|_| patience::timed_out(BOOT_SILENCE));
        match machines.interpret(received.step("boot the nodes")?.expect("the machines hold a sender"))? {
            Some((_, _, Notice::Broken(error))) => return Err(error),
            Some((node, _, Notice::Done)) => {
                if plan.node(node).online_at_start {
                    machines.set_plugged(node, true)?;
                }
                booted += 1;
                setting.observer.booting(booted, nodes.len());
            }
            _ => {}
        }
    }
    Ok(())
}

impl Supervisor<'_> {
    async fn run(&mut self, server: &mut Server, setting: &mut Setting<'_>) -> Result<()> {
        let mut alarm = Alarm::new().step("make a timer")?;
        let mut ticker = Ticker::new(self.director.plan.scenario.runs_in_guest());
        loop {
            let now = self.director.stage.now();
            if setting.hold_at.is_some_and(|moment| moment <= now) {
                return self.hold(server, setting).await;
            }
            if self.director.deadline().is_some_and(|deadline| deadline <= now) {
                ticker.note_news();
            }
            self.director.keep_time()?;
            if ticker.is_due(now) {
                let has_traffic = self.tick(now)?;
                ticker.follows_traffic = self.traffic.needs_recent_samples(&self.director.journal);
                ticker.tick(now, has_traffic);
                setting.observer.update(&self.director);
                setting.observer.note_activity(&self.director);
            }
            if self.director.ending().is_some() {
                return Ok(());
            }
            self.director.stage.flush()?;
            let wake = self.director.deadline().map_or(ticker.next, |deadline| deadline.min(ticker.next));
            let wake = self.director.stage.host_time(wake);
            let engine = self.director.stage.backend.engine();
            tokio::select! {
                () = self.interrupts.next() => {
                    self.director.end(Ending::Interrupted);
                    ticker.note_news();
                }
                call = server.next() => {
                    self.handler.answer(call, &mut self.director)?;
                    ticker.note_news();
                }
                Some(received) = self.reports.recv() => self.hear(received).map(|()| ticker.note_news())?,
                () = poll_fn(|context| engine.poll_traffic(context)), if ticker.is_woken_by_traffic() => {
                    ticker.note_traffic()
                }
                rang = alarm.wait_until(wake) => rang.step("wait")?,
            }
        }
    }

    /// Serves live commands until one ends the run. The guest's kernel holds the programs and the packets.
    async fn hold(&mut self, server: &mut Server, setting: &mut Setting<'_>) -> Result<()> {
        self.handler.is_held = true;
        for node in self.director.plan.graph.nodes() {
            self.director.stage.send(node, ToInit::Hold, &[])?;
        }
        self.director.journal.flush()?;
        setting.observer.note_activity(&self.director);
        setting.observer.is_held();
        while self.director.ending().is_none() {
            tokio::select! {
                () = self.interrupts.next() => self.director.end(Ending::Interrupted),
                call = server.next() => self.handler.answer(call, &mut self.director)?,
                Some(received) = self.reports.recv() => {
                    let report = self.director.stage.interpret(received)?;
                    if let Some((_, _, Notice::ExecEnded { id, status })) = report {
                        self.handler.exec_ended(id, status);
                    }
                }
            }
        }
        Ok(())
    }

    fn hear(&mut self, received: Received) -> Result<()> {
        let Some((node, at, notice)) = self.director.stage.interpret(received)? else { return Ok(()) };
        if let Notice::ExecEnded { id, status } = notice {
            self.handler.exec_ended(id, status);
        }
        self.traffic.note(at, &notice, &mut self.director.journal);
        self.director.hear(node, at, notice)
    }

    /// Says whether there has been traffic since the last tick.
    fn tick(&mut self, now: Time) -> Result<bool> {
        let traffic = self.director.stage.backend.engine().traffic()?;
        let has_traffic = std::mem::replace(&mut self.last_traffic, traffic) != traffic;
        self.traffic.sample(now, traffic, &mut self.director.journal);
        // In real time even a silent core can stall.
        self.needs_audit |= has_traffic || !self.director.plan.scenario.runs_in_guest();
        if now >= self.next_audit && std::mem::take(&mut self.needs_audit) {
            self.next_audit = now + AUDIT_PERIOD;
            self.audit()?;
        }
        self.director.review()?;
        self.director.journal.flush().map(|()| has_traffic)
    }

    fn audit(&mut self) -> Result<()> {
        let audit = self.director.stage.backend.engine().audit()?;
        self.director.journal.log(self.director.stage.now(), Event::Audit(Box::new(audit)));
        Ok(())
    }

    /// Takes the final counts, then lets the programs end and collects their last reports.
    async fn wind_down(mut self, result: Result<()>, callers: &mut Vec<Channel>) -> Outcome {
        let closing = (|| {
            let engine = self.director.stage.backend.engine();
            let (traffic, totals) = (engine.traffic()?, engine.totals()?);
            self.director.journal.log(self.director.stage.now(), Event::Traffic(traffic));
            self.director.journal.log(self.director.stage.now(), load(self.director.plan, &totals));
            self.audit().map(|()| totals)
        })();
        if let Some(error) = result.as_ref().err().or(closing.as_ref().err()) {
            let failure = Failure { node: None, reason: error.to_string(), log: Vec::new() };
            self.director.journal.log(self.director.stage.now(), Event::Failure(failure));
            self.director.end(Ending::Failed);
        }
        self.director.close();
        let flushed = self.director.journal.flush();

        debug!("the run has ended; stopping the nodes");
        self.director.stage.shut_down();
        while self.director.stage.is_any_alive() {
            tokio::select! {
                // The run is over, so a node that breaks now changes nothing.
                Some(received) = self.reports.recv() => drop(self.hear(received)),
                () = self.interrupts.next() => break,
                () = sleep(WIND_DOWN_SILENCE) => break,
            }
        }
        debug!("the nodes have stopped");
        callers.append(&mut self.handler.waiting_for_the_end);
        let Director { mut journal, mut stage, .. } = self.director;
        let failure =
            result.and(flushed).and(journal.flush()).and(stage.backend.gather()).and(closing.clone()).err();
        Outcome { ledger: journal.ledger, totals: closing.unwrap_or_default(), failure }
    }
}
