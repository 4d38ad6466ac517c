//! The commands beside the real tools that they meet.

use std::fs::{self, File};
use std::io::Write;
use std::process::Stdio;

use crate::rig::{BINARY, Client, Daemon, MIB, Scratch, finish, noise, wait_until};

#[test]
fn create_names_what_real_tools_left_and_changes_no_byte() {
    let makers = [
        ("mkfs.ext4 -q used", "ext4"),
        (
            "printf secret | cryptsetup luksFormat -q --disable-locks --pbkdf pbkdf2 --pbkdf-force-iterations 1000 --luks2-keyslots-size 1M used -",
            "LUKS",
        ),
        ("echo , | sfdisk -q --no-reread --no-tell-kernel --label gpt used", "GPT partition table"),
        ("echo , | sfdisk -q --no-reread --no-tell-kernel --label dos used", "partition table"),
    ];
    for (maker, name) in makers {
        let scratch = Scratch::new();
        scratch.blank("used", 64 * MIB);
        finish(scratch.tool("sh").args(["-c", maker])).ok();
        let line = "create --level 1 --member-size 64M new used";
        scratch.unchanged_by(|| scratch.run(line).fails(1, &["used", name, "--force"]));
        scratch.run(&format!("{line} --force")).ok();
        assert_eq!(finish(scratch.tool("blkid").args(["--probe", "used"])).stdout, "");
    }
}

#[test]
fn promtool_accepts_the_metrics_of_a_degraded_array_with_a_job() {
    let scratch = Scratch::new();
    let members = scratch.create("--level 6 --name a\"b", 4);
    let server = scratch.serve(&format!("--metrics unix:metrics --job-rate 64K {members}"));
    server.fill(1, 16 * MIB);
    for command in ["fail 0", "fail 1", "add --member-size 64M new"] {
        scratch.run(command).ok();
    }
    let page = server.metrics();
    assert!(page.contains("stripewise_job_done_bytes{"), "{page}");
    scratch.write("page", page);
    assert_eq!(
        finish(scratch.tool("sh").args(["-c", "promtool check metrics < page 2>&1"])).ok(),
        ""
    );
}

/// Runs a command on a terminal of its own, with its output going to the file `screen`.
fn on_a_terminal(scratch: &Scratch, arguments: &str, keys: Stdio) -> Daemon {
    let mut command = scratch.tool("script");
    let line = format!("stty cols 100 rows 30; exec \"$PROGRAM\" {arguments}");
    command.args(["--quiet", "--return", "--command", &line, "/dev/null"]);
    command.envs([("PROGRAM", BINARY), ("TERM", "xterm"), ("SHELL", "/bin/sh")]);
    Daemon::spawn(command.stdin(keys).stdout(File::create(scratch.path("screen")).unwrap()))
}

#[test]
fn on_a_terminal_top_is_live_and_waiting_shows_a_bar() {
    let scratch = Scratch::new();
    let members = scratch.create("--level 5 --name tank", 3);
    let server = scratch.serve(&format!("--job-rate 1M {members}"));
    server.fill(1, 32 * MIB);
    let shown = |phrase: &str| {
        wait_until(phrase, || {
            String::from_utf8_lossy(&fs::read(scratch.path("screen")).unwrap()).contains(phrase)
        });
    };
    let (input, mut keys) = std::io::pipe().unwrap();
    let mut top =
        on_a_terminal(&scratch, "top --interval 100ms", input.try_clone().unwrap().into());
    shown("healthy");
    scratch.run("scrub").ok();
    shown("scrub");
    keys.write_all(b"q").unwrap();
    assert_eq!(top.wait(), Some(0));
    shown("\x1b[?1049l");

    let mut wait = on_a_terminal(&scratch, "job wait", input.into());
    shown(" left");
    scratch.run("job limit auto").ok();
    assert_eq!(wait.wait(), Some(0));
}

#[test]
fn a_full_filesystem_gives_enospc_expels_nobody_and_recovers_with_space() {
    let scratch = Scratch::new();
    let script = "mkdir small && mount -t tmpfs -o size=48M tmpfs small &&
        head -c 36M /dev/zero > small/ballast &&
        \"$0\" create --level 5 --member-size 64M small/a small/b small/c &&
        exec \"$0\" serve --listen unix:nbd --cache-size 2M small/a small/b small/c";
    let mut command = scratch.tool("unshare");
    command.args(["--map-root-user", "--mount", "sh", "-c", script, BINARY]);
    let server = scratch.start(command);
    let (mut client, data) = (server.connect(), noise(1, 16 * MIB));
    let mut pieces = data.chunks(MIB / 4).enumerate();
    let (refused, error) = pieces
        .find_map(|(index, piece)| {
            Some((index * MIB / 4, client.try_write(index * MIB / 4, piece).err()?))
        })
        .expect("the filesystem fills up");
    assert_eq!(error, libc::ENOSPC as u32);
    assert_eq!(server.status()["state"], "healthy");
    client.expect(0, &data[..refused]);

    fs::remove_file(format!("/proc/{}/cwd/small/ballast", server.process.id())).unwrap();
    wait_until("writes are taken again", || client.try_write(refused, &data[refused..]).is_ok());
    client.request(Client::FLUSH, 0, 0).unwrap();
    client.expect(0, &data);
    assert_eq!(scratch.run("scrub --wait --json").json()["mismatches"], 0);
    server.stop();
}
