//! CoDel, as in RFC 8289.
//!
//! It decides as packets leave the queue. Our queues know at a packet's entry when it will leave,
//! and packets leave in order, so the same decisions can be made then.

const TARGET: u64 = 5_000_000;
const INTERVAL: u64 = 100_000_000;

#[derive(Debug, Default)]
pub(super) struct Codel {
    /// When the wait will have been above the target for a whole interval.
    above_until: Option<u64>,
    is_dropping: bool,
    next_drop: u64,
    count: u32,
    last_count: u32,
}

impl Codel {
    /// Whether to drop a packet that reaches the front at `now`, after waiting for `sojourn`.
    pub fn drops(&mut self, now: u64, sojourn: u64, is_backlogged: bool) -> bool {
        if sojourn < TARGET || !is_backlogged {
            (self.above_until, self.is_dropping) = (None, false);
            return false;
        }
        if now < *self.above_until.get_or_insert(now + INTERVAL) || (self.is_dropping && now < self.next_drop)
        {
            return false;
        }
        if std::mem::replace(&mut self.is_dropping, true) {
            self.count = self.count.saturating_add(1);
        } else {
            // Soon after the last spell, start from the rate of drops that ended it.
            let last_spell = self.count.saturating_sub(self.last_count);
            self.count = if last_spell > 1 && now.saturating_sub(self.next_drop) < 16 * INTERVAL {
                last_spell
            } else {
                1
            };
            self.last_count = self.count;
            self.next_drop = now;
        }
        self.next_drop += (INTERVAL as f64 / f64::from(self.count).sqrt()) as u64;
        true
    }
}
