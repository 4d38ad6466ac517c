//! `status`, `health`, `top` and metrics.

use std::io::Write;
use std::os::unix::net::UnixStream;

use crate::rig::{KIB, MIB, Scratch};

#[test]
fn status_has_the_promised_fields_and_follows_the_cache() {
    let scratch = Scratch::new();
    let members = scratch.create("--level 5 --name tank --stripe-unit 16K", 3);
    let server = scratch.serve(&format!("--cache-size 10M --max-age 1h {members}"));
    server.fill(1, MIB);
    let mut client = server.connect();
    client.write(4096, &[1; 8 * KIB]);
    client.expect(4096, &[1; 8 * KIB]);

    let status = server.status();
    assert_eq!(
        [&status["name"], &status["state"], &status["level"], &status["layout"]],
        ["tank", "healthy", "5", "left-symmetric"]
    );
    assert_eq!(
        [&status["stripe_unit"], &status["size"], &status["cache"]["dirty_bytes"]],
        [16 * KIB, client.size as usize, 8 * KIB]
    );
    assert!(status["job"].is_null());
    let member = &status["members"][2];
    assert!(
        member["slot"] == 2 && member["state"].is_string() && member["read_bytes"].is_u64(),
        "{member}"
    );
    assert_eq!(member["path"], scratch.path("m2").to_str().unwrap());
    assert!(member["written_bytes"].as_u64().unwrap() >= MIB as u64 / 2);

    let text = scratch.run("status").ok();
    for phrase in [
        "tank",
        "healthy",
        "8 KiB dirty",
        "marks at 3.8 MiB and 7.6 MiB",
        "100% hits",
        "read-ahead",
        "full-stripe",
        "per client byte",
    ] {
        assert!(text.contains(phrase), "no {phrase:?} in:\n{text}");
    }
    scratch.run("drain").ok();
    assert_eq!(server.status()["cache"]["dirty_bytes"], 0);
}

#[test]
fn health_exits_with_a_code_for_each_state() {
    let scratch = Scratch::new();
    assert!(scratch.run("health").fails(3, &[]).stdout.starts_with("UNKNOWN: no server"));
    let server = scratch.serve(&scratch.create("--level 1 --name tank", 2));
    assert_eq!(scratch.run("health").ok(), "OK: tank is healthy\n");
    scratch.run("fail m0").ok();
    assert!(scratch.run("health").fails(1, &[]).stdout.starts_with("WARNING: tank is degraded"));
    server.fill(1, MIB);
    scratch.blank("m1", 0);
    scratch.run("scrub --wait").fails(1, &[]);
    assert!(scratch.run("health --json").fails(2, &[]).stdout.contains("\"critical\""));
    assert_eq!(server.connect().try_write(0, b"lost"), Err(libc::EIO as u32));
}

#[test]
fn top_prints_one_frame_into_a_pipe() {
    let scratch = Scratch::new();
    let server = scratch.serve(&scratch.create("--level 5 --name tank", 3));
    server.fill(1, MIB);
    let frame = scratch.run("top --interval 100ms").ok();
    for phrase in ["tank", "m2", "dirty", "p99", "full-stripe"] {
        assert!(frame.contains(phrase) && !frame.contains('\x1b'), "no {phrase:?} in:\n{frame}");
    }
}

#[test]
fn metrics_count_requests_and_other_pages_are_refused() {
    let scratch = Scratch::new();
    let members = scratch.create("--level 1 --name a\"b\\", 2);
    let server = scratch.serve(&format!("--metrics unix:metrics {members}"));
    let _silent = UnixStream::connect(scratch.path("metrics")).unwrap();
    server.fill(1, 64 * KIB);
    let page = server.metrics();
    for line in [
        r#"stripewise_array_state{array="a\"b\\",state="healthy"} 1"#,
        r#"stripewise_client_written_bytes_total{array="a\"b\\"} 65536"#,
        r#"stripewise_request_duration_seconds_bucket{array="a\"b\\",kind="write",le="+Inf"} 1"#,
        r#"stripewise_request_duration_seconds_bucket{array="a\"b\\",kind="other",le="0.000016"} 0"#,
        "# TYPE stripewise_client_written_bytes_total counter",
    ] {
        assert!(page.lines().any(|found| found == line), "no {line} in:\n{page}");
    }
    for (request, code) in [
        ("GET /other HTTP/1.1\r\n\r\n", "404"),
        ("POST /metrics HTTP/1.1\r\n\r\n", "405"),
        ("\u{1}\n\n", "400"),
    ] {
        let mut stream = UnixStream::connect(scratch.path("metrics")).unwrap();
        stream.write_all(request.as_bytes()).unwrap();
        assert!(std::io::read_to_string(stream).unwrap().starts_with(&format!("HTTP/1.1 {code} ")));
    }
}
