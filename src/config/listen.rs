//! Addresses to listen on.

use std::fmt;
use std::net::SocketAddr;
use std::path::Path;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::nbd::Address;

const LOOPBACK: &str = "127.0.0.1";
const NBD_PORT: u16 = 10809;

/// `unix:PATH` or `HOST:PORT`. A port alone is on loopback.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct Listen(pub Address);

impl Listen {
    /// Starts a relative socket path from `folder`.
    pub fn resolve(self, folder: &Path) -> Self {
        match self.0 {
            Address::Unix(path) => Self(Address::Unix(super::paths::resolve(&path, folder))),
            Address::Tcp { .. } => self,
        }
    }
}

impl Default for Listen {
    fn default() -> Self {
        Self(Address::Tcp { host: LOOPBACK.into(), port: NBD_PORT })
    }
}

impl From<SocketAddr> for Listen {
    fn from(address: SocketAddr) -> Self {
        Self(Address::Tcp { host: address.ip().to_string(), port: address.port() })
    }
}

impl FromStr for Listen {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let wrong = || {
            format!(
                "{text:?} is not an address: write unix:PATH or HOST:PORT, as in {}",
                Self::default()
            )
        };
        let text = text.trim();
        let scheme = text.split_once(':').filter(|(scheme, _)| scheme.eq_ignore_ascii_case("unix"));
        if let Some(path) = scheme.map(|(_, path)| path).or(text.starts_with('/').then_some(text)) {
            return if path.is_empty() {
                Err(wrong())
            } else {
                Ok(Self(Address::Unix(path.into())))
            };
        }
        if let Ok(address) = text.parse::<SocketAddr>() {
            return Ok(address.into());
        }
        let (host, port) = text.rsplit_once(':').unwrap_or(("", text));
        if !host.chars().all(|c| c.is_ascii_alphanumeric() || ".-_".contains(c)) {
            return Err(wrong());
        }
        let host = if host.is_empty() { LOOPBACK.into() } else { host.to_ascii_lowercase() };
        Ok(Self(Address::Tcp { host, port: port.parse().map_err(|_| wrong())? }))
    }
}

impl fmt::Display for Listen {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Address::Unix(path) => write!(out, "unix:{}", path.display()),
            Address::Tcp { host, port } if host.contains(':') => write!(out, "[{host}]:{port}"),
            Address::Tcp { host, port } => write!(out, "{host}:{port}"),
        }
    }
}

impl From<Listen> for String {
    fn from(listen: Listen) -> Self {
        listen.to_string()
    }
}

impl TryFrom<String> for Listen {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}
