//! The two events of an operation, as a program prints them and as the event log has them.

use serde::{Deserialize, Serialize};

/// The kinds of operation whose answers are checked.
pub const READ: &str = "read";
pub const WRITE: &str = "write";
pub const CAS: &str = "cas";
/// The keys of the summary's `operations` that are not kinds of operation.
pub const RESERVED_KINDS: [&str; 4] = ["linearizable", "lost", "undecided", "anomalies"];
/// How the id of an operation starts if testbed made it, for a group's `operations`.
pub const TESTBED_ID: &str = "testbed-";

/// A client asks for something. Empty text stands for no key, or no value.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Call {
    /// Tells the operation from the others that its node has under way.
    pub id: String,
    pub op: String,
    #[serde(skip_serializing_if = "String::is_empty")]
    pub key: String,
    /// What a `write` or a `cas` stores.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub value: String,
    /// What a `cas` must find in order to store its value.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub expected: String,
    /// The call is one of the reads that testbed makes after `until`.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub last: bool,
}

/// A client has its answer, or has given up.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Return {
    pub id: String,
    pub ok: bool,
    /// What a `read` found.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub value: String,
    /// False for a `cas` that found another value than it expected, and so stored nothing.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub swapped: Option<bool>,
    #[serde(skip_serializing_if = "String::is_empty")]
    pub error: String,
}
