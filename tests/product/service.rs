//! The server as a service: its config file, reloads, logs, alerts and systemd's protocols.

use std::fs;
use std::io::Write;
use std::os::fd::OwnedFd;
use std::os::unix::net::{UnixDatagram, UnixListener, UnixStream};
use std::time::Duration;

use rustix::process::Signal;
use serde_json::Value;

use crate::rig::{
    BINARY, Certificates, Client, Daemon, MIB, Scratch, Server, finish, noise, wait_until,
};

const SOCKETS: &str = "listen = 'unix:nbd'\ncontrol = 'control'\n";

/// Creates a mirror, and returns its table for a config file.
fn mirror(scratch: &Scratch, name: &str) -> String {
    scratch.run(&format!("create --level 1 --member-size 32M --name {name} {name}0 {name}1")).ok();
    format!("[[array]]\nname = '{name}'\nmembers = ['{name}0', '{name}1']\nwait-for-members = 0\n")
}

/// Starts a server in another folder than its config's.
fn serve<'a>(scratch: &'a Scratch, config: &str) -> Server<'a> {
    scratch.write("c.toml", config);
    fs::create_dir_all(scratch.path("elsewhere")).unwrap();
    let mut command = scratch.command("serve --config ../c.toml");
    command.current_dir(scratch.path("elsewhere"));
    scratch.start(command)
}

fn reload(scratch: &Scratch, server: &Server, config: &str, phrase: &str) {
    let before = server.log().matches(phrase).count();
    scratch.write("c.toml", config);
    server.process.signal(Signal::HUP);
    wait_until(phrase, || server.log().matches(phrase).count() > before);
}

#[test]
fn check_config_reads_only_the_file_however_it_was_saved() {
    let scratch = Scratch::new();
    for example in fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/config")).unwrap() {
        let path = example.unwrap().path();
        if !path.is_file() || !fs::read_to_string(&path).unwrap().contains("[[array]]") {
            continue;
        }
        let text = fs::read_to_string(path).unwrap();
        scratch.write("plain.toml", &text);
        let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
        scratch.write(
            "windows.toml",
            windows.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>(),
        );
        let shown = scratch.unchanged_by(|| scratch.run("check-config plain.toml").ok());
        assert!(shown.contains("high-water = 0.8"), "{shown}");
        assert_eq!(scratch.run("check-config windows.toml").ok(), shown);
    }
    scratch.write("bad.toml", "[[array]]\r\nname = 'a'\r\nmembres = ['a']\r\n");
    for command in ["check-config", "serve --config"] {
        scratch
            .run(&format!("{command} bad.toml"))
            .fails(1, &["bad.toml, line 3", "did you mean members?"]);
    }
    scratch.run("check-config absent.toml").fails(1, &["cannot read absent.toml"]);
}

#[test]
fn each_array_is_its_own_export_and_the_empty_name_means_the_first() {
    let scratch = Scratch::new();
    let _server =
        serve(&scratch, &[SOCKETS, &mirror(&scratch, "a"), &mirror(&scratch, "b")].concat());
    let connect = |name| Client::connect(&scratch.path("nbd"), name);
    connect("a").unwrap().write(0, b"first");
    connect("b").unwrap().write(0, b"second");
    connect("").unwrap().expect(0, b"first\0");
    connect("b").unwrap().expect(0, b"second");
    assert!(connect("c").is_err());
    scratch.run("drain").fails(1, &["--array: a, b"]);
    scratch.run("drain --array c").fails(1, &["no array named \"c\""]);
    scratch.run("fail --array b b1").ok();
    let status = scratch.run("status --json").json();
    assert_eq!(
        [&status["arrays"][0]["state"], &status["arrays"][1]["state"]],
        ["healthy", "degraded"]
    );
    assert_eq!(scratch.run("scrub --all --wait --json").json()[1]["array"], "b");
}

#[test]
fn an_array_that_cannot_start_keeps_no_other_from_its_clients_and_a_reload_retries_it() {
    let scratch = Scratch::new();
    let (first, second) = (mirror(&scratch, "a"), mirror(&scratch, "b"));
    let pinned = format!("{SOCKETS}{first}uuid = '0b0e7c1e-5d0c-4c6f-9a41-3f1d2b7a8e55'\n{second}");
    let server = serve(&scratch, &pinned);
    assert!(Client::connect(&scratch.path("nbd"), "").is_err());
    assert!(scratch.run("health").fails(2, &[]).stdout.contains("array a did not start"));
    assert!(scratch.run("status").ok().contains("not to 0b0e7c1e"));
    reload(&scratch, &server, &[SOCKETS, &first, &second].concat(), "reloaded");
    scratch.run("health").ok();
    server.connect().write(0, b"first");
}

#[test]
fn sighup_applies_what_it_can_names_what_it_cannot_and_survives_a_bad_file() {
    let scratch = Scratch::new();
    let (first, second) = (mirror(&scratch, "a"), mirror(&scratch, "b"));
    let server = serve(&scratch, &format!("{SOCKETS}{first}"));
    let (mut client, data) = (server.connect(), noise(1, MIB));
    client.write(1, &data);
    reload(&scratch, &server, &format!("{SOCKETS}{first}cache.size = 'lots'"), "line 7");

    scratch.blank("spare", 32 * MIB);
    let newer =
        format!("{SOCKETS}workers = 99\n{first}cache.size = '4M'\nspares = 'spare'\n{second}");
    reload(&scratch, &server, &newer, "reloaded");
    for phrase in
        ["workers needs a restart", "applied cache.size of array a", "applied the new array b"]
    {
        assert!(server.log().contains(phrase), "{phrase}");
    }
    assert_eq!(server.status()["cache"]["size"], 4 * MIB);
    assert!(scratch.run("status --array a").ok().contains("spare"));
    Client::connect(&scratch.path("nbd"), "b").unwrap();
    client.expect(1, &data);
    server.stop();
}

#[test]
fn a_hot_spare_takes_over_and_each_change_runs_the_alert_command_without_a_shell() {
    let scratch = Scratch::new();
    let odd = "$(touch${IFS}hit);x";
    scratch.run(&format!("create --level 1 --member-size 32M good {odd}")).ok();
    scratch.blank("spare", 32 * MIB);
    let script = r#"echo "$1|$STRIPEWISE_EVENT|$STRIPEWISE_ARRAY|$STRIPEWISE_STATE|$STRIPEWISE_MEMBER" >> ../alerts"#;
    let config = format!(
        "{SOCKETS}alert-command = ['sh', '-c', '{script}', 'sh', '*; $HOME']\n\
         [[array]]\nname = 'tank'\nmembers = ['good', '{odd}']\nspares = ['spare']"
    );
    let server = serve(&scratch, &config);
    let data = server.fill(1, MIB);
    scratch.run("health --test-alert").ok();
    scratch.run("fail 1").ok();
    server.wait_for_state("healthy");
    let alerts = || fs::read_to_string(scratch.path("alerts")).unwrap();
    wait_until("the recovery is announced", || {
        alerts().lines().last().is_some_and(|last| last.contains("|healthy|"))
    });
    let failed = format!("*; $HOME|member-failed|tank|degraded|{}\n", scratch.path(odd).display());
    assert!(alerts().contains("|test|tank|healthy|") && alerts().contains(&failed), "{}", alerts());
    assert!(!scratch.path("elsewhere/hit").exists());
    server.stop();

    fs::remove_file(scratch.path("good")).unwrap();
    let server = serve(&scratch, &format!("{config}\nwait-for-members = 0"));
    server.connect().expect(0, &data);
    wait_until("the degraded start is announced", || alerts().contains("|started|tank|degraded|"));
}

/// Sends one request to the control socket, and gives the reply.
fn order(scratch: &Scratch, request: &str) -> String {
    let mut stream = UnixStream::connect(scratch.path("control")).unwrap();
    writeln!(stream, r#"{{"request": {request}}}"#).unwrap();
    std::io::read_to_string(stream).unwrap()
}

#[test]
fn an_array_without_clients_is_released_with_its_data_while_the_others_go_on() {
    let scratch = Scratch::new();
    let server =
        serve(&scratch, &[SOCKETS, &mirror(&scratch, "a"), &mirror(&scratch, "b")].concat());
    let (mut client, data) = (server.connect(), noise(1, 5000));
    let mut other = Client::connect(&scratch.path("nbd"), "b").unwrap();
    client.write(7, &data);
    let release = || order(&scratch, r#"{"release": {"name": "a"}}"#);
    assert!(release().contains("has clients"));
    drop(client);
    wait_until("the array is released", || release().contains("ok"));
    assert_eq!(scratch.run("examine --json a0").json()[0]["clean"], true);
    other.write(0, b"still served");
    // The same process could not lock them again if it had kept hold of them.
    assert!(order(&scratch, r#""reload""#).contains("ok"));
    Client::connect(&scratch.path("nbd"), "a").unwrap().expect(7, &data);
    other.expect(0, b"still served");
}

#[test]
fn alerts_run_outside_the_server_where_they_can_and_a_failed_start_is_told_once() {
    let scratch = Scratch::new();
    let command = "alert-command = ['sh', '-c', 'echo $STRIPEWISE_EVENT $PLACE >> alerts']\n";
    scratch.write("c.toml", [SOCKETS, command, &mirror(&scratch, "a")].concat());
    let listener = UnixListener::bind(scratch.path("alert")).unwrap();
    listener.set_nonblocking(true).unwrap();
    // As systemd would.
    let relay = |config: &str| {
        let mut accepted = None;
        wait_until("an alert is passed on", || {
            accepted = listener.accept().ok();
            accepted.is_some()
        });
        let stream = OwnedFd::from(accepted.unwrap().0);
        let mut command = scratch.command(&format!("alert --config {config} --sent ."));
        command.env("PLACE", "outside").stdin(stream.try_clone().unwrap()).stdout(stream);
        Daemon::spawn(&mut command).wait()
    };
    let serve = || scratch.command("serve --config c.toml --alert-socket alert");
    let server = scratch.start(serve());
    scratch.write("failing.toml", "alert-command = 'false'\n[[array]]\nname = 'a'\nmembers = 'x'");
    for (config, relayed, tested) in
        [("c.toml", 0, 0), ("failing.toml", 0, 1), ("absent.toml", 1, 0)]
    {
        let mut test = Daemon::spawn(&mut scratch.command("health --test-alert"));
        assert_eq!((relay(config), test.wait()), (Some(relayed), Some(tested)), "{config}");
    }
    server.stop();

    for name in ["a0", "a1"] {
        fs::remove_file(scratch.path(name)).unwrap();
    }
    for _ in 0..2 {
        let mut failing = Daemon::spawn(&mut serve());
        assert_eq!((relay("c.toml"), failing.wait()), (Some(0), Some(1)));
    }
    let alerts = fs::read_to_string(scratch.path("alerts")).unwrap();
    assert_eq!(alerts, "test outside\ntest\nstart-failed outside\n");
}

#[test]
fn tls_and_limits_follow_the_config_and_a_reload_takes_new_certificates() {
    let (scratch, old, new) = (Scratch::new(), Certificates::new(), Certificates::new());
    let link = |certificates: &Certificates| {
        let _ = fs::remove_file(scratch.path("pki"));
        std::os::unix::fs::symlink(certificates.file(""), scratch.path("pki")).unwrap();
    };
    link(&old);
    let array = mirror(&scratch, "a");
    let tls = "tls.certificate = 'pki/server-cert.pem'\ntls.key = 'pki/server-key.pem'\n\
               tls.client-ca = 'pki/ca-cert.pem'\nlimits.connections = 3\n";
    let server = serve(&scratch, &[SOCKETS, tls, &array].concat());
    // Reaching the export is as far as `examine` gets, since it holds no superblock.
    let admits = |certificates: &Certificates, folder: &str| {
        let folder = certificates.file(folder);
        let query =
            format!("socket=nbd&tls-hostname=localhost&tls-certificates={}", folder.display());
        scratch
            .run(&format!("examine nbds+unix:///a?{query}"))
            .stderr
            .contains("no stripewise superblock")
    };
    assert!(admits(&old, "") && !admits(&old, "anonymous") && !admits(&new, ""));
    assert!(Client::connect(&scratch.path("nbd"), "a").is_err());
    link(&new);
    reload(&scratch, &server, &[SOCKETS, tls, &array].concat(), "reloaded");
    assert!(admits(&new, "") && !admits(&old, ""));

    reload(
        &scratch,
        &server,
        &[SOCKETS, tls, "tls.on-unix-sockets = false\n", &array].concat(),
        "reloaded",
    );
    let mut clients = Vec::new();
    wait_until("the server takes no more", || {
        clients.extend(Client::connect(&scratch.path("nbd"), "a"));
        clients.len() == 3
    });
    assert!(Client::connect(&scratch.path("nbd"), "a").is_err());
    server.wait_for_log("limit of 3 connections");
}

#[test]
fn logs_are_one_line_an_event_whatever_a_name_holds() {
    let scratch = Scratch::new();
    scratch.create("--level 1", 2);
    let refusal = scratch.run("serve --listen unix:nbd --log-format json absent").fails(1, &[]);
    assert_eq!(serde_json::from_str::<Value>(&refusal.stderr).unwrap()["level"], "ERROR");
    for format in ["json", "text"] {
        let mut command =
            scratch.command(&format!("serve --listen unix:nbd --log-format {format} m0 m1"));
        command.arg("absent\x1b[2J\rforged");
        let server = scratch.start(command);
        server.wait_for_log("taking commands");
        let log = server.log();
        assert!(log.contains("forged") && !log.contains(['\x1b', '\r']), "{log}");
        for line in log.lines().filter(|_| format == "json") {
            let event: Value = serde_json::from_str(line).unwrap();
            assert!(
                ["timestamp", "level", "message"].iter().all(|key| event[key].is_string()),
                "{line}"
            );
        }
    }
}

#[test]
fn a_log_that_nobody_reads_holds_up_no_client() {
    let scratch = Scratch::new();
    scratch.create("--level 1", 2);
    let (unread, log) = std::io::pipe().unwrap();
    let mut server = Daemon::spawn(
        scratch.command("serve --listen unix:nbd --log-level debug m0 m1").stderr(log),
    );
    wait_until("it listens", || UnixStream::connect(scratch.path("nbd")).is_ok());
    for _ in 0..3000 {
        Client::connect(&scratch.path("nbd"), "").unwrap().expect(0, &[0]);
    }
    let lines = std::io::BufRead::lines(std::io::BufReader::new(unread));
    assert!(lines.map(Result::unwrap).any(|line| line.contains("log lines were dropped")));
    server.signal(Signal::TERM);
    assert_eq!(server.wait(), Some(0));
}

#[test]
fn systemd_passes_a_socket_and_hears_of_readiness_life_reloads_and_the_stop() {
    let scratch = Scratch::new();
    scratch.write("c.toml", format!("control = 'control'\n{}", mirror(&scratch, "a")));
    let notices = UnixDatagram::bind(scratch.path("notify")).unwrap();
    notices.set_read_timeout(Some(Duration::from_secs(120))).unwrap();
    let expect = |wanted: &str| {
        let mut notice = [0; 4096];
        while !notices
            .recv(&mut notice)
            .map(|len| String::from_utf8_lossy(&notice[..len]).contains(wanted))
            .unwrap()
        {}
    };
    let passed = OwnedFd::from(UnixListener::bind(scratch.path("nbd")).unwrap());
    for options in ["", "--listen unix:nbd"] {
        let script = format!(
            "LISTEN_PID=$$ WATCHDOG_PID=$$ exec \"$0\" serve --log-level error --config c.toml {options} 3<&0 </dev/null"
        );
        let mut command = scratch.tool("sh");
        command.args(["-c", &script, BINARY]).stdin(passed.try_clone().unwrap());
        command
            .envs([("LISTEN_FDS", "1"), ("WATCHDOG_USEC", "300000")])
            .env("NOTIFY_SOCKET", scratch.path("notify"));
        let mut server = Daemon::spawn(&mut command);
        Client::connect(&scratch.path("nbd"), "a").unwrap().write(0, b"activated");
        ["READY=1", "STATUS=a is healthy", "WATCHDOG=1", "WATCHDOG=1"].into_iter().for_each(expect);
        let listen = finish(&mut scratch.command("status --json")).json()["listen"].take();
        assert_eq!(listen, Value::from([format!("unix:{}", scratch.path("nbd").display())]));
        server.signal(Signal::HUP);
        ["RELOADING=1", "READY=1"].into_iter().for_each(expect);
        server.signal(Signal::TERM);
        expect("STOPPING=1");
        assert_eq!(server.wait(), Some(0));
    }
}
