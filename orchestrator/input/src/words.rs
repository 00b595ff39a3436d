//! Numbers and names, written for people.

use std::borrow::Cow;

use unicode_normalization::UnicodeNormalization;

/// Unicode can write `é` as one character, or as `e` and an accent.
/// This gives the first form, in which names are compared.
pub fn composed(text: &str) -> Cow<'_, str> {
    if text.is_ascii() { text.into() } else { text.nfc().collect::<String>().into() }
}

pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// A time in the unit that suits it, to three figures or so.
pub fn duration(seconds: f64) -> String {
    let (value, unit) = match seconds {
        0.0 => (0.0, "s"),
        ..0.001 => (seconds * 1e6, "µs"),
        ..1.0 => (seconds * 1e3, "ms"),
        ..600.0 => (seconds, "s"),
        ..36_000.0 => (seconds / 60.0, "min"),
        ..864_000.0 => (seconds / 3600.0, "h"),
        _ => (seconds / 86_400.0, "days"),
    };
    let scale = if value < 10.0 {
        100.0
    } else if value < 100.0 {
        10.0
    } else {
        1.0
    };
    format!("{} {unit}", (value * scale).round() / scale)
}

/// Never rounds a share up to 100% or down to 0%: whether anyone was missed is the point.
pub fn percent(share: f64) -> String {
    let rounded = |scale: f64| (share * 100.0 * scale).round() / scale;
    let is_honest =
        |percent: &f64| (*percent == 100.0) == (share == 1.0) && (*percent == 0.0) == (share == 0.0);
    format!("{}%", [1e1, 1e2, 1e4].map(rounded).into_iter().find(is_honest).unwrap_or(share * 100.0))
}

/// A number to three figures, without an exponent.
pub fn figure(value: f64) -> String {
    let scale = 10_f64.powi((2.0 - value.abs().log10().floor()).clamp(0.0, 9.0) as i32);
    ((value * scale).round() / scale + 0.0).to_string()
}

/// "1 node", "5,000 routers".
pub fn counted(count: usize, noun: &str) -> String {
    let digits = count.to_string();
    let groups: Vec<_> = digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy).collect();
    format!("{} {noun}{}", groups.join(","), if count == 1 { "" } else { "s" })
}

/// The first few of `total` names, and how many more there are.
pub fn some_of(names: &[String], total: usize, shown: usize) -> String {
    let shown = &names[..names.len().min(shown)];
    match total - shown.len() {
        0 => shown.join(", "),
        more => format!("{} and {more} more", shown.join(", ")),
    }
}

/// Text from a node or a file, made unable to steer a terminal.
pub fn printable(text: &str) -> String {
    console::strip_ansi_codes(text).chars().map(|c| if c.is_control() { ' ' } else { c }).collect()
}
