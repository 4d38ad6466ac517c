//! `stripewise demo`.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use rustix::net::SocketAddrUnix;
use tracing::level_filters::LevelFilter;

use super::args::working_folder;
use super::output::{self, BOLD, PLAIN, paint};
use super::{create, serve};
use crate::base::text::shell_word;
use crate::base::units::{format_size, size_argument};
use crate::base::{GIB, KIB};
use crate::config::{Config, Listen};
use crate::daemon::status::ServerStatus;
use crate::daemon::{self, control};
use crate::nbd::{Address, Uri};
use crate::raid::Level;

const MEMBERS: usize = 5;
const MEMBER_SIZE: u64 = GIB;
const UNIT: u64 = 64 * KIB;

/// Try it: make a RAID5 on sparse files, serve it, and show what to do next
///
/// A second run serves the same array again. Delete its folder to be rid of it.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  stripewise demo
  stripewise demo --dir /var/tmp/demo --listen 127.0.0.1:10810")]
pub struct Args {
    /// The folder for the members' files
    #[arg(long, value_name = "FOLDER", default_value = "demo")]
    dir: PathBuf,

    /// unix:PATH, or HOST:PORT on loopback
    #[arg(long, value_name = "ADDRESS", default_value_t)]
    listen: Listen,

    /// The socket for commands [default: where they look, or in the folder if that is taken]
    #[arg(long, value_name = "PATH")]
    control: Option<PathBuf>,
}

pub fn run(args: Args) -> Result<()> {
    let mut members = images(&args.dir)?;
    if members.is_empty() {
        members = (0..MEMBERS).map(|number| image(&args.dir, number)).collect();
        let mut wanted = create::Args {
            level: Some(Level::Raid5.into()),
            name: Some("demo".into()),
            member_size: Some(MEMBER_SIZE),
            members: members.clone(),
            ..create::Args::default()
        };
        wanted.shape.stripe_unit = Some(UNIT);
        create::make(&wanted)?;
    }
    // Beside another server, the commands need to be told which one is meant.
    let usual = control::own_place().ok().filter(|place| !control::is_live(place));
    let control = args.control.or(usual.clone()).unwrap_or_else(|| args.dir.join("control"));
    let is_usual = usual.as_ref() == Some(&control);
    let config = Config {
        listen: listeners(args.listen, &control),
        listen_is_default: false,
        // It needs a folder, and an absolute path could be too long for a socket.
        control: Some(Path::new(".").join(&control)),
        // Its files hold nothing to keep from anybody.
        local_users: Some(vec!["*".into()]),
        lock_memory: false,
        // A start warns of privileges and of the kernel's features, which a demo does without.
        log_level: LevelFilter::ERROR,
        arrays: vec![serve::array_of(&members)?],
        ..Config::default()
    };
    // Nobody reading is no reason to stop serving.
    let ready =
        |status: &ServerStatus| drop(output::print(guide(status, &args.dir, &control, is_usual)));
    daemon::run(config.clone(), || Ok(config.clone()), ready)?;
    let folder = args.dir.display();
    output::note(format!("Stopped cleanly. Run it again to go on, or delete the folder {folder}."));
    Ok(())
}

/// The address that was asked for, and a Unix socket for `attach` if that is not one.
fn listeners(asked: Listen, control: &Path) -> Vec<Listen> {
    let here = working_folder();
    let socket = here.join(format!("{}.nbd", control.display()));
    // Where the path is too long for a socket, `attach` makes do with loopback.
    let is_wanted = matches!(asked.0, Address::Tcp { .. }) && SocketAddrUnix::new(&socket).is_ok();
    let socket = is_wanted.then_some(Listen(Address::Unix(socket)));
    std::iter::once(asked.resolve(&here)).chain(socket).collect()
}

fn image(folder: &Path, number: usize) -> String {
    folder.join(format!("disk{number}.img")).display().to_string()
}

/// The members that an earlier run left, and any that were added to them.
fn images(folder: &Path) -> Result<Vec<String>> {
    let entries = fs::create_dir_all(folder).and_then(|()| fs::read_dir(folder));
    let entries = entries.with_context(|| format!("cannot use the folder {}", folder.display()))?;
    let paths = entries.flatten().map(|entry| entry.path().display().to_string());
    let mut images: Vec<_> = paths.filter(|path| path.ends_with(".img")).collect();
    images.sort();
    Ok(images)
}

fn guide(status: &ServerStatus, folder: &Path, control: &Path, is_usual: bool) -> String {
    let (Some(report), Some(listen)) = (status.arrays.first(), status.listen.first()) else {
        return String::new();
    };
    let array = report.array();
    let word = |path: &Path| shell_word(&path.to_string_lossy()).into_owned();
    // Under `cargo run` it is not in the path.
    let program = word(&std::env::args_os().next().map_or("stripewise".into(), PathBuf::from));
    let named = format!(" --control {}", word(control));
    let control = if is_usual { "" } else { &named };
    let uri = Uri::plain(listen.0.clone(), &array.name).to_string();
    let uri = shell_word(&uri);
    // `sudo` has a path of its own.
    let as_root =
        format!("sudo {}", std::env::current_exe().map_or(program.clone(), |it| word(&it)));
    let unused =
        (MEMBERS..).map(|number| image(folder, number)).find(|path| !Path::new(path).exists());
    let unused = word(unused.unwrap_or_default().as_ref());
    let (mount, copy) = (word(&folder.join("mnt")), word(&folder.join("copy.raw")));
    let other_unit = size_argument(if array.stripe_unit == UNIT { 4 * UNIT } else { UNIT });
    let sections = [
        (
            "Mount it:",
            vec![
                // Root would find the system's server first, and `mkfs` would get its array.
                format!("{as_root} attach{named} /dev/nbd0"),
                "sudo mkfs.ext4 -E root_owner=$(id -u):$(id -g) /dev/nbd0    # the first time only"
                    .into(),
                format!("mkdir -p {mount} && sudo mount /dev/nbd0 {mount}"),
            ],
        ),
        (
            "Or use it without root (qemu-utils, libnbd-bin):",
            vec![
                format!("qemu-img info {uri}"),
                format!("head -c 32M /dev/urandom | nbdcopy - {uri}    # overwrites its start"),
                format!("nbdcopy {uri} {copy}"),
            ],
        ),
        (
            "Look at it, lose a disk, rebuild, ask for advice and re-stripe:",
            vec![
                format!("{program} status{control}"),
                format!("{program} fail{control} 2"),
                format!(
                    "{program} add{control} --wait --member-size {} {unused}",
                    size_argument(MEMBER_SIZE)
                ),
                format!("{program} advise{control}"),
                format!("{program} reshape{control} --wait --stripe-unit {other_unit}"),
            ],
        ),
        ("See how parity RAID works, in a browser:", vec![format!("{program} lesson")]),
        (
            "If it is mounted, do this before you stop the server with Ctrl-C:",
            vec![format!("sudo umount {mount} && {as_root} detach /dev/nbd0")],
        ),
    ];
    let mut text = paint(
        PLAIN,
        format!(
            "Serving a {} {} of {} on {listen}, from sparse files in {}. Members this small give much to logs and spare room. In another terminal, in this folder:",
            array.state,
            array.level.title(),
            format_size(array.size),
            folder.display(),
        ),
    );
    for (heading, commands) in sections {
        text += &format!("\n\n{}\n  {}", paint(BOLD, heading), commands.join("\n  "));
    }
    text
}
