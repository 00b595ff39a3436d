//! Follows a run by its folder, which asks nothing of the run and works as well once it has ended.

use std::time::{Duration, Instant};

use testbed_host::{HostError, Result};
use testbed_input::words::duration;

use super::trail::is_in_use;
use super::which::Found;

const PERIOD: Duration = Duration::from_millis(20);
/// How long a run may take from closing its control socket to having written its results.
const WIND_DOWN: Duration = Duration::from_secs(300);

/// Sees a run to its end.
pub(super) struct Watch {
    pub run: Found,
    closed: Option<Instant>,
}

impl Watch {
    pub fn new(run: Found) -> Self {
        Self { run, closed: None }
    }

    /// For a run that has been told to end.
    pub fn ending(run: Found) -> Self {
        Self { run, closed: Some(Instant::now()) }
    }

    /// Waits for a moment, and says whether the run has yet to finish with its folder.
    pub fn goes_on(&mut self) -> Result<bool> {
        // With no request open, the run says nothing but that it has closed.
        if self.run.live.take_if(|live| live.client.has_word(PERIOD)).is_some() {
            self.closed = Some(Instant::now());
        }
        match &mut self.run.live {
            Some(live) => live.client.check_pulse()?,
            None if is_in_use(&self.run.folder) => std::thread::sleep(PERIOD),
            None => return Ok(false),
        }
        if self.closed.is_some_and(|closed| closed.elapsed() > WIND_DOWN) {
            let limit = duration(WIND_DOWN.as_secs_f64());
            return Err(HostError::new(format!("the run has not written its results within {limit}"))
                .remedy("`testbed wait` goes on waiting"));
        }
        Ok(true)
    }
}
