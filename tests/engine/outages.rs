//! Faults that destroy no bytes: they cost no data and no member, and service resumes by itself.

use std::rc::Rc;
use std::time::Duration;

use futures_util::future::join;
use stripewise::array::{
    Added, CreateOptions, GivenUp, IoError, JobKind, MemberState, ReshapeRequest, Settings, State,
};
use stripewise::base::{BLOCK, BLOCK64, KIB, MIB};
use stripewise::cache::{Service, Volume};
use stripewise::format::superblock::{SLOT_OFFSETS, SLOT_ROOM, Superblock};
use stripewise::format::{HEAD, SCRATCH_OFFSET};
use stripewise::member::sim::{Faults, SimDisk};
use stripewise::raid::{Level, Slot};
use tokio::time::Instant;

use crate::rig::*;

const PATIENT: Duration = Duration::from_secs(600);

type Fault = fn(&mut Faults, bool);
const KINDS: [Fault; 3] =
    [|it, on| it.erring = on, |it, on| it.hung = on, |it, on| it.vanished = on];

fn set(rig: &Rig, disks: impl IntoIterator<Item = usize>, fault: Fault, on: bool) {
    disks.into_iter().for_each(|index| fault(&mut rig.disk(index).faults(), on));
}

async fn drain(service: &Rc<Service>) {
    service.request(PATIENT, async |volume| volume.drain().await).await.unwrap();
}

/// Writes one block in each stripe of `raid5()`, and leaves them dirty.
async fn dirty_each_stripe(volume: &Rc<Volume>, data: &mut [u8]) {
    for offset in (0..data.len()).step_by(48 << 10) {
        let block = noise(offset as u64, BLOCK64);
        data[offset..][..BLOCK].copy_from_slice(&block);
        volume.write(offset as u64, block, true).await.unwrap();
    }
}

#[test]
fn an_outage_during_a_destage_suspends_the_array_and_costs_nothing() {
    for fault in KINDS {
        let rig = Rig::new(raid5());
        let mut data = rig.fill(3 * MIB).to_vec();
        boot(async {
            let service = rig.service(&[], Settings::default()).await;
            let (volume, mut events) = (service.volume(), service.events());
            dirty_each_stripe(&volume, &mut data).await;
            set(&rig, 2..4, fault, true);
            assert_eq!(volume.drain().await, Err(IoError::Suspended));
            sleep_ms(60_000).await;
            assert_eq!(volume.status().array.state, State::Failed);
            assert_eq!(read(&volume, 0, BLOCK64).await, Err(IoError::Suspended));
            set(&rig, 2..4, fault, false);
            drain(&service).await;
            let told = std::iter::from_fn(|| events.try_recv().ok()).map(|event| event.kind.name());
            assert_eq!(told.collect::<Vec<_>>(), ["array-failed", "array-resumed"]);
            let status = volume.status().array;
            assert_eq!((status.state, status.given_up), (State::Healthy, GivenUp::default()));
            service.close().await.unwrap();
        });
        assert!((0..4).all(|absent| rig.contents(&[absent], 3 * MIB) == data));
    }
}

#[test]
fn a_stop_during_an_outage_leaves_all_for_the_next_start() {
    for second_goes_after in [0, 50, 2000] {
        let rig = Rig::new(raid5());
        let mut data = rig.fill(3 * MIB).to_vec();
        boot(async {
            let volume = rig.open().await;
            dirty_each_stripe(&volume, &mut data).await;
            (0..4).for_each(|it| rig.disk(it).faults().read_delay = Duration::from_secs(3));
            let cables = async {
                rig.disk(2).faults().erring = true;
                sleep_ms(second_goes_after).await;
                rig.disk(3).faults().erring = true;
            };
            tokio::join!(volume.drain(), cables).0.unwrap_err();
            volume.close().await.unwrap_err();
            sleep_ms(20_000).await;
        });
        (0..4).for_each(|index| *rig.disk(index).faults() = Faults::default());
        assert!(rig.serve(&[], async |volume| read(volume, 0, 3 * MIB).await.unwrap()) == data);
    }
}

#[test]
fn recovery_uses_a_member_that_was_expelled_under_a_direct_write_and_has_come_back() {
    let rigs = [Rig::new(raid5()), Rig::without_checksums(raid5()), Rig::new(raid5())];
    for (rig, read_errors) in rigs.into_iter().zip([0, 0, 3]) {
        let (old, new) = (rig.fill(MIB), noise(1, 960 * KIB));
        boot(async {
            let volume = rig.open().await;
            volume.write(960 * KIB, old.slice(960 << 10..1008 << 10), false).await.unwrap();
            // One member's writes never land, and the other is gone long enough to be expelled.
            rig.disk(2).faults().erring = true;
            rig.disk(3).faults().write_delay = Duration::from_secs(10);
            let write = volume.write(0, new.clone(), false);
            tokio::time::timeout(Duration::from_secs(5), write).await.unwrap_err();
            assert_eq!(volume.status().array.members[2].state, MemberState::Failed);
        });
        (0..4).for_each(|index| *rig.disk(index).faults() = Faults::default());
        rig.disk(2).faults().weak.insert(rig.data_offset, read_errors);
        let found = rig.serve(&[], async |volume| read(volume, 0, 960 * KIB).await.unwrap());
        let versions = old.chunks(BLOCK).zip(new.chunks(BLOCK));
        assert!(found.chunks(BLOCK).zip(versions).all(|(it, (old, new))| it == old || it == new));
    }
}

#[test]
fn recovery_reads_the_log_from_a_member_that_has_come_back() {
    let (rig, data) = (Rig::new(raid5()), noise(1, BLOCK64));
    let mut other = (0, 0);
    boot(async {
        let volume = rig.open().await;
        volume.write(0, data.clone(), true).await.unwrap();
        let [(gone, _), stays] = rig.find_in_logs(&data)[..] else { panic!("two copies") };
        volume.array().fail(&format!("disk{gone}")).await.unwrap();
        volume.write(MIB, noise(2, BLOCK64), true).await.unwrap();
        other = stays;
    });
    rig.disk(other.0).faults().unreadable.insert(other.1);
    assert!(rig.contents(&[], BLOCK64) == data);
}

#[test]
fn checksums_that_were_unreadable_for_a_while_are_not_forgotten() {
    for alive in [false, true] {
        let rig = Rig::new(geometry(Level::Raid6, 6, 16));
        let mut data = rig.fill(3 * MIB).to_vec();
        rig.serve(&[], async |volume| {
            let table = (29 * MIB..31 * MIB).step_by(BLOCK).map(|block| (block, u32::MAX));
            (0..6).for_each(|index| rig.disk(index).faults().weak.extend(table.clone()));
            set(&rig, 0..6, KINDS[0], !alive);
            read(volume, 0, BLOCK64).await.unwrap_err();
            set(&rig, 0..6, KINDS[0], false);
            sleep_ms(100).await;
            // The destage begins while the table still cannot be read.
            data[..BLOCK].fill(1);
            volume.write(0, vec![1; BLOCK].into(), true).await.unwrap();
            let recover = async {
                sleep_ms(3000).await;
                (0..6).for_each(|index| rig.disk(index).faults().weak.clear());
            };
            tokio::join!(volume.drain(), recover).0.unwrap();
            assert_eq!(volume.status().array.state, State::Healthy);
        });
        assert!(rig.contents(&[], 3 * MIB) == data);
    }
}

#[test]
fn a_rebuild_skips_no_block_that_was_unreadable_for_a_while() {
    for (times, checksums) in (1..12).flat_map(|times| [(times, false), (times, true)]) {
        let rig = if checksums { Rig::new(raid5()) } else { Rig::without_checksums(raid5()) };
        let data = rig.fill(MIB);
        rig.disk(1).faults().weak.insert(rig.data_offset, times);
        rig.serve(&[0], async |volume| {
            volume.array().add(rig.new_disk().open(), false).await.unwrap();
            finish_jobs(volume).await;
            assert_eq!(volume.status().array.damaged, []);
        });
        assert!(rig.contents(&[0, 1], MIB) == data);
    }
}

#[test]
fn jobs_carry_on_from_where_an_outage_of_every_device_found_them() {
    for (fault, reshapes) in KINDS.into_iter().flat_map(|it| [(it, false), (it, true)]) {
        let rig = Rig::new(if reshapes { raid5() } else { geometry(Level::Raid1, 2, 16) });
        let (data, absent) = (rig.fill(16 * MIB), if reshapes { &[][..] } else { &[0] });
        boot(async {
            let limited = Settings { job_rate: Some(4 * MIB), ..Settings::default() };
            let service = rig.service(absent, limited).await;
            let (array, geometry) = (service.array(), geometry(Level::Raid5, 4, 64));
            let request = ReshapeRequest { geometry, keep_size: true, force: false };
            match reshapes {
                true => drop(array.reshape(request, Vec::new()).await.unwrap()),
                false => drop(array.add(rig.new_disk().open(), false).await.unwrap()),
            }
            sleep_ms(2500).await;
            let (before, all) = (array.status().job.unwrap(), 0..rig.disks.borrow().len());
            set(&rig, all.clone(), fault, true);
            sleep_ms(30_000).await;
            assert_eq!(array.status().state, State::Failed);
            set(&rig, all, fault, false);
            sleep_ms(700).await;
            let after = array.status().job.unwrap();
            assert!(after.id == before.id && after.done_bytes >= before.done_bytes);
            assert_eq!(service.wait_job(Some(after.id)).await.unwrap().error, None);
            service.close().await.unwrap();
        });
        assert!(rig.contents(&[absent, &[1]].concat(), 16 * MIB) == data);
    }
}

#[test]
fn writes_that_members_dropped_from_their_caches_are_sent_again() {
    for seed in 0..8 {
        let (rig, data) = (Rig::seeded(seed, raid5()), noise(1, 5 * BLOCK64));
        boot(async {
            let service = rig.service(&[], Settings::default()).await;
            service.volume().write(0, data.clone(), false).await.unwrap();
            (0..4).for_each(|index| rig.disk(index).disconnect());
            rig.power.lose_caches();
            service.request(PATIENT, async |volume| volume.flush().await).await.unwrap();
        });
        rig.power.lose_caches();
        assert!(rig.contents(&[], 5 * BLOCK64) == data);
    }
}

#[test]
fn no_flush_succeeds_once_members_have_dropped_a_direct_write() {
    for dropped in [false, true] {
        let rig = Rig::new(raid5());
        rig.fill(MIB);
        boot(async {
            let service = rig.service(&[], Settings::default()).await;
            service.volume().write(0, noise(1, 960 * KIB), false).await.unwrap();
            (0..4).for_each(|index| rig.disk(index).disconnect());
            // Zeros stand for whatever they held before.
            let lose = |index| rig.disk(index).poke(rig.data_offset, &[0; BLOCK]);
            (0..4).filter(|_| dropped).for_each(lose);
            let flushed = service.request(PATIENT, async |volume| volume.flush().await).await;
            assert_eq!(flushed, if dropped { Err(IoError::Suspended) } else { Ok(()) });
        });
    }
}

#[test]
fn a_request_waits_only_until_the_outage_has_outlasted_its_patience() {
    let rig = Rig::new(raid5());
    boot(async {
        let service = rig.service(&[], Settings::default()).await;
        set(&rig, 0..4, KINDS[0], true);
        for expected in [30, 0] {
            let write = async |it: &Rc<Volume>| it.write(0, noise(1, BLOCK64), false).await;
            let started = Instant::now();
            let outcome = service.request(Duration::from_secs(30), write).await;
            assert_eq!((outcome, started.elapsed().as_secs()), (Err(IoError::Suspended), expected));
        }
    });
}

#[test]
fn a_long_queue_is_no_timeout() {
    let rig = Rig::with(0, 4 << 30, 0, &CreateOptions::new("test", geometry(Level::Raid1, 2, 16)));
    rig.serve(&[], async |volume| {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..5000 {
            volume.write(rng.u64(..800_000) * BLOCK64, noise(1, BLOCK64), false).await.unwrap();
        }
        (0..2).for_each(|it| rig.disk(it).faults().service_time = Duration::from_millis(20));
        let mut events = volume.array().events();
        volume.drain().await.unwrap();
        assert!(events.try_recv().is_err());
    });
}

#[test]
fn a_pause_of_the_server_is_no_timeout() {
    let rig = Rig::new(raid5());
    rig.serve(&[], async |volume| {
        let mut events = volume.array().events();
        set(&rig, 0..4, KINDS[1], true);
        let pause = async {
            sleep_ms(10).await;
            tokio::time::advance(Duration::from_secs(600)).await;
            sleep_ms(1000).await;
            set(&rig, 0..4, KINDS[1], false);
        };
        tokio::join!(volume.write(0, noise(1, BLOCK64), true), pause).0.unwrap();
        assert!(events.try_recv().is_err());
    });
}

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
fn a_short_absence_does_not_restart_the_rebuild_of_another_member() {
    for with_spare in [false, true] {
        let rig = Rig::new(geometry(Level::Raid6, 5, 16));
        let data = rig.fill(40 * MIB);
        let limited = Settings { job_rate: Some(4 * MIB), ..Settings::default() };
        let mut before = 0;
        boot(async {
            let volume = rig.try_open(&[0], limited.clone(), small_cache()).await.unwrap();
            let (array, done) = (volume.array(), || volume.status().array.job.unwrap().done_bytes);
            for _ in 0..1 + usize::from(with_spare) {
                array.add(rig.new_disk().open(), false).await.unwrap();
            }
            sleep_ms(6000).await;
            before = done();
            array.fail("1").await.unwrap();
            let added = array.add(rig.disk(1).open(), false).await;
            assert_eq!(added, Ok(Added::CatchingUp(Slot(1))));
            while array.status().members[1].state != MemberState::Active {
                sleep_ms(10).await;
            }
            // It was caught up first, without waiting for the other.
            assert!(done() >= before && array.status().tolerance == 1);
        });
        rig.power.lose_caches();
        boot(async {
            let volume = rig.try_open(&[0], limited, small_cache()).await.unwrap();
            let job = volume.status().array.job.unwrap();
            assert!(job.kind == JobKind::Rebuild && job.done_bytes >= before);
            finish_jobs(&volume).await;
            volume.close().await.unwrap();
        });
        assert!(rig.contents(&[0, 2, 3], 40 * MIB) == data);
    }
}

#[test]
fn no_block_is_given_up_while_an_absent_member_may_bring_it_back() {
    for (reshapes, read_errors) in [(false, 0), (true, 0), (true, 12)] {
        let rig = Rig::new(raid5());
        let mut data = rig.fill(MIB).to_vec();
        rig.disk(0).faults().weak.insert(rig.data_offset, read_errors);
        rig.rot(16 * KIB, None);
        rig.serve(&[0], async |volume| {
            let (array, geometry) = (volume.array(), geometry(Level::Raid5, 4, 64));
            if reshapes {
                let request = ReshapeRequest { geometry, keep_size: true, force: true };
                array.reshape(request, Vec::new()).await.unwrap();
                sleep_ms(100_000).await;
            } else {
                data[16 << 10..][..BLOCK].fill(1);
                volume.write(16 * KIB, vec![1; BLOCK].into(), false).await.unwrap();
                volume.drain().await.unwrap();
            }
            array.add(rig.disk(0).open(), false).await.unwrap();
            finish_jobs(volume).await;
            assert_eq!(array.status().given_up, GivenUp::default());
        });
        assert!(rig.contents(&[2], MIB) == data);
    }
}

#[test]
fn a_rebuild_never_overwrites_checksums_that_it_cannot_read() {
    let rig = Rig::new(geometry(Level::Raid1, 2, 16));
    let data = rig.fill(MIB);
    let page = *rig.disk(0).allocated_blocks().last().unwrap();
    rig.serve(&[1], async |volume| {
        rig.disk(0).faults().weak.insert(page, u32::MAX);
        volume.array().add(rig.new_disk().open(), false).await.unwrap();
        finish_jobs(volume).await;
    });
    rig.disk(0).faults().weak.clear();
    rig.serve(&[1], async |volume| assert_eq!(scrub(volume).await.2, 0));
    assert!(rig.contents(&[0, 1], MIB) == data);
}

#[test]
fn a_replace_tries_again_at_its_end_for_what_it_could_not_read() {
    let rig = Rig::new(geometry(Level::Raid0, 2, 16));
    let data = rig.fill(16 * MIB);
    rig.serve(&[], async |volume| {
        rig.disk(0).faults().weak.insert(rig.data_offset, u32::MAX);
        volume.array().set_job_rate(Some(256 * KIB));
        volume.array().replace("0", rig.new_disk().open(), Default::default()).await.unwrap();
        sleep_ms(40_000).await;
        rig.disk(0).faults().weak.clear();
        assert_eq!(volume.array().wait_jobs().await.unwrap().unrecoverable, 0);
    });
    assert!(rig.contents(&[0], 16 * MIB) == data);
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
fn time_in_an_outage_proves_nothing_about_a_block() {
    for hidden_by_a_cache in [false, true] {
        let rig = Rig::new(geometry(Level::Raid5, 5, 16));
        let mut data = rig.fill(MIB).to_vec();
        boot(async {
            let settings =
                Settings { member_timeout: Duration::from_secs(1), ..Settings::default() };
            let service = rig.service(&[], settings).await;
            data[..BLOCK].fill(1);
            service.volume().write(0, vec![1; BLOCK].into(), true).await.unwrap();
            sleep_ms(10_000).await;
            let faults = async {
                if hidden_by_a_cache {
                    (0..2).for_each(|index| rig.disk(index).faults().cached_below = HEAD);
                    set(&rig, 0..2, KINDS[0], true);
                } else {
                    (0..2)
                        .for_each(|it| rig.disk(it).faults().weak = [(rig.data_offset, 99)].into());
                    sleep_ms(300).await;
                    set(&rig, 2..4, KINDS[0], true);
                    sleep_ms(100).await;
                    (0..2).for_each(|index| rig.disk(index).faults().weak.clear());
                }
                sleep_ms(20_000).await;
                set(&rig, 0..4, KINDS[0], false);
            };
            join(faults, drain(&service)).await;
            service.close().await.unwrap();
        });
        assert!(rig.contents(&[], MIB) == data);
    }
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

#[test]
fn a_rebuild_leaves_a_block_listed_that_its_second_try_does_not_recover() {
    let rig = Rig::new(raid5());
    rig.fill(16 * MIB);
    rig.rot(16 * KIB, None);
    rig.serve(&[0], async |volume| {
        volume.array().remove("0").await.unwrap();
        volume.array().set_job_rate(Some(256 * KIB));
        volume.array().add(rig.new_disk().open(), false).await.unwrap();
        sleep_ms(10_000).await;
        volume.write(32 * KIB, noise(1, BLOCK64), true).await.unwrap();
        volume.drain().await.unwrap();
        finish_jobs(volume).await;
        read(volume, 0, BLOCK64).await.unwrap_err();
        assert_eq!(volume.status().array.damaged.len(), 2);
    });
}

#[test]
fn a_member_that_dropped_out_and_works_again_is_told_when_it_loses_its_place() {
    for removed in [false, true] {
        let rig = Rig::new(geometry(Level::Raid1, 2, 16));
        boot(async {
            let service = rig.service(&[], Settings::default()).await;
            rig.disk(0).faults().erring = true;
            service.volume().write(0, noise(1, BLOCK64), true).await.unwrap();
            rig.disk(0).faults().erring = false;
            match removed {
                true => service.array().remove("0").await.unwrap(),
                false => drop(service.array().add(rig.new_disk().open(), false).await.unwrap()),
            }
            sleep_ms(1000).await;
        });
        assert!(rig.refusal(&[1, 2]).contains("disk0 was failed, removed or replaced"));
    }
}

#[test]
fn a_mirror_stays_failed_once_one_half_is_known_to_have_run_elsewhere() {
    let rig = Rig::new(geometry(Level::Raid1, 2, 16));
    boot(async {
        let service = rig.service(&[], Settings::default()).await;
        rig.unplugged.set(true);
        (0..2).for_each(|index| rig.disk(index).disconnect());
        rig.open_with(&[1], small_cache()).await.close().await.unwrap();
        set(&rig, [1], KINDS[2], true);
        rig.unplugged.set(false);
        service.volume().write(0, noise(1, BLOCK64), true).await.unwrap_err();
        sleep_ms(5000).await;
        set(&rig, [1], KINDS[2], false);
        sleep_ms(60_000).await;
        assert_eq!(service.array().status().state, State::Failed);
    });
}

#[test]
fn a_read_only_array_rides_out_an_outage_after_a_start_that_met_read_errors() {
    let rig = Rig::new(raid5());
    let data = rig.fill(MIB);
    boot(async {
        let table = (29 * MIB..31 * MIB).step_by(BLOCK).map(|block| (block, 80));
        (0..4).for_each(|index| rig.disk(index).faults().weak.extend(table.clone()));
        let service = rig.service(&[], Settings { read_only: true, ..Settings::default() }).await;
        (0..4).for_each(|index| rig.disk(index).faults().weak.clear());
        (0..4).for_each(|index| rig.disk(index).disconnect());
        assert!(service.request(PATIENT, async |it| read(it, 0, MIB).await).await.unwrap() == data);
    });
}
