//! The nodes' kernels: connections and datagrams, as packets in the emulator.

use std::cell::RefCell;
use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::rc::Rc;

use rustc_hash::FxHashMap;
use testbed_emulator::{Emulator, Fate, NodeId, Time};
use testbed_results::metrics::Traffic;
use testbed_results::totals::Drops;

use super::acks::Acks;
use super::flow::{Arrival, FIRST_TIMEOUT, Flow, Segment};

/// IP and TCP headers with timestamps, those of a SYN with its options, and those of a reset.
const HEADERS: u16 = 52;
const SYN_HEADERS: u16 = 60;
const RESET_HEADERS: u16 = 40;
const IP_HEADER: usize = 20;
const UDP_HEADER: usize = 8;
const FRAGMENT: usize = 1480;
const SYN_RETRIES: u32 = 6;

/// One end of a connection. The lowest bit is set at the end that was called.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Socket(u64);

impl Socket {
    fn other(self) -> Self {
        Self(self.0 ^ 1)
    }

    fn side(self) -> usize {
        (self.0 & 1) as usize
    }

    fn connection(self) -> u64 {
        self.0 >> 1
    }
}

#[derive(Clone, Debug)]
enum Signal {
    Syn(Time),
    SynAck(Time),
    /// The last of the handshake, which has no part to play here but to take up room.
    Opened,
    /// With the acknowledgement that it carries.
    Data(Segment, Option<Segment>),
    Ack(Segment),
    Reset,
}

#[derive(Clone, Debug)]
pub(super) struct Packet {
    from: NodeId,
    content: Content,
}

#[derive(Clone, Debug)]
enum Content {
    Tcp(Socket, Signal),
    Datagram(Vec<u8>),
    /// This fragment's bit, and what all fragments share: a bit for each one yet to arrive, and the datagram.
    Fragment(u64, Rc<RefCell<(u64, Vec<u8>)>>),
}

/// What a node's program gets to hear.
#[derive(Debug)]
pub(super) enum SocketEvent {
    Accepted(Socket, NodeId),
    Message(Socket, Vec<u8>),
    Progress(Socket),
    Closed(Socket),
    Datagram(NodeId, Vec<u8>),
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum State {
    /// With the number of SYNs sent.
    Calling(u32),
    /// The called end, before the first segment reaches it.
    Listening,
    Open,
    /// The program has closed it, and the kernel is finishing up.
    Closing,
    Gone,
}

struct End {
    node: NodeId,
    state: State,
    /// What this end sends.
    flow: Flow,
    acks: Acks,
    /// The time of this end's entry in the heap of timers.
    alarm: Option<Time>,
}

impl End {
    fn data(&mut self, segment: Segment, now: Time) -> Signal {
        Signal::Data(segment, self.acks.on_send(segment, now))
    }
}

pub(super) struct Transport {
    pub emulator: Emulator<Packet>,
    pub now: Time,
    pub traffic: Traffic,
    pub drops: Drops,
    pub delivered: u64,
    /// By node: whether a program is there to accept connections.
    pub listening: Vec<bool>,
    pub socket_events: VecDeque<(NodeId, SocketEvent)>,
    connections: FxHashMap<u64, [End; 2]>,
    connections_made: u64,
    timers: BinaryHeap<Reverse<(Time, Socket)>>,
}

impl Transport {
    pub fn new(emulator: Emulator<Packet>, nodes: usize) -> Self {
        let (now, traffic, drops, socket_events, connections, timers) = Default::default();
        Self {
            emulator,
            now,
            traffic,
            drops,
            delivered: 0,
            listening: vec![false; nodes],
            socket_events,
            connections,
            connections_made: 0,
            timers,
        }
    }

    fn end(&mut self, socket: Socket) -> Option<&mut End> {
        Some(&mut self.connections.get_mut(&socket.connection())?[socket.side()])
            .filter(|end| end.state != State::Gone)
    }

    fn emit(&mut self, from: NodeId, to: NodeId, size: u16, payload: usize, content: Content) {
        self.traffic.count(size, payload);
        self.emulator.send(self.now, from, to, size, Packet { from, content });
    }

    fn signal(&mut self, socket: Socket, signal: Signal) {
        let Some(ends) = self.connections.get(&socket.connection()) else { return };
        let (headers, payload) = match signal {
            Signal::Syn(_) | Signal::SynAck(_) => (SYN_HEADERS, 0),
            Signal::Data(segment, _) => (HEADERS, segment.payload),
            Signal::Opened | Signal::Ack(_) | Signal::Reset => (HEADERS, 0),
        };
        let from = ends[socket.side()].node;
        let to = ends[socket.other().side()].node;
        self.emit(from, to, headers + payload, payload.into(), Content::Tcp(socket.other(), signal));
    }

    pub fn datagram(&mut self, from: NodeId, to: NodeId, bytes: Vec<u8>) {
        let length = UDP_HEADER + bytes.len();
        if length <= FRAGMENT {
            return self.emit(from, to, (IP_HEADER + length) as u16, bytes.len(), Content::Datagram(bytes));
        }
        let datagram = Rc::new(RefCell::new(((1 << length.div_ceil(FRAGMENT)) - 1, bytes)));
        for start in (0..length).step_by(FRAGMENT) {
            let part = (length - start).min(FRAGMENT);
            let payload = if start == 0 { part - UDP_HEADER } else { part };
            self.emit(
                from,
                to,
                (IP_HEADER + part) as u16,
                payload,
                Content::Fragment(1 << (start / FRAGMENT), Rc::clone(&datagram)),
            );
        }
    }

    pub fn connect(&mut self, from: NodeId, to: NodeId) -> Socket {
        self.connections_made += 1;
        let end =
            |node, state| End { node, state, flow: Flow::default(), acks: Acks::default(), alarm: None };
        self.connections.insert(self.connections_made, [end(from, State::Calling(0)), end(to, State::Gone)]);
        let socket = Socket(self.connections_made << 1);
        self.on_timeout(socket);
        socket
    }

    pub fn send(&mut self, socket: Socket, message: Vec<u8>) {
        if let Some(end) = self.end(socket) {
            end.flow.write(message);
        }
        self.pump(socket);
    }

    pub fn close(&mut self, socket: Socket) {
        match self.end(socket) {
            Some(end) if end.state == State::Open => {
                end.state = State::Closing;
                end.flow.close();
                self.pump(socket);
            }
            _ => self.forget(socket),
        }
    }

    pub fn abort(&mut self, socket: Socket) {
        if self.end(socket).is_some_and(|end| end.state == State::Open) {
            self.signal(socket, Signal::Reset);
        }
        self.forget(socket);
    }

    /// Drops an end without a word, as a crash does.
    pub fn forget(&mut self, socket: Socket) {
        let Some(ends) = self.connections.get_mut(&socket.connection()) else { return };
        ends[socket.side()].state = State::Gone;
        if ends.iter().all(|end| matches!(end.state, State::Gone | State::Listening)) {
            self.connections.remove(&socket.connection());
        }
    }

    /// Ends a connection that has broken, and tells the program if it still has it open.
    fn fail(&mut self, socket: Socket) {
        if let Some(&mut End { node, state: State::Open | State::Calling(_), .. }) = self.end(socket) {
            self.socket_events.push_back((node, SocketEvent::Closed(socket)));
        }
        self.forget(socket);
    }

    /// Sends what the window allows, and sees to the timer.
    fn pump(&mut self, socket: Socket) {
        let now = self.now;
        while let Some(signal) = self
            .end(socket)
            .filter(|end| matches!(end.state, State::Open | State::Closing))
            .and_then(|end| end.flow.transmit(now).map(|segment| end.data(segment, now)))
        {
            self.signal(socket, signal);
        }
        if let Some(segment) = self.end(socket).and_then(|end| end.acks.take_overdue(now)) {
            self.signal(socket, Signal::Ack(segment));
        }
        let Some(end) = self.end(socket) else { return };
        let deadline = end.flow.deadline.into_iter().chain(end.acks.deadline()).min();
        // A deadline that has moved later keeps its entry, which sets another when it comes up.
        if let Some(deadline) = deadline.filter(|&deadline| end.alarm.is_none_or(|alarm| deadline < alarm)) {
            end.alarm = Some(deadline);
            self.timers.push(Reverse((deadline, socket)));
        }
    }

    /// Moves time on, no further than `limit`, until a node has something to hear.
    pub fn advance(&mut self, limit: Time) {
        while self.socket_events.is_empty() {
            let timer = self.timers.peek().map(|timer| timer.0).filter(|timer| timer.0 <= limit);
            if let Some(outcome) = self.emulator.poll(timer.map_or(limit, |timer| timer.0)) {
                self.now = self.now.max(outcome.at);
                match outcome.fate {
                    // The receiver's checksum catches the damage.
                    Fate::Delivered if outcome.is_corrupted => {}
                    Fate::Duplicated => {}
                    Fate::Delivered => self.on_packet(outcome.to, outcome.payload),
                    Fate::Dropped(cause) => self.drops.count(cause),
                }
            } else if let Some((due, socket)) = timer {
                self.timers.pop();
                self.now = due;
                let Some(end) = self.end(socket).filter(|end| end.alarm == Some(due)) else { continue };
                end.alarm = None;
                if end.flow.deadline == Some(due) { self.on_timeout(socket) } else { self.pump(socket) }
            } else {
                return self.now = limit;
            }
        }
    }

    fn on_timeout(&mut self, socket: Socket) {
        let now = self.now;
        let Some(end) = self.end(socket) else { return };
        let signal = match end.state {
            State::Calling(sent) => {
                end.state = State::Calling(sent + 1);
                end.flow.deadline = Some(now + FIRST_TIMEOUT * (1 << sent));
                (sent <= SYN_RETRIES).then_some(Signal::Syn(now))
            }
            _ => end.flow.on_timeout(now).map(|segment| end.data(segment, now)),
        };
        match signal {
            Some(signal) => self.signal(socket, signal),
            None => self.fail(socket),
        }
        self.pump(socket);
    }

    fn on_packet(&mut self, node: NodeId, Packet { from, content }: Packet) {
        self.delivered += 1;
        match content {
            Content::Datagram(bytes) => {
                self.socket_events.push_back((node, SocketEvent::Datagram(from, bytes)))
            }
            Content::Fragment(bit, datagram) => {
                let (missing, bytes) = &mut *datagram.borrow_mut();
                if std::mem::replace(missing, *missing & !bit) == bit {
                    self.socket_events.push_back((node, SocketEvent::Datagram(from, std::mem::take(bytes))));
                }
            }
            Content::Tcp(socket, signal) => {
                let expects_answer = matches!(signal, Signal::Syn(_) | Signal::SynAck(_) | Signal::Data(..));
                if self.on_signal(node, from, socket, signal).is_none() && expects_answer {
                    self.emit(node, from, RESET_HEADERS, 0, Content::Tcp(socket.other(), Signal::Reset));
                }
                self.pump(socket);
            }
        }
    }

    /// `None` if the node has no such connection.
    fn on_signal(&mut self, node: NodeId, from: NodeId, socket: Socket, signal: Signal) -> Option<()> {
        let now = self.now;
        let is_listening = self.listening[node.index()];
        let end = &mut self.connections.get_mut(&socket.connection())?[socket.side()];
        if let (Signal::Data(_, Some(segment)) | Signal::Ack(segment), State::Open | State::Closing) =
            (&signal, end.state)
        {
            end.flow.on_ack(*segment, now);
        }
        match (signal, end.state) {
            (Signal::Syn(sent), State::Gone | State::Listening) if is_listening => {
                end.state = State::Listening;
                // The called end times its handshake too, and finds much the same.
                end.flow.measure((now - sent) * 2);
                self.signal(socket, Signal::SynAck(sent));
            }
            (Signal::SynAck(sent), State::Calling(_)) => {
                end.state = State::Open;
                end.flow.deadline = None;
                end.flow.measure(now - sent);
                self.signal(socket, Signal::Opened);
            }
            (Signal::Data(segment, _), State::Listening) if is_listening => {
                end.state = State::Open;
                self.socket_events.push_back((node, SocketEvent::Accepted(socket, from)));
                self.on_data(node, socket, segment);
            }
            (Signal::Data(segment, _), State::Closing) if !segment.is_fin() => {
                self.forget(socket);
                return None;
            }
            (Signal::Data(segment, _), State::Open | State::Closing) => self.on_data(node, socket, segment),
            (Signal::Ack(_), State::Open | State::Closing) => self.forget_if_finished(socket),
            (Signal::Reset, _) => self.fail(socket),
            (_, State::Gone | State::Listening) => return None,
            _ => {}
        }
        Some(())
    }

    fn on_data(&mut self, node: NodeId, socket: Socket, segment: Segment) {
        let Some(ends) = self.connections.get_mut(&socket.connection()) else { return };
        let is_open = ends[socket.side()].state == State::Open;
        let may_wait = is_open && ends[socket.other().side()].flow.is_in_order(segment);
        let acks_at_once = ends[socket.side()].acks.on_arrival(segment, may_wait, self.now);
        let flow = &mut ends[socket.other().side()].flow;
        if flow.receive(segment) && is_open {
            let heard = self.socket_events.len();
            while let Some(arrival) = flow.read() {
                match arrival {
                    Arrival::Message(message) => {
                        self.socket_events.push_back((node, SocketEvent::Message(socket, message)))
                    }
                    Arrival::End => {
                        self.socket_events.push_back((node, SocketEvent::Closed(socket)));
                        break;
                    }
                }
            }
            if self.socket_events.len() == heard {
                self.socket_events.push_back((node, SocketEvent::Progress(socket)));
            }
        }
        if acks_at_once {
            self.signal(socket, Signal::Ack(segment));
        }
        self.forget_if_finished(socket);
    }

    fn forget_if_finished(&mut self, socket: Socket) {
        let Some(ends) = self.connections.get(&socket.connection()) else { return };
        let own = &ends[socket.side()];
        let theirs = &ends[socket.other().side()];
        if own.flow.is_finished() && (theirs.flow.has_ended() || theirs.state == State::Gone) {
            self.forget(socket);
        }
    }
}
