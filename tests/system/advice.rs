//! The server's advisor, on members that are slow enough for a replay to be true to them.

use serde_json::Value;

use crate::faulty_members::slow_members;
use crate::rig::{Daemon, KIB, MIB, Scratch, Server, finish, wait_until};

/// What nbdkit is told to be.
const ONE_AT_A_TIME: &str = "name = 'slow'\ncapacity = '1G'\n[solid]\nread_latency_ms = 11\n\
                             write_latency_ms = 0.1\nread_rate = '1G/s'\nwrite_rate = '1G/s'\n\
                             parallelism = 1\n";

/// A server on a unit that is too small for [`crowd`], and the data that it holds.
fn advised<'a>(scratch: &'a Scratch, mode: &str) -> (Vec<Daemon>, Server<'a>, Vec<u8>) {
    let (daemons, members) =
        slow_members(scratch, 4, &["--threads=1", "memory", "32M", "rdelay=10ms"]);
    scratch.run(&format!("create --level 0 --stripe-unit 8K {}", members.join(" "))).ok();
    scratch.write("slow.toml", ONE_AT_A_TIME);
    let config = format!(
        "listen = 'unix:nbd'\ncontrol = 'control'\n[[array]]\nname = 'tank'\n\
         members = {members:?}\ncache.size = '2M'\n[array.advisor]\nmode = 'off'\n\
         interval = '1s'\npersist = '0s'\ndisk-model = 'slow.toml'\n"
    );
    scratch.write("config.toml", &config);
    let server = scratch.start(scratch.command("serve --config config.toml"));
    let data = server.fill(1, 64 * MIB);
    server.stop();
    scratch.write("config.toml", config.replace("'off'", &format!("'{mode}'")));
    (daemons, scratch.start(scratch.command("serve --config config.toml")), data)
}

/// Many clients, each of which wants a member to itself.
fn crowd(scratch: &Scratch, server: &Server) {
    let load = "--name=load --ioengine=nbd --size=64M --rw=randread --bs=32k --iodepth=16 \
                --number_ios=200 --randrepeat=0 --norandommap";
    let uri = format!("--uri={}", server.uri());
    finish(scratch.tool("fio").args(load.split(' ')).arg(uri)).ok();
}

#[test]
fn a_suggestion_stands_in_status_is_logged_and_its_command_works() {
    let scratch = Scratch::new();
    let (_daemons, server, _) = advised(&scratch, "suggest");
    let mut standing = Value::Null;
    wait_until("there is a suggestion", || {
        crowd(&scratch, &server);
        standing = server.status()["advice"].clone();
        !standing.is_null()
    });
    server.wait_for_log("%) faster: `stripewise advise` explains");
    assert!(standing["gain_low"].as_f64() < standing["gain"].as_f64(), "{standing}");
    assert_eq!(server.status()["stripe_unit"], 8 * KIB);

    let command = standing["command"].as_str().unwrap().trim_start_matches("stripewise ");
    scratch.run(&format!("{command} --wait")).ok();
    assert_eq!(server.status()["stripe_unit"], standing["to"]["stripe_unit"]);
    assert!(server.status()["advice"].is_null());
}

#[test]
fn apply_reshapes_by_itself_and_logs_the_predicted_and_the_measured_gain() {
    let scratch = Scratch::new();
    let (_daemons, server, data) = advised(&scratch, "apply");
    for logged in ["advisor: reshaping", "throughput was predicted +"] {
        wait_until(logged, || {
            crowd(&scratch, &server);
            server.log().contains(logged)
        });
        scratch.run("job wait");
    }
    assert_eq!(server.log().matches("advisor: reshaping").count(), 1, "{}", server.log());
    assert!(server.status()["stripe_unit"].as_u64() >= Some(32 * KIB as u64));
    server.connect().expect(0, &data);
}
