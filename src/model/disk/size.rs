//! Bytes, as a number or as text such as `"300 MiB"` or `"250 MiB/s"`.

use serde::de::Error;
use serde::{Deserialize, Deserializer, Serializer};

use crate::base::units::parse_size;

#[derive(Deserialize)]
#[serde(untagged, expecting = "expected bytes, or a size in quotes such as \"300 MiB\"")]
enum Written {
    Bytes(u64),
    Text(String),
}

pub fn serialize<S: Serializer>(bytes: &u64, out: S) -> Result<S::Ok, S::Error> {
    out.serialize_u64(*bytes)
}

pub fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<u64, D::Error> {
    match Written::deserialize(from)? {
        Written::Bytes(bytes) => Ok(bytes),
        Written::Text(text) => parse_size(text.trim_end_matches("/s")).map_err(Error::custom),
    }
}

pub fn is_zero(bytes: &u64) -> bool {
    *bytes == 0
}
