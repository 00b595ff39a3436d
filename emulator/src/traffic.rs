//! The packets that are inside the network. Each stays in one place for its whole journey.

use std::ops::{Index, IndexMut};

use crate::{Packet, PipeId};

#[derive(Clone, Copy, Debug)]
pub(crate) struct Ticket(u32);

#[derive(Debug)]
#[repr(align(64))]
pub(crate) struct InFlight<P> {
    pub packet: Packet<P>,
    /// The pipe that it is in, or waits to enter.
    pub pipe: PipeId,
    pub is_waiting: bool,
}

#[derive(Debug)]
pub(crate) struct Traffic<P> {
    places: Vec<Option<InFlight<P>>>,
    free: Vec<Ticket>,
}

impl<P> Traffic<P> {
    pub fn new() -> Self {
        Self { places: Vec::new(), free: Vec::new() }
    }

    #[inline]
    pub fn add(&mut self, pipe: PipeId, packet: Packet<P>) -> Ticket {
        let ticket = self.free.pop().unwrap_or_else(|| {
            self.places.push(None);
            Ticket(self.places.len() as u32 - 1)
        });
        self.places[ticket.0 as usize] = Some(InFlight { packet, pipe, is_waiting: false });
        ticket
    }

    #[inline]
    pub fn remove(&mut self, ticket: Ticket) -> Packet<P> {
        self.free.push(ticket);
        self.places[ticket.0 as usize].take().expect("a ticket is given up once").packet
    }

    #[inline(always)]
    pub fn prefetch(&self, ticket: Ticket) {
        prefetch_index::prefetch_index(&self.places, ticket.0 as usize);
    }
}

impl<P> Index<Ticket> for Traffic<P> {
    type Output = InFlight<P>;

    #[inline]
    fn index(&self, ticket: Ticket) -> &InFlight<P> {
        self.places[ticket.0 as usize].as_ref().expect("the ticket is valid")
    }
}

impl<P> IndexMut<Ticket> for Traffic<P> {
    #[inline]
    fn index_mut(&mut self, ticket: Ticket) -> &mut InFlight<P> {
        self.places[ticket.0 as usize].as_mut().expect("the ticket is valid")
    }
}
