//! A pipe in its place in the graph.

use prefetch_index::prefetch_index;

use crate::pipe::Pipe;
use crate::routes::Place;
use crate::{Graph, PipeId, PipeSpec, Routes, Vertex};

/// The fields that every packet touches come first, so that they fit in two cache lines.
#[derive(Debug)]
#[repr(C, align(64))]
pub(crate) struct Edge {
    /// The vertex at the end of the pipe, as the routes number it.
    pub place: Place,
    pub ends_at_node: bool,
    pub is_access: bool,
    pub is_tapped: bool,
    /// Another emulator has this pipe.
    pub is_foreign: bool,
    /// The pipe only delays packets, and always will.
    pub is_shortcut: bool,
    /// The pipe is plain and up, has no MTU and is not a shortcut, and no other emulator shares the graph.
    pub is_ordinary: bool,
    pub mtu: u16,
    pub pipe: Pipe,
    pub head: Vertex,
}

impl Edge {
    pub fn new(graph: &Graph, routes: &Routes, id: PipeId, seed: u64) -> Self {
        let head = graph.head(id);
        let is_node = |end| matches!(end, Vertex::Node(_));
        let mut edge = Self {
            place: routes.place(head),
            ends_at_node: is_node(head),
            is_access: is_node(head) || is_node(graph.tail(id)),
            is_tapped: false,
            is_foreign: false,
            is_shortcut: false,
            is_ordinary: false,
            mtu: 0,
            pipe: Pipe::new(graph.spec(id), &graph.traces, seed),
            head,
        };
        edge.mark(graph.spec(id), false);
        edge
    }

    /// Notes what the schedule must know of the pipe's spec.
    pub fn mark(&mut self, spec: &PipeSpec, is_shared: bool) {
        self.mtu = spec.mtu.unwrap_or(u16::MAX);
        self.is_tapped = spec.is_tapped;
        self.is_shortcut = false;
        self.is_ordinary = spec.is_plain() && !spec.down && spec.mtu.is_none() && !is_shared;
    }

    #[inline(always)]
    pub fn prefetch(&self) {
        prefetch_index(std::slice::from_ref(self), 0);
        prefetch_index(std::slice::from_ref(&self.pipe.counters), 0);
    }
}
