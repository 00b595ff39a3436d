//! The flags of the commands that read a table.

use serde_json::{Map, Value, json};

#[derive(clap::Args)]
pub(super) struct TableArgs {
    /// The column that has a meaning, by header or number, like delay=latency_p50,rate=none [default:
    /// told from the header]
    #[arg(long, value_name = "MEANING=COLUMN", value_parser = pairs)]
    columns: Vec<Map<String, Value>>,
    /// The unit of a column's numbers, like delay=us,loss=percent [default: told from the header]
    #[arg(long, value_name = "MEANING=UNIT", value_parser = pairs)]
    units: Vec<Map<String, Value>>,
}

impl TableArgs {
    /// The flags as the keys that a scenario has for them.
    pub fn keys(&self) -> Value {
        let merged = |maps: &[Map<_, _>]| {
            maps.iter().flatten().map(|(key, value)| (key.clone(), value.clone())).collect::<Map<_, _>>()
        };
        json!({ "columns": merged(&self.columns), "units": merged(&self.units) })
    }
}

/// A comma that no `key=` follows is part of a header.
fn pairs(text: &str) -> Result<Map<String, Value>, &'static str> {
    let mut pairs: Vec<(&str, String)> = Vec::new();
    for part in text.split(',') {
        match (part.split_once('='), pairs.last_mut()) {
            (Some((key, value)), _) => pairs.push((key.trim(), value.to_owned())),
            (None, Some((_, value))) => *value = format!("{value},{part}"),
            (None, None) => return Err("write a meaning, an equals sign and a value"),
        }
    }
    Ok(pairs.into_iter().map(|(key, value)| (key.to_owned(), value.into())).collect())
}
