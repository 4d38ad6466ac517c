//! `serve`: which members it takes, and what clients get.

use std::fs;

use rustix::process::Signal;
use stripewise::format::superblock;

use crate::rig::{Client, Daemon, KIB, MIB, Scratch, noise, wait_until};

const SERVE: &str = "serve --listen unix:other-nbd --control other-control";

#[test]
fn data_survives_a_stop_a_kill_and_any_order_of_members() {
    for options in [
        "",
        "--io threads --sync always",
        "--io buffered --large-writes logged --cache-mode write-through",
    ] {
        let scratch = Scratch::new();
        scratch.create("--level 5", 4);
        let (first, second) = (noise(1, 2 * MIB + 777), noise(2, 70 * KIB));
        let mut server = scratch.serve(&format!("{options} m0 m1 m2 m3"));
        server.connect().write(13, &first);
        server.process.signal(Signal::INT);
        assert_eq!(server.process.wait(), Some(0));
        assert_eq!(scratch.run("examine --json m0").json()[0]["clean"], true);
        scratch.serve(&format!("{options} m3 m1 m0 m2")).connect().write(5 * MIB + 1, &second);

        let server = scratch.serve(&format!("{options} m2 m0 m3"));
        assert_eq!(server.status()["state"], "degraded");
        server.wait_for_log("degraded");
        server.connect().expect(13, &first);
        server.connect().expect(5 * MIB + 1, &second);
    }
}

#[test]
fn members_named_by_mistake_are_refused_by_name_and_nothing_changes() {
    let scratch = Scratch::new();
    scratch.create("--level 5", 3);
    scratch.run("create --level 1 --member-size 32M --name other foreign0 foreign1").ok();
    fs::copy(scratch.path("m1"), scratch.path("copy")).unwrap();
    let cases = [
        ("m0 m1 m2 ./m1", "m1 is given twice"),
        ("m0 m1 m2 copy", "copy"),
        ("m0 m1 foreign0", "foreign0"),
        ("m0 m1 .", "a member is a file"),
        ("m0", "help:"),
        ("absent", "absent does not exist"),
    ];
    for (members, phrase) in cases {
        scratch.unchanged_by(|| scratch.run(&format!("{SERVE} {members}")).fails(1, &[phrase]));
        assert!(!scratch.path("other-nbd").exists() && !scratch.path("other-control").exists());
    }
    scratch.unchanged_by(|| {
        scratch.run(&format!("{SERVE} --cache-size 4K m0 m1 m2")).fails(2, &["2 MiB"]);
        scratch.run(&format!("{SERVE} --low-water 90% m0 m1 m2")).fails(2, &["high"]);
    });
    let _running = scratch.serve("m0 m1");
    scratch.run(&format!("{SERVE} m2 m1")).fails(1, &["m1 is in use"]);
}

#[test]
fn a_member_of_a_newer_format_is_refused_by_every_command() {
    let scratch = Scratch::new();
    let members = scratch.create("--level 5", 3);
    scratch.poke("m1", 0, &superblock::seal(superblock::VERSION + 1, 0, b"from the future"));
    for command in [SERVE, "serve --force --listen unix:nbd", "examine"] {
        let line = format!("{command} {members}");
        scratch
            .unchanged_by(|| scratch.run(&line).fails(1, &["m1", "newer stripewise", "upgrade"]));
    }
    scratch.unchanged_by(|| scratch.run("create --level 0 m1").fails(1, &["newer stripewise"]));
}

#[test]
fn a_member_that_cannot_be_opened_is_left_out_with_a_warning() {
    let scratch = Scratch::new();
    let members = scratch.create("--level 1", 2);
    fs::remove_file(scratch.path("m0")).unwrap();
    let server = scratch.serve(&members);
    server.wait_for_log("m0 does not exist");
    assert_eq!(server.status()["state"], "degraded");
}

#[test]
fn the_server_waits_for_a_late_member_but_not_for_ever() {
    let scratch = Scratch::new();
    let members = scratch.create("--level 5", 3);
    fs::rename(scratch.path("m1"), scratch.path("late")).unwrap();
    let waiting = || {
        let mut command =
            scratch.command(&format!("serve --listen unix:nbd --wait-for-members 1h {members}"));
        let server =
            Daemon::spawn(command.stderr(fs::File::create(scratch.path("serve.log")).unwrap()));
        wait_until("it waits", || {
            fs::read_to_string(scratch.path("serve.log")).unwrap().contains("waiting up to 1 h")
        });
        server
    };
    scratch.unchanged_by(|| {
        let mut server = waiting();
        server.signal(Signal::TERM);
        assert_eq!(server.wait(), Some(0));
    });
    let server = waiting();
    fs::rename(scratch.path("late"), scratch.path("m1")).unwrap();
    assert_eq!(scratch.run("status --json").json()["arrays"][0]["state"], "healthy");
    drop(server);

    fs::remove_file(scratch.path("m1")).unwrap();
    assert_eq!(
        scratch.serve(&format!("--wait-for-members 300ms {members}")).status()["state"],
        "degraded"
    );
}

#[test]
fn a_read_only_server_shows_the_log_and_writes_nothing() {
    let scratch = Scratch::new();
    let members = scratch.create("--level 5", 3);
    let data = noise(1, 20 * KIB);
    scratch.serve(&members).connect().write(0, &data);
    scratch.unchanged_by(|| {
        let server = scratch.serve(&format!("--read-only {members}"));
        server.connect().expect(0, &data);
        assert_eq!(server.connect().try_write(0, &data), Err(libc::EPERM as u32));
        scratch.run("add --member-size 64M new").fails(1, &["read-only"]);
        scratch.run("reshape --stripe-unit 8K").fails(1, &["read-only"]);
        server.stop();
    });
}

#[test]
fn connections_on_several_threads_see_one_device() {
    let scratch = Scratch::new();
    let server = scratch.serve(&format!("--workers 2 {}", scratch.create("--level 6", 4)));
    let mut clients: Vec<_> = (0..5).map(|_| server.connect()).collect();
    wait_until("all are counted", || server.status()["connections"] == 5);
    let threads = fs::read_dir(format!("/proc/{}/task", server.process.id())).unwrap();
    let names: Vec<_> =
        threads.flat_map(|task| fs::read_to_string(task.unwrap().path().join("comm"))).collect();
    assert_eq!(names.iter().filter(|name| *name == "worker\n").count(), 2);

    let data = noise(1, 5 * 64 * 3000);
    std::thread::scope(|scope| {
        for (number, client) in clients.iter_mut().enumerate() {
            let data = &data;
            scope.spawn(move || {
                for offset in (0..64).map(|piece| (piece * 5 + number) * 3000) {
                    client.send(Client::WRITE, offset, 3000, &data[offset..offset + 3000]);
                }
                (0..64).for_each(|_| drop(client.receive().unwrap()));
                client.flush();
            });
        }
    });
    clients.iter_mut().for_each(|client| client.expect(0, &data));
    clients[3].request(Client::CACHE, 0, MIB).unwrap();
    clients[3].request(Client::ZERO, 100, 5000).unwrap();
    clients[4].request(Client::TRIM, 128 * KIB, 128 * KIB).unwrap();
    clients[0].expect(100, &[0; 5000]);
    clients[1].expect(128 * KIB, &[0; 128 * KIB]);
    server.stop();
}

#[test]
fn huge_writes_into_a_small_cache_and_hang_ups_leave_nothing_behind() {
    let scratch = Scratch::new();
    let members = scratch.create("--level 5", 3);
    let server =
        scratch.serve(&format!("--cache-size 2M --large-writes logged --workers 1 {members}"));
    let data = noise(1, 32 * MIB);
    let mut client = server.connect();
    for offset in [512, 512 + 32 * MIB] {
        client.send(Client::WRITE, offset, data.len(), &data);
    }
    (0..2).for_each(|_| drop(client.receive().unwrap()));

    let descriptors = || fs::read_dir(format!("/proc/{}/fd", server.process.id())).unwrap().count();
    let hang_up = || {
        let mut leavers = [server.connect(), server.connect()];
        for (request, leaver) in (0..128).flat_map(|request| [(request, 0), (request, 1)]) {
            leavers[leaver].send(
                Client::WRITE,
                66 * MIB + request * 40 * KIB,
                16 * KIB,
                &data[..16 * KIB],
            );
        }
        drop(leavers);
        wait_until("the connections are gone", || server.status()["connections"] == 0);
    };
    drop(client);
    hang_up();
    let before = descriptors();
    (0..4).for_each(|_| hang_up());
    wait_until("the descriptors are closed", || descriptors() <= before);
    server.connect().expect(512, &data);
    server.connect().expect(512 + 32 * MIB, &data);
    scratch.run("drain").ok();
    assert_eq!(server.status()["cache"]["dirty_bytes"], 0);
    server.stop();
}

#[test]
fn halves_of_a_mirror_that_ran_apart_are_refused_until_the_user_picks() {
    let scratch = Scratch::new();
    scratch.create("--level 1", 2);
    let written = [("m0", 1), ("m1", 2)].map(|(half, seed)| {
        let server = scratch.serve(half);
        let data = server.fill(seed, MIB);
        server.stop();
        data
    });
    scratch.unchanged_by(|| {
        scratch.run(&format!("{SERVE} m0 m1")).fails(1, &["m0", "m1", "help:"]);
        scratch.run(&format!("{SERVE} --force m0 m1")).fails(1, &["m0", "m1"]);
        assert!(scratch.run("examine m0 m1").ok().contains("will not start"));
    });
    let server = scratch.serve("m1");
    scratch.run("add m0").fails(1, &["--force"]);
    scratch.run("add --force --wait m0").ok();
    scratch.run("fail m1").ok();
    server.connect().expect(0, &written[1]);
}

#[test]
fn an_absent_journal_is_fine_after_a_clean_stop_and_needs_force_after_a_crash() {
    let scratch = Scratch::new();
    let members = scratch.create("--level 5 --journal j", 3);
    let server = scratch.serve(&format!("{members} j"));
    let data = server.fill(1, MIB);
    server.connect().write(2 * MIB, &[7; 4096]);
    drop(server);
    scratch.unchanged_by(|| {
        scratch.run(&format!("{SERVE} {members}")).fails(1, &["journal", "--force"])
    });
    scratch.serve(&format!("{members} j")).stop();
    let server = scratch.serve(&members);
    server.connect().expect(2 * MIB, &[7; 4096]);
    scratch.run("add --journal --member-size 64M j2").ok();
    server.connect().write(3 * MIB, &[8; 4096]);
    drop(server);
    scratch.serve(&format!("--force {members}")).connect().expect(0, &data);
}

#[test]
fn demo_on_a_port_has_a_unix_socket_too_and_tells_attach_which_server_it_is() {
    let scratch = Scratch::new();
    let server = scratch.start(scratch.command("demo --listen 127.0.0.1:0"));
    server.wait_for_log("detach /dev/nbd0");
    let (guide, control) = (server.log(), scratch.path("control"));
    assert!(
        guide.contains(&format!("attach --control {} /dev/nbd0", control.display())),
        "{guide}"
    );
    assert!(guide.contains("stripewise status\n") && guide.contains("nbd://127.0.0.1:"), "{guide}");
    let mut client = crate::rig::Client::connect(&scratch.path("control.nbd"), "demo").unwrap();
    client.expect(0, &[0; KIB]);
}

#[test]
fn demo_makes_an_array_prints_commands_that_work_and_reopens_it() {
    let scratch = Scratch::new();
    let start = || {
        let server = scratch.start(scratch.command("demo --listen unix:nbd --control control"));
        server.wait_for_log("detach /dev/nbd0");
        server
    };
    let server = start();
    let (data, guide) = (server.fill(1, MIB), server.log());
    assert!(
        guide.starts_with("Serving a healthy")
            && guide.contains("stripewise attach --control control /dev/nbd0")
            && guide.contains("stripewise lesson\n")
            && guide.contains("nbdcopy 'nbd+unix:///demo?socket="),
        "{guide}"
    );
    let follow = |guide: &str| {
        let ours: Vec<_> = guide
            .lines()
            .filter(|line| line.contains(" --control control") && !line.contains("sudo"))
            .collect();
        assert!(ours.len() >= 5, "{guide}");
        for line in ours {
            crate::rig::finish(scratch.tool("sh").args(["-c", line])).ok();
        }
    };
    follow(&guide);
    server.stop();
    let log = std::fs::read_to_string(scratch.path("serve.log")).unwrap();
    assert!(log.contains("Stopped cleanly"), "{log}");
    let server = start();
    server.wait_for_state("healthy");
    assert_eq!(server.status()["stripe_unit"], 256 * KIB);
    follow(&server.log());
    server.connect().expect(0, &data);
}
