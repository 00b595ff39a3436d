//! The shapes that many keys have.

use crate::Shape::{self, Scalar, Word};

pub const TEXT: Shape = Scalar("text");
pub const NAME: Shape = Scalar("name");
pub const FILE: Shape = Scalar("path");
pub const NUMBER: Shape = Scalar("number");
pub const TIME: Shape = Scalar("time");
pub const SHARE: Shape = Scalar("percentage");
pub const FLAG: Shape = Word(&["true", "false"]);

/// The `name` of each item of a constant list, for a [`Word`].
#[macro_export]
macro_rules! names_of {
    ($list:expr) => {{
        let mut names = [""; $list.len()];
        let mut index = 0;
        while index < names.len() {
            names[index] = $list[index].name;
            index += 1;
        }
        names
    }};
}
