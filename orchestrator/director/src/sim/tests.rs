use std::time::Duration;

use testbed_emulator::{Emulator, Graph, PipeSpec, RouterId, Routes, Time};

use super::transport::{SocketEvent, Transport};

/// The packets of a connection on which the caller asks so many questions and then closes, and the called end
/// gives so many answers.
fn packets_of(mut questions: u32, mut answers: u32) -> u64 {
    let mut graph = Graph::new(1);
    let mut spec = PipeSpec::default();
    spec.delay = Duration::from_millis(5);
    let [caller, called] = [(); 2].map(|()| graph.add_node(RouterId(0), spec, spec));
    let mut transport = Transport::new(Emulator::new(&graph, Routes::new(&graph), 1), 2);
    transport.listening[called.index()] = true;
    let socket = transport.connect(caller, called);
    transport.send(socket, vec![0]);
    loop {
        transport.advance(Time::ZERO + Duration::from_secs(60));
        match transport.socket_events.pop_front() {
            Some((node, SocketEvent::Message(socket, _))) if node == caller => {
                questions -= 1;
                if questions == 0 { transport.close(socket) } else { transport.send(socket, vec![0]) }
            }
            Some((_, SocketEvent::Message(socket, _))) if answers > 0 => {
                answers -= 1;
                transport.send(socket, vec![0]);
            }
            Some((_, SocketEvent::Closed(socket))) => transport.close(socket),
            Some(_) => {}
            None => return transport.traffic.packets,
        }
    }
}

#[test]
fn a_dialogue_takes_the_packets_that_it_does_on_linux() {
    // Three to open and three to close. The first question and answer are acknowledged by themselves.
    assert_eq!(packets_of(1, 1), 3 + 4 + 3);
    // The later ones by what follows them.
    assert_eq!(packets_of(3, 3), 3 + 4 + 4 + 3);
    // A question that gets no answer is acknowledged in the end, and so is not sent again.
    assert_eq!(packets_of(2, 1), 3 + 4 + 2);
}
