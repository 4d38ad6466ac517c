//! Sectors that are slow to fail or refuse writes: each costs its own block at most.

use std::rc::Rc;
use std::time::Duration;

use stripewise::array::{Settings, State};
use stripewise::base::{BLOCK, BLOCK64, KIB, MIB};
use stripewise::cache::Volume;
use stripewise::format::superblock::{SLOT_OFFSETS, SLOT_ROOM, Superblock};
use stripewise::format::{HEAD, SCRATCH_OFFSET};
use stripewise::member::sim::SimDisk;
use stripewise::raid::Level;

use crate::outages::{PATIENT, dirty_each_stripe, drain};
use crate::rig::*;

fn give_slow_sector(disk: &SimDisk, offset: u64) {
    let mut faults = disk.faults();
    (faults.time_to_fail, faults.service_time) =
        (Duration::from_secs(40), Duration::from_millis(1));
    faults.unreadable.insert(offset);
}

#[test]
fn a_sector_that_is_slow_to_fail_stops_neither_a_start_nor_a_rebuild() {
    let rig = Rig::new(raid5());
    let data = rig.fill(MIB);
    rig.disk(0).faults().unwritable.insert(SCRATCH_OFFSET);
    [0, rig.data_offset].into_iter().for_each(|offset| give_slow_sector(&rig.disk(0), offset));
    rig.serve(&[1], async |volume| {
        volume.array().add(rig.new_disk().open(), false).await.unwrap();
        let outcome = volume.array().wait_jobs().await.unwrap();
        assert_eq!((outcome.error, outcome.unrecoverable), (None, 2));
        assert!(read(volume, 48 * KIB, MIB - 48 * KIB).await.unwrap() == data[48 << 10..]);
    });
}

#[test]
fn a_member_that_a_slow_sector_got_expelled_comes_back_and_is_mended() {
    let rig = Rig::new(raid5());
    let data = rig.fill(MIB);
    boot(async {
        let service = rig.service(&[], Settings::default()).await;
        give_slow_sector(&rig.disk(0), rig.data_offset);
        assert!(read(&service.volume(), 0, BLOCK64).await.unwrap() == data[..BLOCK]);
        sleep_ms(20_000).await;
        assert_eq!(service.array().status().state, State::Degraded);
        sleep_ms(120_000).await;
        assert_eq!(service.array().status().state, State::Healthy);
        assert!(rig.disk(0).faults().unreadable.is_empty());
    });
}

#[test]
fn sectors_that_refuse_writes_cost_nothing_wherever_they_lie() {
    let zero = geometry(Level::Raid0, 3, 16);
    let cases = [(Rig::new(zero), &[][..]), (Rig::without_checksums(raid5()), &[3])];
    for (rig, absent) in cases {
        let mut data = rig.fill(3 * MIB).to_vec();
        let used = rig.disk(0).allocated_blocks();
        let table = used.iter().copied().filter(|&block| block > 29 * MIB);
        let bad: Vec<u64> = [0, MIB, 2 * MIB, rig.data_offset].into_iter().chain(table).collect();
        rig.disk(0).faults().unwritable.extend(&bad);
        boot(async {
            let volume = rig.open_with(absent, small_cache()).await;
            dirty_each_stripe(&volume, &mut data).await;
            volume.drain().await.unwrap();
            assert!(volume.status().array.members[0].relocated_blocks >= 2);
        });
        rig.power.lose_caches();
        rig.serve(absent, async |volume| {
            assert!(read(volume, 0, 3 * MIB).await.unwrap() == data);
            let for_md = stripewise::array::ScrubOptions { zero_holes: true, ..Default::default() };
            assert!(volume.array().scrub(for_md).await.unwrap_err().to_string().contains("disk0"));
        });
    }
}

#[test]
fn a_scratch_block_that_refuses_writes_hides_no_other_and_stops_nothing() {
    let rig = Rig::new(geometry(Level::Raid0, 2, 16));
    let mut data = rig.fill(MIB).to_vec();
    rig.disk(0).faults().unwritable.extend([SCRATCH_OFFSET, HEAD, rig.data_offset]);
    boot(async {
        let service = rig.service(&[], Settings::default()).await;
        data[..BLOCK].fill(1);
        let write = async |it: &Rc<Volume>| it.write(0, vec![1; BLOCK].into(), true).await;
        service.request(PATIENT, write).await.unwrap();
        drain(&service).await;
    });
    assert!(rig.contents(&[], MIB) == data);
}

#[test]
fn a_passing_error_beside_a_sector_that_refuses_writes_costs_no_member() {
    let rig = Rig::new(raid5());
    let mut data = rig.fill(MIB).to_vec();
    rig.disk(0).faults().unwritable.insert(rig.data_offset);
    boot(async {
        let volume = rig.open().await;
        dirty_each_stripe(&volume, &mut data).await;
        data[..BLOCK].fill(1);
        volume.write(0, vec![1; BLOCK].into(), true).await.unwrap();
        let glitch = async {
            sleep_ms(500).await;
            rig.disk(0).faults().erring = true;
            sleep_ms(300).await;
            rig.disk(0).faults().erring = false;
        };
        tokio::join!(volume.drain(), glitch).0.unwrap();
        assert_eq!(volume.status().array.state, State::Healthy);
    });
    assert!(rig.contents(&[1], MIB) == data);
}

#[test]
fn a_member_that_keeps_wavering_over_such_a_sector_is_expelled() {
    let rig = Rig::new(raid5());
    rig.fill(MIB);
    rig.disk(0).faults().unwritable.insert(rig.data_offset);
    rig.serve(&[], async |volume| {
        volume.write(0, noise(1, BLOCK64), true).await.unwrap();
        let waver = async {
            for (pause, on) in [(900, true), (200, false)].into_iter().cycle() {
                sleep_ms(pause).await;
                rig.disk(0).faults().erring = on;
            }
        };
        tokio::select! {
            drained = volume.drain() => drained.unwrap(),
            () = waver => {}
        }
        assert_eq!(volume.status().array.state, State::Degraded);
    });
}

#[test]
fn a_rebuild_ends_though_a_sector_of_its_target_refuses_writes() {
    let rig = Rig::without_checksums(raid5());
    let (data, new) = (rig.fill(MIB), rig.new_disk());
    new.faults().unwritable.insert(rig.data_offset);
    rig.serve(&[0, 4], async |volume| {
        volume.array().add(new.open(), false).await.unwrap();
        finish_jobs(volume).await;
    });
    assert!(rig.contents(&[0, 1], MIB) == data);
}

#[test]
fn a_bad_sector_under_an_unflushed_direct_write_brings_advice_and_may_yet_pass() {
    let rig = Rig::new(geometry(Level::Raid0, 2, 16));
    boot(async {
        let service = rig.service(&[], Settings::default()).await;
        let mut events = service.events();
        service.volume().write(0, noise(1, MIB), false).await.unwrap();
        rig.disk(0).faults().unreadable.insert(rig.data_offset);
        rig.disk(0).disconnect();
        sleep_ms(60_000).await;
        let mut told = std::iter::from_fn(|| events.try_recv().ok());
        assert!(told.any(|event| event.detail.contains("restart the server")));
        rig.disk(0).faults().unreadable.clear();
        drain(&service).await;
    });
}

#[test]
fn a_superblock_slot_that_refused_writes_is_used_again() {
    let rig = Rig::new(raid5());
    rig.serve(&[3], async |volume| {
        for refusing in [0..BLOCK64, 0..0] {
            rig.disk(0).faults().refusing = refusing;
            for _ in 0..3 {
                volume.write(0, noise(1, BLOCK64), true).await.unwrap();
                volume.drain().await.unwrap();
            }
            sleep_ms(100_000).await;
        }
    });
    let slots =
        SLOT_OFFSETS.map(|at| Superblock::decode(&rig.disk(0).peek(at, SLOT_ROOM)).unwrap());
    assert_eq!(slots[0].array.generation.abs_diff(slots[1].array.generation), 1);
}
