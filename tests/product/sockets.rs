//! Where the server listens, who may connect, and what the control socket takes.

use std::fs;
use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;

use serde_json::Value;

use crate::rig::{BINARY, Daemon, MIB, Scratch, finish, noise, wait_until};

#[test]
fn sockets_are_for_owner_and_group_whatever_the_umask_and_go_with_the_server() {
    let scratch = Scratch::new();
    scratch.create("--level 1", 2);
    let mut command = scratch.tool("sh");
    command.args(["-c", "umask 0 && exec \"$0\" serve --listen unix:nbd m0 m1", BINARY]);
    let server = scratch.start(command);
    for name in ["control", "nbd"] {
        assert_eq!(scratch.path(name).metadata().unwrap().permissions().mode() & 0o777, 0o660);
    }
    server.stop();
    assert!(!scratch.path("control").exists() && !scratch.path("nbd").exists());
    scratch.run("status").fails(1, &["no server is running", "--control"]);
}

#[test]
fn a_dead_servers_socket_is_replaced_but_never_a_live_ones_or_a_file() {
    let scratch = Scratch::new();
    let members = scratch.create("--level 1", 2);
    scratch.run("create --level 0 --member-size 32M other").ok();
    drop(scratch.serve(&members));
    assert!(scratch.path("control").exists());
    let server = scratch.serve(&members);
    scratch.write("file", "precious");
    scratch.run("serve --listen unix:nbd --control c2 other").fails(1, &["in use", "--listen"]);
    scratch
        .run("serve --listen unix:n2 --control control other")
        .fails(1, &["in use", "--control"]);
    scratch.run("serve --listen unix:file --control c2 other").fails(1, &["not a socket"]);
    scratch.run(&format!("serve --listen unix:{} other", "n".repeat(120))).fails(1, &["107 bytes"]);
    assert_eq!(fs::read(scratch.path("file")).unwrap(), b"precious");
    server.fill(1, MIB);
}

#[test]
fn commands_find_the_control_socket_by_themselves() {
    let scratch = Scratch::new();
    let members = scratch.create("--level 1 --name found", 2);
    let mut serve =
        scratch.command(&format!("serve --listen unix:nbd --log-level error {members}"));
    let _server = Daemon::spawn(serve.env_remove("STRIPEWISE_CONTROL"));
    wait_until("it listens", || UnixStream::connect(scratch.path("stripewise/control")).is_ok());
    assert!(
        finish(scratch.command("status").env_remove("STRIPEWISE_CONTROL")).ok().contains("found")
    );
}

#[test]
fn tcp_is_served_on_loopback_and_refused_beyond_it_without_tls() {
    let scratch = Scratch::new();
    let members = scratch.create("--level 1", 2);
    scratch.unchanged_by(|| {
        scratch
            .run(&format!("serve --listen 192.0.2.1:10809 {members}"))
            .fails(1, &["without TLS", "--allow-plaintext"])
    });
    let _server = scratch.serve(&format!("--listen 127.0.0.1:0 {members}"));
    let status = scratch.run("status --json").json();
    let (address, mut greeting) = (status["listen"][1].as_str().unwrap(), [0; 8]);
    TcpStream::connect(address).unwrap().read_exact(&mut greeting).unwrap();
    assert_eq!(&greeting, b"NBDMAGIC");
    scratch
        .run(&format!("serve --listen {address} --control c2 {members}"))
        .fails(1, &["port is in use"]);
}

/// Sends raw bytes to the control socket, and returns the first reply.
fn send(scratch: &Scratch, request: &[u8]) -> Value {
    let mut stream = UnixStream::connect(scratch.path("control")).unwrap();
    // The server stops reading what is too long.
    let _ = stream.write_all(request).and_then(|()| stream.shutdown(Shutdown::Write));
    let mut replies = serde_json::Deserializer::from_reader(stream).into_iter();
    replies.next().expect("every request gets a reply").unwrap()
}

#[test]
fn no_control_request_hurts_the_server_or_its_data() {
    let scratch = Scratch::new();
    let server = scratch.serve(&scratch.create("--level 5", 3));
    let data = server.fill(1, MIB);
    let _silent = UnixStream::connect(scratch.path("control")).unwrap();
    for garbage in [&b""[..], b"\n", &[b'['; 100_000], &[b' '; 2 * MIB], &noise(1, 999)] {
        assert!(send(&scratch, garbage)["error"].is_string());
    }
    // No value here names a file, so nothing outside the array can be touched.
    let values = [
        "null",
        "true",
        "0",
        "1",
        "3",
        "255",
        "4096",
        "-1",
        "1e99",
        "18446744073709551615",
        "\"\"",
        "\"6\"",
        "\"near\"",
        "\"\\u0000\"",
        "[]",
        "[\"\"]",
        "{}",
    ];
    let requests = [
        r#""status""#,
        r#""pause""#,
        r#""cancel""#,
        r#"{"remove":{"member":<"1">}}"#,
        r#"{"add":{"new":{"member":<"">,"member_size":<null>,"force":<false>},"journal":<false>}}"#,
        r#"{"replace":{"old":<"1">,"new":{"member":<"">,"force":false},"keep_size":<true>}}"#,
        r#"{"limit":{"bytes_per_second":<null>}}"#,
        r#"{"wait":{"job":<null>}}"#,
        r#"{"reshape":{"level":<null>,"layout":<null>,"stripe_unit":<8192>,"second_unit":<null>,"groups":<null>,"members":<null>,"add":<[]>,"member_size":<null>,"keep_size":false,"force":<false>,"dry_run":true}}"#,
    ];
    let (mut accepted, mut refused) = (0, 0);
    for seed in 0..3000 {
        let mut random = fastrand::Rng::with_seed(seed);
        let template =
            format!("{{\"array\":<null>,\"request\":{}}}\n", random.choice(requests).unwrap());
        let fill = |(index, part)| {
            if index % 2 == 1 && random.u8(..5) == 0 {
                random.choice(values).unwrap()
            } else {
                part
            }
        };
        let mut request =
            template.split(['<', '>']).enumerate().map(fill).collect::<String>().into_bytes();
        if random.u8(..4) == 0 {
            request.remove(random.usize(..request.len()));
        }
        let reply = send(&scratch, &request);
        *(if reply["error"].is_string() { &mut refused } else { &mut accepted }) += 1;
    }
    assert!(accepted > 300 && refused > 300, "{accepted} accepted, {refused} refused");
    server.connect().expect(0, &data);
    server.stop();
}
