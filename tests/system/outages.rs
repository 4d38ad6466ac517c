//! What clients and the alert command see while a RAID5 is without two members for a time.

use std::fs;
use std::thread::{self, sleep};
use std::time::Duration;

use rustix::process::Signal;

use crate::faulty_members::{nbdkit, uri};
use crate::rig::{Client, Daemon, MIB, Scratch, Server, noise, wait_until};

const MEMBERS: [&str; 4] = ["m0", "m1", "m2", "m3"];
/// While these files exist, two members fail every read and write.
const FAULTS: [&str; 4] = ["m1.no-reads", "m1.no-writes", "m2.no-reads", "m2.no-writes"];

/// Serves a new array with its members behind nbdkit. Each alert adds a line to `alerts`.
fn serve<'a>(scratch: &'a Scratch, options: &str) -> (Server<'a>, [Daemon; 4]) {
    scratch.create("--level 5 --name tank", 4);
    let kits = MEMBERS.map(|name| nbdkit(scratch, name, &[]));
    let config = format!(
        "alert-command = ['sh', '-c', 'echo $STRIPEWISE_EVENT >> alerts']\n\
         [[array]]\nname = 'tank'\nmembers = {:?}",
        MEMBERS.map(uri)
    );
    scratch.write("c.toml", config);
    scratch.write("alerts", "");
    (scratch.serve(&format!("--config c.toml {options}")), kits)
}

fn begin_outage(scratch: &Scratch) {
    FAULTS.into_iter().for_each(|name| scratch.write(name, ""));
}

fn end_outage(scratch: &Scratch) {
    FAULTS.into_iter().for_each(|name| fs::remove_file(scratch.path(name)).unwrap());
}

fn write_and_flush(client: &mut Client, offset: usize, data: &[u8]) -> Result<(), u32> {
    client.try_write(offset, data)?;
    client.request(Client::FLUSH, 0, 0).map(drop)
}

fn wait_for_failure(server: &Server) {
    wait_until("the array has failed", || server.status()["state"] == "failed");
}

#[test]
fn with_outage_wait_writes_wait_through_the_loss_of_two_members() {
    let scratch = Scratch::new();
    let (server, _kits) = serve(&scratch, "--outage-wait 10min --workers 1");
    let before = server.fill(1, MIB);
    // The array's own thread serves one connection, and a worker the others.
    let clients = [1, 2, 3].map(|index| (index, server.connect()));
    begin_outage(&scratch);
    let writers = clients.map(|(index, mut client)| {
        thread::spawn(move || write_and_flush(&mut client, index * MIB, &noise(index as u64, MIB)))
    });
    wait_for_failure(&server);
    sleep(Duration::from_secs(2));
    assert!(!writers.iter().any(|writer| writer.is_finished()), "a write did not wait");
    end_outage(&scratch);
    assert_eq!(writers.map(|writer| writer.join().unwrap()), [Ok(()); 3]);
    server.wait_for_state("healthy");
    server.connect().expect(0, &[before, noise(1, MIB), noise(2, MIB), noise(3, MIB)].concat());
    server.stop();
}

#[test]
fn without_outage_wait_a_write_fails_and_works_again_after_the_outage() {
    let scratch = Scratch::new();
    let (server, _kits) = serve(&scratch, "");
    let (before, after) = (server.fill(1, MIB), noise(2, MIB));
    let mut client = server.connect();
    begin_outage(&scratch);
    assert_eq!(write_and_flush(&mut client, MIB, &after), Err(libc::EIO as u32));
    wait_for_failure(&server);
    end_outage(&scratch);
    server.wait_for_state("healthy");
    assert_eq!(write_and_flush(&mut client, MIB, &after), Ok(()));
    client.expect(0, &[before, after].concat());
    server.stop();
}

#[test]
fn the_alert_command_is_told_of_the_failure_and_then_of_the_resumption() {
    let scratch = Scratch::new();
    let (server, _kits) = serve(&scratch, "");
    let told = || -> Vec<String> {
        let alerts = fs::read_to_string(scratch.path("alerts")).unwrap();
        alerts.lines().filter(|event| event.starts_with("array-")).map(String::from).collect()
    };
    begin_outage(&scratch);
    write_and_flush(&mut server.connect(), 0, &noise(1, MIB)).unwrap_err();
    wait_until("the failure is announced", || !told().is_empty());
    assert_eq!(told(), ["array-failed"]);
    end_outage(&scratch);
    wait_until("the resumption is announced", || told().len() > 1);
    assert_eq!(told(), ["array-failed", "array-resumed"]);
}

#[test]
fn sigterm_ends_the_server_and_leaves_a_waiting_request_unanswered() {
    let scratch = Scratch::new();
    let (mut server, _kits) = serve(&scratch, "--outage-wait 1h --sync always");
    let mut client = server.connect();
    server.fill(1, MIB);
    begin_outage(&scratch);
    let data = noise(2, MIB);
    client.send(Client::WRITE, MIB, data.len(), &data);
    wait_for_failure(&server);
    server.process.signal(Signal::TERM);
    assert!(client.is_closed(), "the request was answered");
    // A failed array cannot be marked clean.
    assert_eq!(server.process.wait(), Some(1));
    assert!(!server.log().contains("outlasted the shutdown"));
}
