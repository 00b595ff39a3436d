//! Studies: scenarios over a matrix of params and seeds, and the claims that they test.

pub mod array;
mod charts;
mod checks;
mod claim;
pub mod compare;
mod design;
mod file;
mod inputs;
mod judgement;
mod likeness;
mod order;
mod output;
mod page;
mod plot;
mod reasons;
mod results;
mod statistics;
pub mod sweep;
mod window;

pub use self::design::{Cell, Design, Experiment};
pub use self::file::STUDY;
pub use self::inputs::Inputs;
pub use self::order::Order;
pub use self::reasons::reasons_of;
pub use self::results::{DESIGN, Results, reading};
