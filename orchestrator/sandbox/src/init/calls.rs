//! Reads the `call` and `return` events that a program prints.

use serde_json::Value;
use sha2::{Digest, Sha256};
use testbed_input::words::hex;
use testbed_results::metrics::{Call, RESERVED_KINDS, Return};

/// The most bytes of a key, a value or an error that go into the event log.
const LONGEST: usize = 256;

/// Long text becomes its beginning and a hash of the whole,
/// so that equal values stay equal and others stay apart.
pub(super) fn shortened(text: String) -> String {
    if text.len() <= LONGEST {
        return text;
    }
    let hash = hex(&Sha256::digest(&text)[..12]);
    format!("{}…{hash}", &text[..text.floor_char_boundary(LONGEST - '…'.len_utf8() - hash.len())])
}

/// Any JSON can be a key or a value. The number 3 and the text "3" are the same.
fn text(value: &Value) -> String {
    shortened(match value {
        Value::Null => String::new(),
        Value::String(text) => text.clone(),
        other => other.to_string(),
    })
}

fn id(event: &Value) -> Result<String, &'static str> {
    Some(text(&event["id"])).filter(|id| !id.is_empty()).ok_or("`call` and `return` need an `id`")
}

pub(super) fn parse_call(event: &Value) -> Result<Call, &'static str> {
    let [op, key, value, expected] = ["op", "key", "value", "expected"].map(|name| text(&event[name]));
    if op.is_empty() {
        return Err("`call` needs an `op`, like \"read\"");
    } else if RESERVED_KINDS.contains(&&*op) {
        return Err("the `op` of a `call` cannot be linearizable, lost, undecided or anomalies");
    }
    Ok(Call { id: id(event)?, op, key, value, expected, last: false })
}

pub(super) fn parse_return(event: &Value) -> Result<Return, &'static str> {
    let ok = event["ok"].as_bool().ok_or("`return` needs true or false as its `ok`")?;
    let swapped = match event["swapped"] {
        Value::Null => None,
        Value::Bool(swapped) => Some(swapped),
        _ => return Err("the `swapped` of a `return` must be true or false"),
    };
    Ok(Return { id: id(event)?, ok, swapped, value: text(&event["value"]), error: text(&event["error"]) })
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_number_and_its_text_are_one_value() {
        let call = |id, value| parse_call(&json!({ "id": id, "op": "write", "key": "k", "value": value }));
        assert_eq!(call(json!(7), json!(3)), call(json!("7"), json!("3")));
        assert_eq!(call(json!(7), json!(3)).unwrap().value, "3");
    }

    #[test]
    fn an_event_that_lacks_something_is_refused() {
        assert!(parse_call(&json!({ "op": "read" })).is_err());
        assert!(parse_call(&json!({ "id": 1 })).is_err());
        assert!(parse_call(&json!({ "id": 1, "op": "lost" })).is_err());
        assert!(parse_return(&json!({ "id": 1, "ok": "false" })).is_err());
        assert!(parse_return(&json!({ "id": 1, "ok": true, "swapped": "no" })).is_err());
    }

    #[test]
    fn long_values_that_differ_only_at_the_end_stay_apart() {
        let [first, again, other] = ["a", "a", "b"].map(|end| shortened("é".repeat(LONGEST) + end));
        assert!(first.len() <= LONGEST && first == again && first != other);
    }
}
