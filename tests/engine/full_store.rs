//! Sparse members that have filled the store that they share.

use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use stripewise::array::{IoError, JobKind, Settings};
use stripewise::base::{BLOCK64, KIB, MIB};
use stripewise::cache::{Service, Volume};

use crate::rig::*;

const NOW: Duration = Duration::ZERO;
const FILLED: u64 = 6 * MIB;
const DIRTY: u64 = 12 * MIB;

async fn write(service: &Rc<Service>, offset: u64, data: &Bytes) -> Result<(), IoError> {
    service.request(NOW, async |it: &Rc<Volume>| it.write(offset, data.clone(), true).await).await
}

async fn contents(service: &Rc<Service>, offset: u64, len: u64) -> Bytes {
    service.request(NOW, async |it| read(it, offset, len).await).await.unwrap()
}

/// Leaves flushed blocks dirty at `DIRTY`, with no space to destage them. Returns them.
async fn get_stuck(rig: &Rig, service: &Rc<Service>) -> Bytes {
    let dirty = noise(1, MIB);
    write(service, DIRTY, &dirty).await.unwrap();
    rig.power.limit_room(Some(8));
    assert_eq!(service.volume().drain().await, Err(IoError::NoSpace));
    dirty
}

#[test]
fn the_array_starts_and_reads_and_takes_writes_once_there_is_space() {
    let rig = Rig::new(raid5());
    let data = rig.fill(FILLED);
    let dirty = boot(async { get_stuck(&rig, &rig.service(&[], Settings::default()).await).await });
    boot(async {
        let service = rig.service(&[], Settings::default()).await;
        let status = service.array().status();
        assert!(status.out_of_space && !status.read_only);
        assert!(contents(&service, 0, FILLED).await == data);
        assert!(contents(&service, DIRTY, MIB).await == dirty);
        assert_eq!(write(&service, 0, &dirty).await, Err(IoError::NoSpace));
        rig.power.limit_room(None);
        sleep_ms(2000).await;
        write(&service, 0, &dirty).await.unwrap();
        service.close().await.unwrap();
    });
    assert!(rig.contents(&[0], DIRTY + MIB)[DIRTY as usize..] == dirty);
}

#[test]
fn a_trim_frees_space_whether_or_not_the_server_was_restarted() {
    for restarted in [false, true] {
        let rig = Rig::new(raid5());
        let data = rig.fill(FILLED);
        let stick = async || {
            let service = rig.service(&[], Settings::default()).await;
            (get_stuck(&rig, &service).await, service)
        };
        let earlier = restarted.then(|| boot(async { stick().await.0 }));
        boot(async {
            let (dirty, service) = match earlier {
                Some(dirty) => (dirty, rig.service(&[], Settings::default()).await),
                None => stick().await,
            };
            // The first frees too little, and must not fail for that.
            service.trim(NOW, 0, 48 * KIB, false).await.unwrap();
            assert!(service.array().status().out_of_space);
            service.trim(NOW, 48 * KIB, 4 * MIB, false).await.unwrap();
            write(&service, 5 * MIB, &data.slice(5 << 20..(5 << 20) + 4096)).await.unwrap();
            assert!(contents(&service, 0, 4 * MIB).await.iter().all(|&byte| byte == 0));
            assert!(contents(&service, 5 * MIB, MIB).await == data[5 << 20..]);
            assert!(contents(&service, DIRTY, MIB).await == dirty);
            assert_eq!(scrub(&service.volume()).await, (0, 0, 0));
        });
    }
}

#[test]
fn a_crash_anywhere_in_such_a_trim_leaves_each_block_old_or_zeros() {
    at_every_cut(|operations| {
        let rig = Rig::seeded(operations, raid5());
        let (data, mut dirty) = (rig.fill(96 * KIB), Bytes::new());
        let cut = rig.until_cut(async {
            let service = rig.service(&[], Settings::default()).await;
            dirty = get_stuck(&rig, &service).await;
            rig.power.cut_after(operations);
            service.trim(NOW, 0, 48 * KIB, false).await.unwrap();
        });
        rig.power.lose_caches();
        let found = rig.contents(&[operations as usize % 4], DIRTY + MIB);
        let (trimmed, rest) = found.split_at(48 << 10);
        assert!(trimmed == &data[..48 << 10] || trimmed.iter().all(|&byte| byte == 0));
        assert!(rest.starts_with(&data[48 << 10..]) && rest.ends_with(&dirty));
        cut
    });
}

#[test]
fn a_rebuild_that_has_filled_the_store_can_be_cancelled_and_the_array_stopped() {
    let rig = Rig::new(raid5());
    let data = rig.fill(FILLED);
    boot(async {
        let service = rig.service(&[], Settings::default()).await;
        rig.power.limit_room(Some(MIB / BLOCK64 + 100));
        service.array().replace("0", rig.new_disk().open(), Default::default()).await.unwrap();
        sleep_ms(1000).await;
        assert!(service.array().status().out_of_space);
        assert_eq!(service.array().pause_job().await, Err(IoError::NoSpace.into()));
        let (outcome, cancelled) = tokio::join!(service.wait_job(None), service.cancel_job());
        assert_eq!((outcome.unwrap().kind, cancelled), (JobKind::Rebuild, Ok(())));
        let status = service.array().status();
        assert!(status.job.is_none() && status.members.len() == 4 && status.spares.is_empty());
        assert!(contents(&service, 0, FILLED).await == data);
        assert_eq!(service.close().await.is_ok(), !status.out_of_space);
    });
}
