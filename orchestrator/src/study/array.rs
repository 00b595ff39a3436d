//! Makes a study's runs as Slurm job arrays.

use testbed_host::Result;
use testbed_results::metrics::Verdict;

use super::design::Run;
use super::order::{Order, TRIES, set_aside, unfinished};
use crate::runner::{Array, Ended};

/// Returns whether it got through all the runs, and was not interrupted.
pub fn make_runs(order: &Order<'_>) -> Result<bool> {
    let &Order { folder, jobs, .. } = order;
    let (_lock, interrupted) = order.begin()?;
    let array = Array { folder, jobs, is_exclusive: true, interrupted: &interrupted };
    // A sweep that was killed has left its array going, and those runs are as good as any.
    if !array.wait_for_leftover()? {
        return Ok(false);
    }
    let mut waiting: Vec<_> = order.open_runs()?.into_iter().map(|(run, _)| run).collect();
    let names = order.design.run_names();
    let out = |run: &Run| folder.path.join(&run.folder);
    for tries in 1..=TRIES {
        let mut degraded = Vec::new();
        for batch in waiting.chunks(Array::MAX_TASKS) {
            let tasks: Vec<_> = batch.iter().map(|run| (out(run), &*run.arguments)).collect();
            let Some(endings) = array.make(&tasks)? else { return Ok(false) };
            for (&run, ended) in batch.iter().zip(endings) {
                match ended {
                    Ended::Finished(summary)
                        if summary.fidelity.verdict == Verdict::Degraded && tries < TRIES =>
                    {
                        degraded.push(run)
                    }
                    Ended::Finished(_) => {}
                    Ended::Interrupted => return Ok(false),
                    Ended::Unfinished(how) => return Err(unfinished(run, &how)),
                }
            }
        }
        for run in &degraded {
            eprintln!("{} was degraded; it will be made again", names[&*run.folder]);
            set_aside(&out(run))?;
        }
        waiting = degraded;
    }
    Ok(true)
}
