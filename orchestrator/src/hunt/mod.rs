//! A hunt: many seeds of one scenario with random faults, whose failures are grouped by cause and cut down.
//!
//! Every run is an ordinary `testbed up` of a scenario file that the hunt has written,
//! so any of them can be made again without the hunt.

mod failures;
mod mix;
mod order;
pub mod page;
mod plain;
mod record;
pub mod report;
mod seeds;
mod shrink;
mod trials;
mod verdict;

use std::collections::VecDeque;
use std::fs;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::Result;
use testbed_host::{Step, remove};

use self::mix::Mix;
pub use self::order::{Order, check};
use self::record::State;
pub use self::record::{RECORD, Record};
use self::report::tally;
use self::trials::Trials;
use crate::runner::{self, Meter};

/// Without a terminal, the progress is printed this often.
const STATUS_PERIOD: Duration = Duration::from_secs(30);

/// Returns what is known by the end, and the error that cut the hunt short, if one did.
pub fn hunt(order: &Order<'_>) -> Result<(Record, Result<()>)> {
    let lock = runner::lock(order.folder, "hunt")?;
    let interrupted = crate::run::interrupt_flag()?;
    let record = order.resume_or_begin()?;
    let mut hunt = Hunt {
        order,
        trials: Trials::new(order.folder, lock, order.jobs, order.on_slurm, &interrupted)?,
        seeds_again: record.seeds_open.keys().copied().collect(),
        earlier_s: record.wall_s,
        record,
        began: Instant::now(),
        meter: Meter::new(),
        last_status: Instant::now(),
    };
    let ending = hunt.search();
    hunt.record.is_finished = ending.is_ok();
    hunt.save()?;
    hunt.trials.finish();
    Ok((hunt.record, ending))
}

struct Hunt<'a> {
    order: &'a Order<'a>,
    record: Record,
    trials: Trials<'a>,
    /// The seeds that an earlier hunt left open.
    seeds_again: VecDeque<u64>,
    /// The time that earlier hunts took.
    earlier_s: f64,
    began: Instant,
    meter: Meter,
    last_status: Instant,
}

impl Hunt<'_> {
    /// Tries seeds, and stops to shrink the first failure of each cause.
    fn search(&mut self) -> Result<()> {
        loop {
            let to_shrink = self.record.failures.iter().position(|failure| failure.state == State::ToShrink);
            while to_shrink.is_none()
                && self.trials.under_way() < self.trials.width
                && let Some(seed) = self.next_seed()
            {
                let scenario = &self.order.plan.scenario;
                self.trials.start(seed, &scenario.variant(seed, Mix::of(scenario, seed).timeline()))?;
            }
            match (self.trials.under_way(), to_shrink) {
                (0, None) => return Ok(()),
                (0, Some(index)) => self.shrink(index)?,
                _ => self
                    .trials
                    .wait()?
                    .into_iter()
                    .try_for_each(|(trial, verdict)| self.note(&trial, verdict))?,
            }
            self.save()?;
            self.show(tally(&self.record));
        }
    }

    fn wall_s(&self) -> f64 {
        self.earlier_s + self.began.elapsed().as_secs_f64()
    }

    fn save(&mut self) -> Result<()> {
        self.record.wall_s = (self.wall_s() * 10.0).round() / 10.0;
        Ok(self.record.write(self.order.folder)?)
    }

    fn show(&mut self, status: String) {
        let of_time = self.order.time.map_or(0.0, |time| self.wall_s() / time.as_secs_f64());
        let of_seeds = self.order.seeds.map_or(0.0, |seeds| self.record.seeds_tried() as f64 / seeds as f64);
        if self.meter.has_bar() {
            self.meter.show(of_time.max(of_seeds), status);
        } else if self.last_status.elapsed() >= STATUS_PERIOD {
            self.last_status = Instant::now();
            self.meter.say(&status);
        }
    }

    /// Moves a trial's file or folder to a `name` within the hunt's folder.
    fn keep(&self, path: &Path, name: &str) -> Result<()> {
        let kept = self.order.folder.path.join(name);
        // What it replaces is removed last, so that a hunt which is killed here is not left with half a
        // folder.
        let replaced = path.with_added_extension("replaced");
        let replace = || {
            fs::create_dir_all(kept.parent().expect("it is within the hunt's folder"))?;
            if kept.exists() {
                fs::rename(&kept, &replaced)?;
            }
            fs::rename(path, &kept).and_then(|()| remove(&replaced))
        };
        Ok(replace().step(format_args!("keep {name}"))?)
    }
}
