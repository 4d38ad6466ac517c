//! The ways in which a disk's file may spell its keys and values: those of the config file.

use toml::{Table, Value};

use crate::base::text::{escape, parse_flag};
use crate::base::units::{parse_duration, parse_size, parse_speed};

/// The same table with keys as the fields are named, and values as plain numbers and flags.
/// `within` is its own name and a dot.
pub fn plain(table: Table, within: &str) -> Result<Table, String> {
    let mut plain_table = Table::new();
    for (written, value) in table {
        let (key, name) = (snake_case(&written), format!("{within}{}", escape(&written)));
        let read = |text: &str| plain_value(&key, text).map_err(|why| format!("{name}: {why}"));
        let value = match value {
            Value::Table(inner) => plain(inner, &format!("{name}."))?.into(),
            Value::String(text) => read(&text)?,
            Value::Array(_) => return Err(format!("{name}: it takes one value, not a list")),
            other => read(&other.to_string())?,
        };
        if plain_table.insert(key, value).is_some() {
            return Err(format!("{name} is set twice"));
        }
    }
    Ok(plain_table)
}

fn snake_case(key: &str) -> String {
    let (mut snake, mut after_lower) = (String::new(), false);
    for c in key.trim().chars() {
        snake.extend((after_lower && c.is_ascii_uppercase()).then_some('_'));
        snake.push(if "- ".contains(c) { '_' } else { c.to_ascii_lowercase() });
        after_lower = c.is_ascii_lowercase();
    }
    snake
}

fn plain_value(key: &str, text: &str) -> Result<Value, String> {
    let whole = |number: u64| {
        i64::try_from(number).map(Value::from).map_err(|_| format!("{text:?} is too large"))
    };
    match key {
        "capacity" | "used" | "look_ahead" | "write_cache" => whole(parse_size(text)?),
        "track_buffer" | "synchronized" => parse_flag(text).map(Value::from),
        "cylinders" | "zones" | "queue_depth" | "parallelism" => {
            let count = text.trim().parse::<u32>().map(Value::from);
            count.map_err(|_| format!("{text:?} is not a whole number up to {}", u32::MAX))
        }
        "rpm" => {
            let turns = text.to_lowercase().trim().trim_end_matches("rpm").trim().parse::<f64>();
            turns.map(Value::from).map_err(|_| format!("{text:?} is not a speed such as 7200"))
        }
        _ if key.ends_with("_rate") => whole(parse_speed(text)?),
        _ if key.ends_with("_ms") => match text.trim().parse::<f64>() {
            Ok(milliseconds) => Ok(milliseconds.into()),
            Err(_) => Ok((parse_duration(text)?.as_nanos() as f64 / 1e6).into()),
        },
        _ => Ok(text.into()),
    }
}
