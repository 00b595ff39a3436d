//! A run in virtual time.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use testbed_emulator::{Routes, Time};

use super::director::{Director, Stage};
use super::journal::{Journal, TrafficLog};
use super::{Outcome, Setting, TICK, header, load};
use crate::engine::huge_pages;
use crate::engine::sim::Simulator;
use crate::host::{HostError, Result, Step};
use crate::metrics::{Ending, Event};
use crate::plan::Plan;

/// The nodes' memory grows as they run, so it is moved to huge pages this often, in real time.
const GATHERING: Duration = Duration::from_secs(1);

pub(super) fn simulate(plan: &Plan, setting: &mut Setting<'_>) -> Result<Outcome> {
    let interrupted = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM, SIGHUP] {
        signal_hook::flag::register(signal, Arc::clone(&interrupted)).step("catch signals")?;
    }
    let routes = Routes::new(&plan.graph);
    let simulator =
        Simulator::new(plan, routes.clone()).map_err(|problem| HostError::new(problem.in_full()))?;
    let mut director = Director::new(plan, routes, simulator, Journal::create(setting.folder, header(plan))?);
    setting.progress.network_is_up(&director.journal.ledger);

    let (mut traffic, mut next_tick, mut gathered) = (TrafficLog::default(), Time::ZERO, Instant::now());
    let hear_all = |director: &mut Director<'_, Simulator<'_>>, traffic: &mut TrafficLog| {
        while let Some((node, notice)) = director.stage.notices.pop_front() {
            let now = director.stage.now();
            traffic.note(now, &notice, &mut director.journal);
            director.hear(node, now, notice)?;
        }
        Ok::<_, HostError>(())
    };
    while director.ending().is_none() {
        director.stage.advance(
            director
                .deadline()
                .map_or(next_tick, |deadline| deadline.min(next_tick))
                .max(director.stage.now()),
        );
        hear_all(&mut director, &mut traffic)?;
        director.keep_time()?;
        let now = director.stage.now();
        if now >= next_tick {
            next_tick = now + TICK;
            traffic.sample(now, director.stage.traffic(), &mut director.journal);
            director.review()?;
            director.journal.flush()?;
            setting.progress.update(&director);
            if gathered.elapsed() > GATHERING {
                huge_pages::gather();
                gathered = Instant::now();
            }
            if interrupted.load(Ordering::Relaxed) {
                director.end(Ending::Interrupted);
            }
        }
    }
    let now = director.stage.now();
    director.journal.log(now, Event::Traffic(director.stage.traffic()));
    director.journal.log(now, Event::Audit(Box::new(director.stage.audit())));
    let totals = director.stage.totals();
    director.journal.log(now, load(plan, &totals));
    director.close();
    director.stage.wind_down();
    hear_all(&mut director, &mut traffic)?;
    director.journal.flush()?;
    Ok(Outcome { totals, ledger: director.journal.ledger, failure: None })
}
