use stripewise::nbd::DeviceError;
use tokio::io::AsyncWriteExt;

use super::raw::*;
use super::rig::{Rig, SIZE, run, until};
use crate::rig::noise;

const MIB: usize = 1 << 20;

fn words(numbers: &[u32]) -> Vec<u8> {
    numbers.iter().flat_map(|number| number.to_be_bytes()).collect()
}

#[test]
fn data_of_any_size_and_alignment_comes_back() {
    run(async {
        let rig = Rig::new();
        let (mut simple, mut structured) = (Raw::simple(&rig).await, Raw::structured(&rig).await);
        for len in [1, 511, 4095, 4096, 4097, 32 << 10, 65_537, 3 * MIB + 1, 64 * MIB] {
            let (offset, data) = (len as u64 % 1001, noise(len as u64, len));
            assert_eq!(simple.call(&write(offset, &data)).await, 0);
            assert!(simple.read(offset, len).await == data);
            let whole = [&offset.to_be_bytes(), &data[..]].concat();
            assert!(structured.chunk(&request(READ, 4, offset, len as u32)).await == (1, whole));
        }
    });
}

#[test]
fn requests_reach_the_device_in_order_with_their_flags() {
    run(async {
        let rig = Rig::new();
        let mut raw = Raw::simple(&rig).await;
        rig.ram.hold_below(SIZE);
        let batch = [
            [request(WRITE, 1, 1, 2), vec![7, 7]].concat(),
            request(ZERO, 0, 3, 4093),
            request(ZERO, 1 | 2 | 16, 4, 5),
            request(TRIM, 1, 5, u32::MAX),
            request(CACHE, 1, 6, u32::MAX),
            request(FLUSH, 1, 0, 0),
        ];
        raw.send(&batch.concat()).await;
        until(|| rig.ram.seen() == 6).await;
        let expected = [
            "write 1+2 fua",
            "zero 3+4093 trim=true fast=false fua=false",
            "zero 4+5 trim=false fast=true fua=true",
            "trim 5+4294967295 fua=true",
            "prefetch 6+4294967295",
            "flush",
        ];
        assert_eq!(*rig.ram.log.borrow(), expected);
        assert!(rig.budget.used() < 16 << 10, "a range without data takes no memory");
    });
}

#[test]
fn a_slow_request_does_not_hold_up_the_next() {
    run(async {
        let rig = Rig::new();
        let mut raw = Raw::simple(&rig).await;
        rig.ram.hold_below(100);
        raw.send(&write(1, b"slow")).await;
        assert_eq!(raw.call(&write(100, b"quick")).await, 0);
        rig.ram.release();
        assert_eq!(raw.reply().await, (0, 1));
    });
}

#[test]
fn a_bad_request_gets_its_error_and_the_connection_lives() {
    run(async {
        let rig = Rig::new();
        let mut raw = Raw::simple(&rig).await;
        for (index, (message, error)) in [
            (request(READ, 0, SIZE, 1), 22),
            (request(READ, 0, u64::MAX, 2), 22),
            (request(READ, 0, 0, (64 << 20) + 1), 22),
            (request(READ, 4, 0, 1), 22),
            (request(TRIM, 0, SIZE - 1, 2), 22),
            (request(CACHE, 0, SIZE - 1, 2), 22),
            (request(ZERO, 0, SIZE - 1, 2), 28),
            (request(FLUSH, 0x8000, 0, 0), 22),
            (request(STATUS, 0, 0, 1), 22),
            (request(99, 0, 0, 9), 22),
            (write(SIZE - 1, b"ab"), 28),
            (write(u64::MAX, &[1; 100_000]), 28),
            ([request(WRITE, 2, 0, 1), vec![1]].concat(), 22),
            (write(0, &vec![1; 64 * MIB + 1]), 22),
            (write(SIZE, &[]), 0),
            (request(READ, 0, 0, 0), 0),
        ]
        .into_iter()
        .enumerate()
        {
            assert_eq!(raw.call(&message).await, error, "case {index}");
        }
        assert_eq!(rig.ram.seen(), 0);
        assert_eq!(raw.read(SIZE - 1, 1).await, [0]);
    });
}

#[test]
fn a_read_only_export_refuses_every_change() {
    run(async {
        let rig = Rig::new();
        rig.export.borrow_mut().read_only = true;
        let mut raw = Raw::simple(&rig).await;
        for change in [write(0, b"x"), request(TRIM, 0, 0, 1), request(ZERO, 0, 0, 1)] {
            assert_eq!(raw.call(&change).await, 1);
        }
        assert_eq!(raw.read(0, 1).await, [0]);
        assert_eq!(rig.ram.seen(), 1);
    });
}

#[test]
fn errors_are_structured_once_replies_are() {
    run(async {
        let rig = Rig::new();
        let (mut simple, mut structured) = (Raw::simple(&rig).await, Raw::structured(&rig).await);
        let error = |code| (0x8001, vec![0, 0, 0, code, 0, 0]);
        assert_eq!(structured.chunk(&request(READ, 0, 0, u32::MAX)).await, error(75));
        assert_eq!(structured.chunk(&request(READ, 0, 0, 0)).await, (0, vec![]));
        for (failure, code) in [
            (DeviceError::Io, 5),
            (DeviceError::NoSpace, 28),
            (DeviceError::ReadOnly, 1),
            (DeviceError::Invalid, 22),
            (DeviceError::NotSupported, 95),
        ] {
            rig.ram.failure.set(Some(failure));
            assert_eq!(simple.call(&request(READ, 0, 0, 1)).await, u32::from(code));
            assert_eq!(structured.chunk(&request(READ, 0, 0, 1)).await, error(code));
        }
        rig.ram.failure.set(Some(DeviceError::Stopped));
        simple.send(&request(FLUSH, 0, 0, 0)).await;
        assert!(simple.is_closed().await, "Linux would turn any reply into an I/O error");
    });
}

#[test]
fn block_status_is_merged_and_stays_inside_the_request() {
    run(async {
        let rig = Rig::new();
        let mut raw = Raw::structured(&rig).await;
        assert_eq!(raw.call(&write(8192, &[1; 8192])).await, 0);
        let all = words(&[1, 8092, 3, 8192, 0, 3716, 3]);
        assert_eq!(raw.chunk(&request(STATUS, 0, 100, 20_000)).await, (5, all));
        assert_eq!(raw.chunk(&request(STATUS, 8, 100, 20_000)).await, (5, words(&[1, 8092, 3])));
    });
}

#[test]
fn a_stalled_write_dies_with_its_connection() {
    run(async {
        let rig = Rig::new();
        let mut old = Raw::simple(&rig).await;
        rig.ram.hold_below(1);
        old.send(&write(0, b"AAAA")).await;
        until(|| rig.ram.active.get() == 1).await;
        drop(old);
        rig.expect_idle().await;
        let mut new = Raw::simple(&rig).await;
        assert_eq!(new.call(&write(1, b"BBB")).await, 0);
        rig.ram.release();
        assert_eq!(new.read(1, 3).await, b"BBB");
    });
}

#[test]
fn unread_requests_of_a_dead_connection_never_start() {
    run(async {
        let rig = Rig::new();
        let mut raw = Raw::simple(&rig).await;
        rig.ram.hold_below(SIZE);
        // The data looks like a goodbye, and must not pass for one.
        raw.send(&write(0, &request(DISC, 0, 0, 0)).repeat(400)).await;
        until(|| rig.ram.seen() == 256).await;
        drop(raw);
        rig.expect_idle().await;
        assert_eq!(rig.ram.seen(), 256);
    });
}

#[test]
fn a_goodbye_finishes_earlier_requests_even_if_the_client_has_left() {
    run(async {
        for stays in [true, false] {
            let rig = Rig::new();
            let mut raw = Raw::simple(&rig).await;
            rig.ram.hold_below(SIZE);
            let writes: Vec<_> = (0..400).flat_map(|block| write(block * 4096, b"x")).collect();
            raw.send(&[writes, request(DISC, 0, 0, 0)].concat()).await;
            raw.0.shutdown().await.unwrap();
            let raw = stays.then_some(raw);
            until(|| rig.ram.seen() == 256).await;
            rig.ram.release();
            if let Some(mut raw) = raw {
                raw.bytes(400 * 16).await;
                assert!(raw.is_closed().await);
            }
            rig.expect_idle().await;
            assert_eq!(rig.ram.blocks.borrow().len(), 400);
        }
    });
}

#[test]
fn shutdown_answers_what_has_started_and_nothing_else() {
    run(async {
        let rig = Rig::new();
        let mut raw = Raw::simple(&rig).await;
        rig.ram.hold_below(SIZE);
        raw.send(&[write(1, b"whole"), request(WRITE, 0, 2, 4096)].concat()).await;
        until(|| rig.budget.used() > 4096).await;
        rig.stop.send_replace(true);
        until(|| rig.budget.used() < 4096).await;
        rig.ram.release();
        assert_eq!(raw.reply().await, (0, 1));
        assert!(raw.is_closed().await);
        rig.expect_idle().await;
    });
}
