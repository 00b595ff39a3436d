//! The one way in for the files that users bring, and the errors that point into them.

mod fields;
mod problem;
mod schema;
mod source;
mod table;
mod yaml;

pub use fields::{Fields, FromYaml, Key, Section, Shape};
pub use problem::{Place, Problem, Result, one_of};
pub use source::{GZIP_MAGIC, Source};
pub use table::{Row, Table, column, data_lines, number, time_unit};
pub use yaml::{Value, Yaml};
