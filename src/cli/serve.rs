//! `stripewise serve`.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use tracing::level_filters::LevelFilter;

use super::args::{parse_member, working_folder};
use super::exit::Exit;
use super::failure::usage;
use crate::base::units::{parse_duration, parse_size};
use crate::cache::{CacheMode, LargeWrites, SyncMode};
use crate::config::{ArrayConfig, Config, Listen, LogFormat, Rate, parse_fraction, parse_rate};
use crate::daemon;
use crate::member::Io;
use crate::model::advice::AdvisorMode;

/// Serve arrays over NBD
///
/// Give one array's members, or a config file with any number of arrays. Options override the
/// file. SIGHUP reads it again. SIGTERM and SIGINT destage everything and mark the arrays clean.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  stripewise serve --listen unix:/run/stripewise/nbd /dev/sdb /dev/sdc /dev/sdd
  stripewise serve --listen unix:/run/tank.sock --cache-size 1G a.img b.img c.img
  stripewise serve --config /etc/stripewise/stripewise.toml")]
pub struct Args {
    /// Members, journals and spares, in any order
    #[arg(value_name = "MEMBER", required_unless_present = "config", conflicts_with = "config")]
    members: Vec<String>,

    /// Read the arrays and settings from this TOML file
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,

    #[command(flatten)]
    server: ServerOptions,

    #[command(flatten)]
    array: ArrayOptions,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Server")]
struct ServerOptions {
    /// unix:PATH or HOST:PORT; may be repeated [default: 127.0.0.1:10809]
    #[arg(long, value_name = "ADDRESS")]
    listen: Vec<Listen>,

    /// The socket for `status` and the other commands [default: where they look for it]
    #[arg(long, value_name = "PATH")]
    control: Option<PathBuf>,

    /// Serve Prometheus metrics at this HOST:PORT
    #[arg(long, value_name = "ADDRESS")]
    metrics: Option<Listen>,

    /// Require TLS, with this PEM certificate
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    tls_certificate: Option<PathBuf>,

    /// The certificate's private key
    #[arg(long, value_name = "FILE", requires = "tls_certificate")]
    tls_key: Option<PathBuf>,

    /// Require client certificates that this authority signed
    #[arg(long, value_name = "FILE", requires = "tls_certificate")]
    tls_client_ca: Option<PathBuf>,

    /// Listen beyond loopback without TLS, so that anyone who reaches the port can read and write
    #[arg(long)]
    allow_plaintext: bool,

    /// Who may connect over TCP from this machine: users, and groups as @NAME [default: everybody]
    #[arg(long, value_name = "NAMES", value_delimiter = ',')]
    local_users: Option<Vec<String>>,

    /// Pass alerts to this socket, where `stripewise alert` runs the alert command unconfined
    #[arg(long, value_name = "PATH")]
    alert_socket: Option<PathBuf>,

    /// Threads for the socket work of second and later connections [default: cores - 1]
    #[arg(long, value_name = "N")]
    workers: Option<u8>,

    /// The log's form [default: text]
    #[arg(long, value_name = "FORMAT", ignore_case = true)]
    log_format: Option<LogFormat>,

    /// error, warn, info, debug or trace [default: info]
    #[arg(long, value_name = "LEVEL")]
    log_level: Option<LevelFilter>,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Arrays")]
struct ArrayOptions {
    /// Write nothing to the members, and refuse clients' writes
    #[arg(long)]
    read_only: bool,

    /// Start from stale members, or without a lost journal. `examine` says what that risks
    #[arg(long)]
    force: bool,

    /// How long to wait for absent members [default: 0s; 30s with --config]
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    wait_for_members: Option<Duration>,

    /// Take a member for down once it has answered nothing for this long [default: 15s]
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    member_timeout: Option<Duration>,

    /// How long every client's requests wait for an array that is failed or full [default: 0s]
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    outage_wait: Option<Duration>,

    /// Cap rebuild, scrub and reshape, as in 50M/s [default: auto]
    #[arg(long, value_name = "RATE", value_parser = parse_rate)]
    job_rate: Option<Rate>,

    /// auto, uring, threads or buffered [default: auto]
    #[arg(long, value_name = "WAY")]
    io: Option<Io>,

    /// direct: whole stripes skip the log. logged: nothing does [default: direct]
    #[arg(long, value_name = "WAY")]
    large_writes: Option<LargeWrites>,

    /// flush: writes are durable once flushed. always: before each reply [default: flush]
    #[arg(long, value_name = "WHEN")]
    sync: Option<SyncMode>,

    /// off, suggest a better stripe unit, or apply it [default: suggest]
    #[arg(long, value_name = "MODE")]
    advisor: Option<AdvisorMode>,

    /// Memory for each array's cache [default: 256M]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    cache_size: Option<u64>,

    /// write-back or write-through [default: write-back]
    #[arg(long, value_name = "MODE")]
    cache_mode: Option<CacheMode>,

    /// The dirty share of the cache at which destaging starts [default: 40%]
    #[arg(long, value_name = "SHARE", value_parser = parse_fraction)]
    low_water: Option<f64>,

    /// The dirty share at which it runs flat out [default: 80%]
    #[arg(long, value_name = "SHARE", value_parser = parse_fraction)]
    high_water: Option<f64>,

    /// Destage dirty data that is this old [default: 30s]
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    max_age: Option<Duration>,

    /// Do not read ahead of sequential readers
    #[arg(long)]
    no_read_ahead: bool,
}

pub fn run(args: Args) -> Result<()> {
    let mut config = args.settings()?;
    config.arrays.iter_mut().for_each(|array| array.settings.force = args.array.force);
    daemon::run(config, || args.settings(), |_| ())
        .map_err(|error| if error.is::<daemon::Logged>() { Exit(1).into() } else { error })
}

impl Args {
    fn settings(&self) -> Result<Config> {
        let mut config = match &self.config {
            Some(file) => Config::load(file)?,
            None => Config { arrays: vec![array_of(&self.members)?], ..Config::default() },
        };
        self.server.apply(&mut config);
        config.arrays.iter_mut().try_for_each(|array| self.array.apply(array))?;
        Ok(config)
    }
}

/// An array that is named on the command line, where nobody wants to wait for a member.
pub fn array_of(names: &[String]) -> Result<ArrayConfig> {
    let members =
        names.iter().map(|name| parse_member(name).map_err(usage)).collect::<Result<_>>()?;
    Ok(ArrayConfig { members, wait_for_members: Duration::ZERO, ..ArrayConfig::default() })
}

fn set<T>(setting: &mut T, option: Option<T>) {
    if let Some(value) = option {
        *setting = value;
    }
}

impl ServerOptions {
    fn apply(&self, config: &mut Config) {
        let folder = working_folder();
        let place = |address: &Listen| address.clone().resolve(&folder);
        let path = |path: &Option<PathBuf>| path.as_ref().map(|path| Some(folder.join(path)));
        if !self.listen.is_empty() {
            config.listen = self.listen.iter().map(place).collect();
            config.listen_is_default = false;
        }
        set(&mut config.control, path(&self.control));
        set(&mut config.alert_socket, path(&self.alert_socket));
        set(&mut config.metrics, self.metrics.as_ref().map(place).map(Some));
        set(&mut config.tls.certificate, path(&self.tls_certificate));
        set(&mut config.tls.key, path(&self.tls_key));
        set(&mut config.tls.client_ca, path(&self.tls_client_ca));
        config.tls.required |= self.tls_certificate.is_some();
        config.allow_plaintext |= self.allow_plaintext;
        set(&mut config.local_users, self.local_users.clone().map(Some));
        set(&mut config.workers, self.workers.map(usize::from));
        set(&mut config.log_format, self.log_format);
        set(&mut config.log_level, self.log_level);
    }
}

impl ArrayOptions {
    fn apply(&self, array: &mut ArrayConfig) -> Result<()> {
        if self.member_timeout.is_some_and(|timeout| timeout.is_zero()) {
            return Err(usage(
                "--member-timeout 0 would fail every member\n  help: give a longer time",
            ));
        }
        set(&mut array.advisor.mode, self.advisor);
        let ArrayConfig { settings, cache, .. } = array;
        settings.read_only |= self.read_only;
        set(&mut settings.member_timeout, self.member_timeout);
        set(&mut settings.job_rate, self.job_rate);
        set(&mut cache.large_writes, self.large_writes);
        set(&mut cache.sync, self.sync);
        set(&mut cache.size, self.cache_size);
        set(&mut cache.mode, self.cache_mode);
        set(&mut cache.low_water, self.low_water);
        set(&mut cache.high_water, self.high_water);
        set(&mut cache.max_age, self.max_age);
        cache.read_ahead &= !self.no_read_ahead;
        set(&mut array.wait_for_members, self.wait_for_members);
        set(&mut array.outage_wait, self.outage_wait);
        set(&mut array.io, self.io);
        array.cache.check().map_err(usage)
    }
}
