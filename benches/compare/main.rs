//! The project's benchmark. `benches/run` installs what it needs and starts it.

mod costs;
mod figures;
mod fio;
mod footprint;
mod isal;

mod kernels;
mod process;
mod profile;
mod race;
mod rebuild;
mod reshape;
mod rotating;
mod server;
mod spindles;
mod targets;

use std::path::PathBuf;
use std::process::{Command, ExitCode};
use std::time::Instant;

use anyhow::Result;
use clap::{Parser, ValueEnum};
use stripewise::base::units::{format_size, parse_size};

use crate::fio::Preset;

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
enum Section {
    /// Modelled hard disks of 1 TiB, in virtual time
    Rotating,
    /// RAID5, RAID1 and degraded RAID5 against nbdkit and qemu-nbd
    Peers,
    /// XOR and P+Q against ISA-L
    Kernels,
    /// Other levels, no checksums, a journal device, TCP and the fallback I/O paths
    Variants,
    /// Checksums when their table far exceeds its cache
    Checksums,
    /// What the workload profile costs
    Profile,
    /// Ten times the cache, the array and the connections
    Scaling,
    /// Peak memory, and the start of a 100 TiB array
    Memory,
    /// CPU time and member I/O of an idle server
    Idle,
    /// Rebuild speed, and what clients keep meanwhile
    Rebuild,
    /// Reshape speed, and the longest wait of a client
    Reshape,
}

/// Benchmarks stripewise. Markdown goes to stdout, and progress to stderr.
#[derive(Parser)]
#[command(bin_name = "benches/run")]
pub struct Settings {
    /// What to measure [default: everything]
    sections: Vec<Section>,
    /// Only these loads, where a section has several
    #[arg(long = "load", value_delimiter = ',')]
    loads: Vec<Preset>,
    /// Only servers whose name holds this text, in `peers` and `variants`
    #[arg(long = "server", value_name = "TEXT", value_delimiter = ',')]
    servers: Vec<String>,
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,
    /// The length of a run. Write runs go on until they have filled the cache
    #[arg(long, default_value_t = 1.5)]
    seconds: f64,
    /// How much is written beforehand, and then used
    #[arg(long, default_value = "2G", value_parser = parse_size)]
    range: u64,
    #[arg(long, default_value = "256M", value_parser = parse_size)]
    cache_size: u64,
    /// The size of each sparse member, where a section does not need its own
    #[arg(long, default_value = "16G", value_parser = parse_size)]
    member_size: u64,
    /// A folder on the filesystem to test, with room for 15 times the range
    #[arg(long, default_value = env!("CARGO_TARGET_TMPDIR"))]
    dir: PathBuf,
    /// The program to measure
    #[arg(long, env = "STRIPEWISE", default_value = env!("CARGO_BIN_EXE_stripewise"))]
    binary: PathBuf,
    /// Passed by `cargo bench`, and not by `cargo test --all-targets`
    #[arg(long, hide = true)]
    bench: bool,
}

impl Settings {
    fn wants_load(&self, load: Preset) -> bool {
        self.loads.is_empty() || self.loads.contains(&load)
    }

    fn wants_server(&self, name: &str) -> bool {
        let name = name.to_lowercase();
        self.servers.is_empty() || self.servers.iter().any(|s| name.contains(&s.to_lowercase()))
    }
}

fn main() -> Result<ExitCode> {
    let mut settings = Settings::parse();
    if !settings.bench {
        eprintln!("this is a benchmark: start it with benches/run");
        return Ok(ExitCode::SUCCESS);
    }
    anyhow::ensure!((0.01..1e6).contains(&settings.seconds), "--seconds must be at least 0.01");
    std::fs::create_dir_all(&settings.dir)?;
    settings.dir = settings.dir.canonicalize()?;
    settings.binary = settings.binary.canonicalize()?;
    process::outlive_interrupts();
    describe_run(&settings);
    let mut code = ExitCode::SUCCESS;
    for &section in Section::value_variants() {
        if !settings.sections.is_empty() && !settings.sections.contains(&section) {
            continue;
        }
        let started = Instant::now();
        let outcome = match section {
            Section::Rotating => rotating::run(),
            Section::Peers => targets::run(&settings),
            Section::Kernels => kernels::run(&settings),
            Section::Variants => costs::variants(&settings),
            Section::Checksums => costs::cold_checksums(&settings),
            Section::Profile => profile::run(&settings),
            Section::Scaling => costs::scaling(&settings),
            Section::Memory => footprint::memory(&settings),
            Section::Idle => footprint::idle(&settings),
            Section::Rebuild => rebuild::run(&settings),
            Section::Reshape => reshape::run(&settings),
        };
        process::check_interrupt()?;
        if let Err(error) = outcome {
            println!("\n**{section:?} failed:** {error:#}");
            code = ExitCode::FAILURE;
        }
        eprintln!("{section:?} took {:.0?}", started.elapsed());
    }
    Ok(code)
}

fn describe_run(settings: &Settings) {
    let first_line = |command: &mut Command| {
        let output = process::output(command).unwrap_or_else(|_| "unknown".into());
        output.lines().next().unwrap_or_default().trim().to_owned()
    };
    let version = |program: &std::ffi::OsStr| first_line(Command::new(program).arg("--version"));
    let field = |file, name| process::field(file, name).unwrap_or_else(|_| "unknown".into());
    println!("# Benchmark\n");
    println!(
        "- {} cores of {}, {} of memory, Linux {}, {}",
        std::thread::available_parallelism().map_or(1, usize::from),
        field("/proc/cpuinfo", "model name"),
        format_size(parse_size(&field("/proc/meminfo", "MemTotal")).unwrap_or(0)),
        first_line(Command::new("uname").arg("-r")),
        first_line(Command::new("findmnt").args(["-no", "FSTYPE", "-T"]).arg(&settings.dir)),
    );
    let tools = ["fio", "nbdkit", "qemu-nbd"].map(|tool| version(tool.as_ref()));
    println!("- {}, {}", version(settings.binary.as_ref()), tools.join(", "));
    println!(
        "- {} interleaved rounds of {} s, on {} written beforehand, with a {} cache and sparse \
         members of {}",
        settings.rounds,
        settings.seconds,
        format_size(settings.range),
        format_size(settings.cache_size),
        format_size(settings.member_size),
    );
    println!("- Each figure is the median, with the lowest and highest in brackets");
    if cfg!(debug_assertions) {
        println!("- **This is a debug build, so its figures mean nothing**");
    }
}
