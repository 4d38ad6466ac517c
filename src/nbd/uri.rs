//! NBD URIs, with libnbd's parameters for TLS.

use std::ffi::OsString;
use std::fmt;
use std::net::IpAddr;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::str::FromStr;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};

use super::wire::{self, DEFAULT_PORT};

const ESCAPED: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'/').remove(b'-').remove(b'.').remove(b'_').remove(b'~');
const FORMS: &str = "write nbd://HOST[:PORT][/EXPORT] or nbd+unix:///[EXPORT]?socket=PATH, \
                     with nbds in place of nbd for TLS";

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Address {
    Tcp { host: String, port: u16 },
    Unix(PathBuf),
}

impl Address {
    /// Whether it is certain to be on this machine.
    pub fn is_local(&self) -> bool {
        match self {
            Self::Unix(_) => true,
            Self::Tcp { host, .. } => {
                host == "localhost"
                    || host.parse().is_ok_and(|ip: IpAddr| ip.to_canonical().is_loopback())
            }
        }
    }
}

/// Where an export is, and how to reach it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Uri {
    pub address: Address,
    pub export: String,
    pub tls: bool,
    /// A folder with `ca-cert.pem`, and perhaps `client-cert.pem` and `client-key.pem`.
    pub tls_certificates: Option<PathBuf>,
    /// The name that the server's certificate must bear, if it is not the host's.
    pub tls_hostname: Option<String>,
}

impl Uri {
    /// An export that is reached without TLS.
    pub fn plain(address: Address, export: impl Into<String>) -> Self {
        Self {
            address,
            export: export.into(),
            tls: false,
            tls_certificates: None,
            tls_hostname: None,
        }
    }

    /// Whether the text is meant as an NBD URI, valid or not, rather than as a path.
    pub fn is_uri(text: &str) -> bool {
        text.split_once("://").is_some_and(|(scheme, _)| {
            scheme.to_ascii_lowercase().starts_with("nbd") && !scheme.contains('/')
        })
    }

    fn parse(text: &str) -> Result<Self, String> {
        let (scheme, rest) = text.split_once("://").ok_or("it has no scheme")?;
        let (tls, unix) = match scheme.to_ascii_lowercase().as_str() {
            "nbd" => (false, false),
            "nbds" => (true, false),
            "nbd+unix" => (false, true),
            "nbds+unix" => (true, true),
            _ => return Err(format!("the scheme {scheme:?} is not supported")),
        };
        let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (authority, export) = rest.split_once('/').unwrap_or((rest, ""));
        let (mut socket, mut tls_certificates, mut tls_hostname) = (None, None, None);
        for parameter in query.split(['&', ';']).filter(|parameter| !parameter.is_empty()) {
            match parameter.split_once('=').unwrap_or((parameter, "")) {
                (key, "") => return Err(format!("the parameter {key:?} has no value")),
                ("socket", path) if unix => socket = Some(decode_path(path)),
                ("tls-certificates", path) if tls => tls_certificates = Some(decode_path(path)),
                ("tls-hostname", name) if tls => tls_hostname = Some(decode_text(name)?),
                ("tls-type", "x509") | ("tls-verify-peer", "1" | "true") if tls => {}
                _ => return Err(format!("{parameter:?} is not supported with {scheme}://")),
            }
        }
        let address = match socket {
            Some(path) => Address::Unix(path),
            None if unix => return Err("it lacks the socket parameter".into()),
            None => parse_authority(authority)?,
        };
        Ok(Self { address, export: decode_text(export)?, tls, tls_certificates, tls_hostname })
    }
}

fn parse_authority(authority: &str) -> Result<Address, String> {
    if authority.contains('@') {
        return Err("a user name is for pre-shared keys, which are not supported".into());
    }
    let (host, port) = match authority.strip_prefix('[') {
        Some(bracketed) => bracketed.split_once(']').ok_or("its IPv6 address lacks the `]`")?,
        None => authority.split_at(authority.find(':').unwrap_or(authority.len())),
    };
    let port = match port {
        "" => DEFAULT_PORT,
        _ => (port.strip_prefix(':').and_then(|digits| digits.parse().ok()))
            .filter(|&port| port != 0)
            .ok_or("its port is not a number from 1 to 65535")?,
    };
    let host = if host.is_empty() { "localhost".into() } else { host.to_ascii_lowercase() };
    if !host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._:%".contains(&byte)) {
        return Err(format!("{host:?} is not a host name or address"));
    }
    Ok(Address::Tcp { host, port })
}

fn decode_path(text: &str) -> PathBuf {
    OsString::from_vec(percent_decode_str(text).collect()).into()
}

fn decode_text(text: &str) -> Result<String, String> {
    let bytes: Vec<u8> = percent_decode_str(text).collect();
    let text = wire::parse_string(&bytes).ok_or("a name in it is not UTF-8 of at most 4096 bytes");
    Ok(text?.into())
}

fn encode_path(path: &Path) -> impl fmt::Display {
    percent_encode(path.as_os_str().as_bytes(), ESCAPED)
}

impl FromStr for Uri {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Self::parse(text)
            .map_err(|why| format!("{text:?} is not a valid NBD URI: {why}\n  help: {FORMS}"))
    }
}

impl fmt::Display for Uri {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let scheme = if self.tls { "nbds" } else { "nbd" };
        let export = percent_encode(self.export.as_bytes(), ESCAPED);
        let mut query = Vec::new();
        match &self.address {
            Address::Tcp { host, port } if host.contains(':') => {
                write!(f, "{scheme}://[{host}]:{port}/{export}")?;
            }
            Address::Tcp { host, port } => write!(f, "{scheme}://{host}:{port}/{export}")?,
            Address::Unix(path) => {
                write!(f, "{scheme}+unix:///{export}")?;
                query.push(format!("socket={}", encode_path(path)));
            }
        }
        if let Some(folder) = &self.tls_certificates {
            query.push(format!("tls-certificates={}", encode_path(folder)));
        }
        if let Some(name) = &self.tls_hostname {
            query.push(format!("tls-hostname={}", percent_encode(name.as_bytes(), ESCAPED)));
        }
        if query.is_empty() { Ok(()) } else { write!(f, "?{}", query.join("&")) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_form_is_understood() {
        for (text, canonical) in [
            ("nbd://", "nbd://localhost:10809/"),
            ("NBD://Example.org/a%20b", "nbd://example.org:10809/a%20b"),
            ("nbd://[::1]:9//disk", "nbd://[::1]:9//disk"),
            ("nbd+unix:///?socket=/run/a b", "nbd+unix:///?socket=/run/a%20b"),
            ("nbd+unix://?socket=s", "nbd+unix:///?socket=s"),
            (
                "nbds://h/e?tls-certificates=/pki&tls-type=x509",
                "nbds://h:10809/e?tls-certificates=/pki",
            ),
            ("nbds+unix:///e?tls-hostname=h;socket=/s", "nbds+unix:///e?socket=/s&tls-hostname=h"),
        ] {
            assert!(Uri::is_uri(text));
            assert_eq!(text.parse::<Uri>().unwrap().to_string(), canonical);
        }
        assert!(!Uri::is_uri("nbd0.img") && !Uri::is_uri("nbd/x://y"));
    }

    #[test]
    fn a_bad_uri_is_refused_with_its_fault() {
        for (text, fault) in [
            ("nbd+vsock://1", "scheme"),
            ("nbd+unix:///a", "socket parameter"),
            ("nbd://h:70000", "port"),
            ("nbd://[::1", "IPv6"),
            ("nbd://h/%ff", "UTF-8"),
            ("nbd://h?tls-certificates=/pki", "not supported with nbd://"),
            ("nbds://h?tls-verify-peer=false", "not supported"),
            ("nbds://me@h", "pre-shared"),
        ] {
            let error = text.parse::<Uri>().unwrap_err();
            assert!(error.contains(fault), "{error}");
        }
    }

    #[test]
    fn whatever_parses_prints_as_an_equal_uri() {
        let words =
            [":", "/", "?", "&", "=", "[", "]", "%", "%2f", "é", "7", "h", "socket=", "::1"];
        let mut rng = fastrand::Rng::with_seed(1);
        let mut valid = 0;
        for _ in 0..20_000 {
            let mut text = rng.choice(["nbd://", "nbds://", "nbd+unix:///?"]).unwrap().to_owned();
            text.extend((0..rng.usize(..7)).map(|_| rng.choice(words).unwrap()));
            if let Ok(uri) = text.parse::<Uri>() {
                assert_eq!(uri.to_string().parse(), Ok(uri), "{text}");
                valid += 1;
            }
        }
        assert!(valid > 1000);
    }
}
