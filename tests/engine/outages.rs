//! Faults that destroy no bytes: they cost no data and no member, and service resumes by itself.

use std::rc::Rc;
use std::time::Duration;

use stripewise::array::{
    Added, CreateOptions, GivenUp, IoError, JobKind, MemberState, ReshapeRequest, Settings, State,
};
use stripewise::base::{BLOCK, BLOCK64, KIB, MIB};
use stripewise::cache::{Service, Volume};
use stripewise::member::sim::Faults;
use stripewise::raid::{Level, Slot};
use tokio::time::Instant;

use crate::rig::*;

pub const PATIENT: Duration = Duration::from_secs(600);

type Fault = fn(&mut Faults, bool);
pub const KINDS: [Fault; 3] =
    [|it, on| it.erring = on, |it, on| it.hung = on, |it, on| it.vanished = on];

pub fn set(rig: &Rig, disks: impl IntoIterator<Item = usize>, fault: Fault, on: bool) {
    disks.into_iter().for_each(|index| fault(&mut rig.disk(index).faults(), on));
}

pub async fn drain(service: &Rc<Service>) {
    service.request(PATIENT, async |volume| volume.drain().await).await.unwrap();
}

/// Writes one block in each stripe of `raid5()`, and leaves them dirty.
pub async fn dirty_each_stripe(volume: &Rc<Volume>, data: &mut [u8]) {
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
