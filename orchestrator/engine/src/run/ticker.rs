//! When the supervisor takes stock of a run. On a virtual clock each look costs real time, so there it looks
//! only once a second unless something has happened.

use std::time::Duration;

use testbed_director::TICK;
use testbed_emulator::Time;

const IDLE_TICK: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Ticker {
    may_idle: bool,
    last: Time,
    pub next: Time,
    /// Whether packets count as something that has happened.
    pub follows_traffic: bool,
    is_idle: bool,
    has_news: bool,
    has_traffic: bool,
}

impl Ticker {
    pub fn new(may_idle: bool) -> Self {
        Self { may_idle, follows_traffic: true, has_news: true, ..Self::default() }
    }

    pub fn note_news(&mut self) {
        self.has_news = true;
    }

    /// Whether a packet must wake the supervisor, and be passed on to [`Self::note_traffic`].
    pub fn is_woken_by_traffic(&self) -> bool {
        self.is_idle && self.follows_traffic
    }

    pub fn note_traffic(&mut self) {
        self.has_traffic = true;
    }

    pub fn is_due(&self, now: Time) -> bool {
        now >= self.next || (self.is_idle && (self.has_news || self.has_traffic))
    }

    /// `had_traffic` is since the tick before.
    pub fn tick(&mut self, now: Time, had_traffic: bool) {
        // A packet after a pause may well be alone, and the next will wake the supervisor anyway.
        let is_stray = self.is_idle && now >= self.last + TICK;
        self.is_idle = self.may_idle && !self.has_news && (!had_traffic || is_stray || !self.follows_traffic);
        if !self.is_idle || now >= self.next {
            self.next = now + if self.is_idle { IDLE_TICK } else { TICK };
        }
        (self.last, self.has_news, self.has_traffic) = (now, false, false);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The milliseconds of the ticks in a run of three seconds, with a packet at each of these.
    fn ticks_of(mut ticker: Ticker, packets: &[u64]) -> Vec<u64> {
        let mut is_unseen = false;
        let ticks = |&millisecond: &u64| {
            let now = Time::ZERO + Duration::from_millis(millisecond);
            is_unseen |= packets.contains(&millisecond);
            if is_unseen && ticker.is_woken_by_traffic() {
                ticker.note_traffic();
            }
            ticker.is_due(now).then(|| ticker.tick(now, std::mem::take(&mut is_unseen))).is_some()
        };
        (0..3000).filter(ticks).collect()
    }

    #[test]
    fn every_packet_is_seen_within_a_tick_and_a_stray_one_costs_a_single_look() {
        let ticks = |may_idle, packets| ticks_of(Ticker::new(may_idle), packets);
        assert_eq!(ticks(false, &[]).len(), 300);
        assert_eq!(ticks(true, &[]), [0, 10, 1010, 2010]);
        assert_eq!(ticks(true, &[500, 600]), [0, 10, 500, 600, 1010, 2010]);
        assert_eq!(ticks(true, &[500, 501, 502, 503, 515]), [0, 10, 500, 501, 511, 521, 531, 1531, 2531]);
    }

    #[test]
    fn packets_cost_no_look_once_their_times_are_not_needed() {
        let ticker = Ticker { follows_traffic: false, ..Ticker::new(true) };
        assert_eq!(ticks_of(ticker, &Vec::from_iter(0..3000)), [0, 10, 1010, 2010]);
    }
}
