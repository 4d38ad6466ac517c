//! The server's settings, and the TOML file that holds them.

mod edit;
mod entry;
mod forms;
mod keys;
mod listen;
mod paths;
mod read;
#[cfg(test)]
mod tests;

use std::path::PathBuf;
use std::time::Duration;

use tracing::level_filters::LevelFilter;

pub use self::edit::ConfigFile;
pub use self::forms::{
    parse_fraction, parse_name, parse_rate, resolve_member, resolve_pattern, slow_rate_warning,
};
pub use self::keys::Change;
pub use self::listen::Listen;
pub use self::read::Error;
use crate::base::MIB;
use crate::cache::CacheSettings;
use crate::member::Io;
use crate::model::advice::AdvisorSettings;
use crate::raid::{Layout, Level};
use crate::{array, nbd};

/// The file that the packaged service reads.
pub const SYSTEM_FILE: &str = "/etc/stripewise/stripewise.toml";
/// Where the packaged service listens.
pub const SYSTEM_SOCKET: &str = "/run/stripewise/nbd";
/// The name of an array that was created without one.
pub const DEFAULT_NAME: &str = "array0";

/// Bytes a second, or `None` for no fixed limit.
pub type Rate = Option<u64>;

#[derive(Clone, Debug)]
pub struct Config {
    /// The file that it was read from.
    pub file: Option<PathBuf>,
    pub listen: Vec<Listen>,
    /// Nobody asked for `listen`, so it gives way to sockets that systemd passes in.
    pub listen_is_default: bool,
    /// Whether clients beyond loopback may do without TLS.
    pub allow_plaintext: bool,
    /// The users, and as `@name` the groups, that may connect over TCP from this machine. `*` is
    /// everybody, as is `None`, which draws a warning.
    pub local_users: Option<Vec<String>>,
    pub control: Option<PathBuf>,
    pub metrics: Option<Listen>,
    /// A program and its arguments. Empty for none.
    pub alert_command: Vec<String>,
    /// Where to pass alerts on, for another process to run that command. It is no key of the file.
    pub alert_socket: Option<PathBuf>,
    pub lock_memory: bool,
    /// Threads that take on the socket work of each array's second and later connections.
    pub workers: usize,
    pub log_format: LogFormat,
    pub log_level: LevelFilter,
    pub tls: TlsConfig,
    pub limits: nbd::Limits,
    /// The bytes that all requests in flight may hold.
    pub request_memory: u64,
    pub arrays: Vec<ArrayConfig>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum LogFormat {
    Text,
    Json,
}

#[derive(Clone, Debug)]
pub struct TlsConfig {
    /// TLS is on when there is one.
    pub certificate: Option<PathBuf>,
    pub key: Option<PathBuf>,
    pub client_ca: Option<PathBuf>,
    pub required: bool,
    pub on_unix_sockets: bool,
}

#[derive(Clone, Debug)]
pub struct ArrayConfig {
    /// The export's name. Without one it is the name that the members hold.
    pub name: Option<String>,
    /// With one, no other array is served under this name, and its devices are searched for.
    pub uuid: Option<uuid::Uuid>,
    /// Absolute paths or URIs, as are `journals` and `spares`.
    pub members: Vec<String>,
    pub journals: Vec<String>,
    pub spares: Vec<String>,
    /// Paths, folders and globs to look in, beside this machine's block devices.
    pub search: Vec<String>,
    /// For `create`, as are `layout` and `stripe_unit`. From then on the members hold the shape.
    pub level: Option<Level>,
    pub layout: Option<Layout>,
    pub stripe_unit: Option<u64>,
    pub io: Io,
    pub wait_for_members: Duration,
    /// How long every client's requests wait while the array is failed or out of space.
    pub outage_wait: Duration,
    pub settings: array::Settings,
    /// Without it, the arrays share a part of the machine's memory for checksums.
    pub checksum_memory: Option<u64>,
    pub cache: CacheSettings,
    pub advisor: AdvisorSettings,
    /// A model of the members: a file, or a built-in name. Without one the advisor fits its own.
    pub advisor_disk: Option<PathBuf>,
}

impl Default for Config {
    fn default() -> Self {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        Self {
            file: None,
            listen: vec![Listen::default()],
            listen_is_default: true,
            allow_plaintext: false,
            local_users: None,
            control: None,
            metrics: None,
            alert_command: Vec::new(),
            alert_socket: None,
            lock_memory: true,
            workers: (cores - 1).min(8),
            log_format: LogFormat::Text,
            log_level: LevelFilter::INFO,
            tls: TlsConfig {
                certificate: None,
                key: None,
                client_ca: None,
                required: true,
                on_unix_sockets: true,
            },
            limits: nbd::Limits::default(),
            request_memory: 32 * MIB,
            arrays: Vec::new(),
        }
    }
}

impl Default for ArrayConfig {
    fn default() -> Self {
        Self {
            name: None,
            uuid: None,
            members: Vec::new(),
            journals: Vec::new(),
            spares: Vec::new(),
            search: Vec::new(),
            level: None,
            layout: None,
            stripe_unit: None,
            io: Io::default(),
            wait_for_members: Duration::from_secs(30),
            outage_wait: Duration::ZERO,
            settings: array::Settings::default(),
            checksum_memory: None,
            cache: CacheSettings::default(),
            advisor: AdvisorSettings::default(),
            advisor_disk: None,
        }
    }
}

impl Config {
    /// Refuses to let clients beyond this machine read and write in the clear by accident.
    pub fn check_exposure(&self, listen: &Listen) -> Result<(), String> {
        let TlsConfig { certificate, client_ca, required, .. } = &self.tls;
        let needs_tls = certificate.is_some() && (*required || client_ca.is_some());
        if listen.0.is_local() || needs_tls || self.allow_plaintext {
            return Ok(());
        }
        Err(format!(
            "anyone who can reach {listen} could read and write the arrays without TLS\n  help: \
             require TLS with tls.certificate and tls.key, or accept the risk with \
             allow-plaintext = true (--allow-plaintext)"
        ))
    }
}

impl ArrayConfig {
    /// Members, journals and spares.
    pub fn devices(&self) -> impl Iterator<Item = &String> {
        self.members.iter().chain(&self.journals).chain(&self.spares)
    }
}
