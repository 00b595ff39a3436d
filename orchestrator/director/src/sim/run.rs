//! The loop of a simulated run.

use std::time::Duration;

use testbed_emulator::{Routes, Time};
use testbed_input::host::{HostError, Result};
use testbed_model::plan::Plan;
use testbed_results::folder::Folder;
use testbed_results::metrics::{Ending, Event};

use super::simulator::Simulator;
use crate::journal::{Journal, TrafficLog};
use crate::{Director, Observer, Outcome, Stage, TICK, header, load};

/// How often the drops so far go into the log at first. A long run does that less often.
const AUDIT_PERIOD: Duration = Duration::from_secs(1);

/// `is_interrupted` is asked at every tick. It is no type parameter, since this loop would then be compiled
/// in the caller's crate, which is not optimised.
pub fn simulate(
    plan: &Plan,
    folder: &Folder,
    observer: &mut dyn Observer,
    is_interrupted: &mut dyn FnMut() -> bool,
) -> Result<Outcome> {
    let routes = Routes::new(&plan.graph);
    let simulator =
        Simulator::new(plan, routes.clone()).map_err(|problem| HostError::new(problem.in_full()))?;
    let mut director = Director::new(plan, routes, simulator, Journal::create(folder, header(plan))?);
    observer.network_is_up(&director.journal.ledger);

    let mut traffic = TrafficLog::default();
    let mut next_tick = Time::ZERO;
    let mut next_audit = Time::ZERO;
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
            if now >= next_audit {
                next_audit = now + AUDIT_PERIOD.max((now - Time::ZERO) / 200);
                director.journal.log(now, Event::Audit(Box::new(director.stage.audit())));
            }
            director.review()?;
            director.journal.flush()?;
            observer.update(&director);
            if is_interrupted() {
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
