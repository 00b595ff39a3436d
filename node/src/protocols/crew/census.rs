//! Measures the overlay's shape (section 4.3). It is no part of the protocol, and runs only when asked for.

use std::collections::BTreeMap;

use super::bounce::Bounce;
use super::message::{Cx, Message};
use crate::peer::PeerId;

#[derive(Debug, Default)]
pub(super) struct Census {
    /// The neighbours of each neighbour, as it last listed them.
    lists: BTreeMap<PeerId, Vec<PeerId>>,
}

impl Census {
    pub fn on_list(&mut self, from: PeerId, list: Vec<PeerId>) {
        self.lists.insert(from, list);
    }

    /// Asks for the lists that [`Self::report`] needs.
    pub fn start(&mut self, cx: &mut Cx, overlay: &Bounce) {
        self.lists.clear();
        for (_, conn) in overlay.links() {
            cx.send(conn, &Message::GetNeighbours);
        }
    }

    pub fn report(&self, cx: &mut Cx, overlay: &Bounce) {
        let neighbours: Vec<_> = overlay.links().map(|(peer, _)| peer).collect();
        let home = cx.roster.domain_of(cx.me);
        let foreign = neighbours.iter().filter(|&&peer| cx.roster.domain_of(peer) != home).count();
        cx.gauge("neighbours", neighbours.len() as f64);
        cx.gauge("neighbours_in_other_domains", foreign as f64);
        if let Some(clustering) = self.clustering(&neighbours) {
            cx.gauge("clustering", clustering);
        }
    }

    /// The share of the pairs of neighbours that are linked, by the word of those that have answered.
    fn clustering(&self, neighbours: &[PeerId]) -> Option<f64> {
        let lists: Vec<_> = neighbours.iter().filter_map(|peer| self.lists.get(peer)).collect();
        let linked = lists.iter().copied().flatten().filter(|peer| neighbours.contains(peer)).count();
        let pairs = lists.len() * neighbours.len().saturating_sub(1);
        (pairs > 0).then(|| linked as f64 / pairs as f64)
    }
}
