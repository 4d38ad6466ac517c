use std::time::Duration;

use futures_util::future::join_all;
use stripewise::base::MIB;
use stripewise::nbd::{Budget, Client, DeviceError, Limits};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::sleep;

use super::raw::*;
use super::rig::{Rig, SIZE, run, until};

const SHORT: Duration = Duration::from_millis(100);

#[test]
fn a_client_past_the_connection_limit_is_told_why() {
    run(async {
        let rig =
            Rig::with(Limits { connections: 2, ..Limits::default() }, Budget::default(), None);
        let (first, _negotiating) = (Raw::simple(&rig).await, Raw::greeted(&rig, 3).await);
        let error = Client::connect(&rig.uri()).await.err().unwrap().to_string();
        assert!(error.contains("limit of 2 connections"), "{error}");
        drop(first);
        until(|| rig.policy.connections() == 1).await;
        Client::connect(&rig.uri()).await.unwrap();
    });
}

#[test]
fn the_handshake_has_a_deadline_however_busy_the_client() {
    run(async {
        let rig =
            Rig::with(Limits { handshake: SHORT, ..Limits::default() }, Budget::default(), None);
        let mut silent = tokio::net::UnixStream::connect(rig.path()).await.unwrap();
        silent.read_to_end(&mut Vec::new()).await.unwrap();
        let mut busy = tokio::net::UnixStream::connect(rig.path()).await.unwrap();
        let mut message = vec![0, 0, 0, 3];
        while busy.write_all(&message).await.is_ok() && busy.read(&mut [0; 99]).await.is_ok() {
            message = option(8, &[]);
        }
        rig.expect_idle().await;
        assert_eq!(*rig.errors.borrow(), ["the client chose no export within 100ms"; 2]);
    });
}

#[test]
fn pipelined_writes_larger_than_the_budget_all_get_through() {
    run(async {
        let rig = Rig::with(Limits::default(), Budget::new(4 * MIB), None);
        let message = write(0, &vec![9; 32 << 20]);
        let clients = (0..3).map(|_| async {
            let mut raw = Raw::simple(&rig).await;
            for _ in 0..3 {
                raw.send(&message).await;
                assert!(rig.ram.active.get() <= 1);
            }
            for _ in 0..3 {
                assert_eq!(raw.reply().await, (0, 0));
            }
        });
        join_all(clients).await;
        rig.expect_idle().await;
    });
}

#[test]
fn one_connection_takes_half_the_budget_and_all_take_no_more_than_the_whole() {
    run(async {
        let limits = Limits { outage: Duration::from_secs(3600), ..Limits::default() };
        let rig = Rig::with(limits, Budget::new(8 * MIB), None);
        rig.ram.hold_below(SIZE);
        let mut clients = Vec::new();
        for expected in [4, 8, 8] {
            let mut raw = Raw::simple(&rig).await;
            raw.send(&request(READ, 0, 0, 1 << 20).repeat(128)).await;
            until(|| rig.ram.active.get() >= expected).await;
            sleep(Duration::from_millis(20)).await;
            assert_eq!(rig.ram.active.get(), expected);
            clients.push(raw);
        }
        // They hang up with 128 requests in flight each.
        drop(clients);
        rig.expect_idle().await;
    });
}

#[test]
fn a_stalled_client_is_dropped_only_once_it_keeps_another_waiting() {
    run(async {
        for (stall, trickle) in [(WRITE, false), (WRITE, true), (READ, false)] {
            let limits = Limits { stall: SHORT, ..Limits::default() };
            let rig = Rig::with(limits, Budget::new(MIB), None);
            let mut hog = Raw::simple(&rig).await;
            hog.send(&request(stall, 0, 0, 32 << 20)).await;
            sleep(3 * SHORT).await;
            assert_eq!(rig.budget.used(), MIB);
            let dripping = async {
                while trickle && hog.0.write_u8(0).await.is_ok() {
                    sleep(SHORT / 10).await;
                }
            };
            let (data, ()) =
                tokio::join!(async { Raw::simple(&rig).await.read(0, 2).await }, dripping);
            assert_eq!(data, [0, 0]);
            assert!(rig.logged("stalled"));
            rig.expect_idle().await;
        }
    });
}

#[test]
fn a_slow_device_is_not_blamed_on_its_client() {
    run(async {
        let rig = Rig::with(Limits { stall: SHORT, ..Limits::default() }, Budget::new(MIB), None);
        let (mut first, mut second) = (Raw::simple(&rig).await, Raw::simple(&rig).await);
        rig.ram.hold_below(SIZE);
        first.send(&write(0, &vec![1; 1 << 20])).await;
        until(|| rig.ram.seen() == 1).await;
        second.send(&write(1, b"x")).await;
        sleep(3 * SHORT).await;
        rig.ram.release();
        assert_eq!((first.reply().await, second.reply().await), ((0, 0), (0, 1)));
    });
}

/// A client that has stated a patience of a minute.
async fn patient(rig: &Rig) -> Raw {
    let mut raw = Raw::greeted(rig, 3).await;
    assert_eq!(raw.verdict(PATIENCE, &60_000u64.to_be_bytes()).await, ACK);
    assert_eq!(raw.verdict(7, &named("", &[])).await, ACK);
    raw
}

#[test]
fn two_clients_that_wait_through_an_outage_neither_starve_others_nor_are_dropped() {
    run(async {
        let limits = Limits { stall: SHORT, outage: SHORT, ..Limits::default() };
        let rig = Rig::with(limits, Budget::new(8 * MIB), None);
        rig.ram.hold_below(MIB);
        let mut waiting = [patient(&rig).await, patient(&rig).await];
        for raw in &mut waiting {
            raw.send(&write(0, &vec![1; 1 << 20]).repeat(4)).await;
            raw.send(&write(0, b"more")).await;
        }
        until(|| rig.budget.used() == 8 * MIB).await;
        let mut other = Raw::simple(&rig).await;
        for len in [1, 8 << 20] {
            assert_eq!(other.call(&write(MIB, &vec![2; len])).await, 0);
        }
        sleep(3 * SHORT).await;
        assert_eq!((rig.ram.active.get(), rig.budget.used()), (8, 8 * MIB));
        rig.ram.release();
        for raw in &mut waiting {
            for _ in 0..5 {
                assert_eq!(raw.reply().await, (0, 0));
            }
        }
        drop((waiting, other));
        rig.expect_idle().await;
    });
}

#[test]
fn waiting_requests_never_hold_more_than_twice_the_budget() {
    run(async {
        let limits = Limits { outage: SHORT, ..Limits::default() };
        let rig = Rig::with(limits, Budget::new(2 * MIB), None);
        rig.ram.hold_below(SIZE);
        let mut clients = join_all((0..6).map(|_| patient(&rig))).await;
        for raw in &mut clients {
            raw.send(&request(READ, 0, 0, 1 << 20)).await;
        }
        until(|| rig.ram.active.get() >= 4).await;
        sleep(5 * SHORT).await;
        assert_eq!((rig.ram.active.get(), rig.budget.used()), (4, 4 * MIB));
        drop(clients);
        rig.expect_idle().await;
    });
}

#[test]
fn a_patient_client_that_says_goodbye_in_an_outage_leaves_no_write_behind() {
    run(async {
        let limits = Limits { outage: SHORT, ..Limits::default() };
        let rig = Rig::with(limits, Budget::default(), None);
        rig.ram.hold_below(SIZE);
        let mut raw = patient(&rig).await;
        raw.send(&[write(0, b"stale"), request(DISC, 0, 0, 0)].concat()).await;
        assert!(raw.is_closed().await);
        rig.ram.release();
        rig.expect_idle().await;
        assert!(rig.ram.seen() == 1 && rig.ram.blocks.borrow().is_empty());
    });
}

#[test]
fn a_request_left_for_the_next_server_costs_no_other_its_reply() {
    run(async {
        let rig = Rig::new();
        let mut raw = Raw::simple(&rig).await;
        rig.ram.hold_below(1);
        rig.ram.failure.set(Some(DeviceError::Stopped));
        raw.send(&[write(0, b"answered"), write(MIB, b"left")].concat()).await;
        until(|| rig.ram.seen() == 2).await;
        rig.ram.failure.set(None);
        rig.ram.release();
        assert_eq!(raw.reply().await, (0, 0));
        assert!(raw.is_closed().await);
        rig.expect_idle().await;
        assert!(rig.errors.borrow().is_empty());
    });
}

#[test]
fn shutdown_does_not_wait_for_ever() {
    run(async {
        let rig =
            Rig::with(Limits { shutdown: SHORT, ..Limits::default() }, Budget::default(), None);
        let mut raw = Raw::simple(&rig).await;
        raw.send(&request(READ, 0, 0, 32 << 20)).await;
        until(|| rig.ram.seen() == 1).await;
        rig.stop.send_replace(true);
        rig.expect_idle().await;
        assert!(rig.logged("outlasted the shutdown"));
    });
}
