//! The one way in for the files that users bring, and the errors and words that go back to them.
//!
//! This crate is internal to `testbed`, and its items may change in any release.
#![forbid(unsafe_code)]
#![allow(missing_docs)]

mod cache;
mod decode;
mod fields;
pub mod host;
mod problem;
mod record;
mod schema;
pub mod shape;
mod source;
mod table;
pub mod words;
pub mod xml;
mod yaml;

pub use self::cache::{cache_folder, sudo_ids};
pub use self::decode::GZIP_MAGIC;
pub use self::fields::{Fields, FromYaml, Key, Reader, Section, Shape};
pub use self::problem::{Problem, Result, one_of};
pub use self::record::Record;
pub use self::source::{Place, Source};
pub use self::table::{
    Choices, Column, Dimension, Header, Holds, Reading, Role, Roles, Row, Sheet, Table, Title, Unit,
    csv_text, data_lines, is_blank, is_total, letters, number,
};
pub use self::yaml::{Value, Yaml};
