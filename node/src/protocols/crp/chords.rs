//! Chord links, and the two operations that manage them (section 5).

use rand::RngExt;

use super::message::{Adjustment, Cx, Message, Timer};
use super::state::{Chords, Crp, MAX_PERIOD, MIN_PERIOD};
use super::weight::Profile;
use crate::peer::PeerId;

/// Of equation 9.
const TEMPERATURE: f64 = 0.01;

impl Crp {
    fn is_below_threshold(&self) -> bool {
        f64::from(self.degree()) < f64::from(self.profile.capacity) * self.options.beta
    }

    /// Ring links count against a node's capacity even while they are being mended.
    fn links(&self) -> usize {
        self.neighbours.values().filter(|neighbour| neighbour.is_chord).count() + 2
    }

    fn has_room(&self) -> bool {
        self.links() < self.profile.capacity.into()
    }

    /// The chord of highest weight.
    fn farthest(&self) -> Option<(PeerId, Profile)> {
        let weight = |profile: &Profile| self.profile.weight(profile, self.options.alpha);
        let chords = self
            .neighbours
            .iter()
            .filter(|(_, neighbour)| neighbour.is_chord)
            .map(|(&peer, neighbour)| (peer, neighbour.profile));
        chords.max_by(|a, b| weight(&a.1).total_cmp(&weight(&b.1)))
    }

    /// One management operation, and the wait until the next (section 5.3).
    pub(super) fn manage(&mut self, cx: &mut Cx) {
        let needs_links = self.is_below_threshold() && self.has_room();
        let Chords { period, quiet_for } = self.chords;
        let period = match quiet_for {
            0 => period / 2,
            1 => period,
            _ if needs_links => period + MIN_PERIOD,
            _ => period * 2,
        };
        self.chords = Chords { period: period.clamp(MIN_PERIOD, MAX_PERIOD), quiet_for: quiet_for + 1 };
        cx.set_timer(self.chords.period, Timer::Manage);

        let Some(next) = self.random_neighbour(cx) else { return };
        if needs_links {
            let neighbours = self.overlay().collect();
            let hops = (2.0 * self.ring.list_size).ceil() as u8;
            cx.send_datagram(
                next,
                &Message::Connection {
                    origin: cx.me,
                    profile: self.profile,
                    degree: self.degree(),
                    neighbours,
                    hops,
                },
            );
        } else if let Some(farthest) = self.farthest() {
            cx.send_datagram(
                next,
                &Message::Adjustment(Box::new(Adjustment {
                    origin: (cx.me, self.profile),
                    farthest,
                    is_last_hop: false,
                })),
            );
        }
    }

    /// Gives up the heaviest chords until the rest fit a capacity that has fallen.
    pub(super) fn shed_chords(&mut self, cx: &mut Cx) {
        while self.links() > self.profile.capacity.into()
            && let Some((farthest, _)) = self.farthest()
        {
            self.drop_chord(farthest);
            cx.send_datagram(farthest, &Message::Unlink);
        }
    }

    /// Algorithm 1.
    pub(super) fn on_connection(
        &mut self,
        cx: &mut Cx,
        origin: PeerId,
        profile: Profile,
        degree: u8,
        neighbours: Vec<PeerId>,
        hops: u8,
    ) {
        let weight = |other: &Profile| self.profile.weight(other, self.options.alpha);
        let worse = self.farthest().filter(|(_, farthest)| weight(&profile) < weight(farthest));
        let is_stranger = origin != cx.me && self.overlay().all(|peer| peer != origin);
        let offer = |new, profile| Message::Rewire { old: None, new, profile };
        if is_stranger && self.has_room() && (self.is_below_threshold() || worse.is_some()) {
            self.add_chord(cx, origin, profile);
            cx.send_datagram(origin, &offer(cx.me, self.profile));
        } else if let Some((farthest, theirs)) = worse.filter(|(farthest, _)| {
            is_stranger && !neighbours.contains(farthest) && degree.saturating_add(2) <= profile.capacity
        }) {
            self.rewire(cx, Some(farthest), origin, profile);
            cx.send_datagram(farthest, &Message::Rewire { old: Some(cx.me), new: origin, profile });
            cx.send_datagram(origin, &offer(cx.me, self.profile));
            cx.send_datagram(origin, &offer(farthest, theirs));
        } else if let Some((next, hops)) = self.random_neighbour(cx).zip(hops.checked_sub(1)) {
            cx.send_datagram(next, &Message::Connection { origin, profile, degree, neighbours, hops });
        }
    }

    /// Figure 2 and equation 9.
    pub(super) fn on_adjustment(&mut self, cx: &mut Cx, mut adjustment: Box<Adjustment>) {
        if !std::mem::replace(&mut adjustment.is_last_hop, true) {
            let onward = Message::Adjustment(adjustment);
            if let Some(next) = self.random_neighbour(cx) {
                cx.send_datagram(next, &onward);
            }
            return;
        }
        let Adjustment { origin: (x, x_profile), farthest: (xf, xf_profile), .. } = *adjustment;
        let y_profile = self.profile;
        let Some((yf, yf_profile)) = self.farthest() else { return };
        if [x, xf].contains(&cx.me) || [x, xf].contains(&yf) || self.overlay().any(|peer| peer == x) {
            return;
        }
        let weight = |a: &Profile, b: &Profile| a.weight(b, self.options.alpha) / 2.0;
        let gain = weight(&x_profile, &xf_profile) + weight(&y_profile, &yf_profile)
            - weight(&x_profile, &y_profile)
            - weight(&xf_profile, &yf_profile);
        if cx.rng.random::<f64>() < (gain / TEMPERATURE).exp() {
            cx.count("adjustments", 1);
            self.rewire(cx, Some(yf), x, x_profile);
            for (node, old, new, profile) in
                [(x, xf, cx.me, y_profile), (xf, x, yf, yf_profile), (yf, cx.me, xf, xf_profile)]
            {
                cx.send_datagram(node, &Message::Rewire { old: Some(old), new, profile });
            }
        }
    }

    pub(super) fn rewire(&mut self, cx: &mut Cx, old: Option<PeerId>, new: PeerId, profile: Profile) {
        if let Some(old) = old {
            self.drop_chord(old);
        }
        self.accept_chord(cx, new, profile);
    }

    pub(super) fn accept_chord(&mut self, cx: &mut Cx, peer: PeerId, profile: Profile) {
        if self.has_room() {
            self.add_chord(cx, peer, profile);
        } else if self.neighbours.get(&peer).is_none_or(|neighbour| !neighbour.is_chord) {
            cx.send_datagram(peer, &Message::Unlink);
        }
    }

    fn add_chord(&mut self, cx: &Cx, peer: PeerId, profile: Profile) {
        if cx.is_other_member(peer) {
            self.meet(cx.now, peer, profile).is_chord = true;
            self.chords.quiet_for = 0;
        }
    }

    pub(super) fn drop_chord(&mut self, peer: PeerId) {
        if self.neighbours.get_mut(&peer).is_some_and(|neighbour| std::mem::take(&mut neighbour.is_chord)) {
            self.chords.quiet_for = 0;
            self.prune();
        }
    }
}
