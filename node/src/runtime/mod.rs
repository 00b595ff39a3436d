//! Puts a node on real sockets, inside a node of a scenario.

mod environment;
mod event_loop;
mod peers;
mod stream;

pub use self::event_loop::run;
