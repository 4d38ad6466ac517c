//! Arrays that were saved in format version 1, which every later version must open whole.
//!
//! Each was stopped by a crash in mid-reshape, with blocks dirty in the log. The files in
//! `tests/fixtures` never change. For a new format version, `SAVE_FIXTURES=DIR` saves a new set.

use std::cell::RefCell;
use std::path::Path;

use stripewise::array::{CreateOptions, JobKind, ReshapeRequest};
use stripewise::base::{BLOCK, BLOCK64, KIB, MIB};
use stripewise::member::sim::{Power, SimDisk};
use stripewise::raid::{Geometry, Level};

use crate::rig::*;

const MEMBER_SIZE: u64 = 16 * MIB;
const SIZE: u64 = 768 * KIB;
/// Written after the reshape was paused, on both sides of its place.
const DIRTY: [u64; 2] = [8 * KIB, 700 * KIB];

/// Each disk's blocks that are not zeros, by offset.
type Image = Vec<Vec<(u64, Vec<u8>)>>;

/// The level, the members, and the journal devices.
const ARRAYS: [(Level, usize, usize); 8] = [
    (Level::Raid0, 2, 0),
    (Level::Raid1, 2, 0),
    (Level::Raid10, 4, 0),
    (Level::Raid5, 3, 0),
    (Level::Raid6, 4, 1),
    (Level::Raid50, 6, 0),
    (Level::Raid60, 8, 0),
    (Level::TwoUnitMirror, 4, 0),
];

/// Blocks that all differ, and that compress well.
fn contents(dirty: &[u64]) -> Vec<u8> {
    let block = |offset: u64| {
        format!("{offset:>14} {}", u8::from(dirty.contains(&offset))).repeat(BLOCK / 16)
    };
    (0..SIZE).step_by(BLOCK).flat_map(|offset| block(offset).into_bytes()).collect()
}

fn rig_of(image: &Image, geometry: Geometry) -> Rig {
    let power = Power::new(0);
    let disks = image.iter().enumerate().map(|(index, blocks)| {
        let disk = SimDisk::new(&format!("disk{index}"), MEMBER_SIZE, &power);
        blocks.iter().for_each(|(offset, block)| disk.poke(*offset, block));
        disk
    });
    Rig {
        unplugged: Default::default(),
        disks: RefCell::new(disks.collect()).into(),
        power,
        geometry,
        member_size: MEMBER_SIZE,
        data_offset: 0,
    }
}

fn make(level: Level, members: usize, journals: usize) -> Image {
    let rig = rig_of(&vec![Vec::new(); members + journals], geometry(level, members, 16));
    boot(async {
        let (mut devices, options) =
            (rig.without(&[]), CreateOptions::new("fixture", rig.geometry));
        let (journals, options) =
            (devices.split_off(members), CreateOptions { size: Some(SIZE), ..options });
        stripewise::array::create(devices, journals, &options).await.unwrap();
        let volume = rig.open().await;
        volume.write(0, contents(&[]).into(), false).await.unwrap();
        volume.drain().await.unwrap();
        let request = ReshapeRequest {
            geometry: geometry(level, members, 24),
            keep_size: true,
            force: false,
        };
        volume.array().set_job_rate(Some(MIB));
        volume.array().reshape(request, Vec::new()).await.unwrap();
        sleep_ms(200).await;
        volume.array().pause_job().await.unwrap();
        for offset in DIRTY {
            volume
                .write(offset, contents(&DIRTY)[offset as usize..][..BLOCK].to_vec().into(), true)
                .await
                .unwrap();
        }
    });
    let blocks = |disk: &std::rc::Rc<SimDisk>| {
        let all = (0..MEMBER_SIZE)
            .step_by(BLOCK)
            .map(|offset| (offset, disk.peek(offset, BLOCK).to_vec()));
        all.filter(|(_, block)| *block != [0; BLOCK]).collect()
    };
    rig.disks.borrow().iter().map(blocks).collect()
}

fn check(image: &Image, level: Level, members: usize) {
    let (rig, expected) = (rig_of(image, geometry(level, members, 16)), contents(&DIRTY));
    let absent = &[0, 1][..rig.geometry.tolerance()];
    assert!(rig.contents(absent, SIZE) == expected, "{level}");
    rig.serve(&[], async |volume| {
        let status = volume.status().array;
        assert!(status.recovery.is_some_and(|report| report.replayed_bytes >= 2 * BLOCK64));
        let job = status.job.unwrap();
        assert!(job.kind == JobKind::Reshape && (1..job.total_bytes).contains(&job.done_bytes));
        volume.array().resume_job().await.unwrap();
        finish_jobs(volume).await;
        assert_eq!(
            (volume.array().geometry(), scrub(volume).await),
            (geometry(level, members, 24), (0, 0, 0))
        );
    });
    assert!(rig.contents(absent, SIZE) == expected, "{level}");
}

#[test]
fn arrays_saved_in_format_version_1_open_whole() {
    for (level, members, _) in ARRAYS {
        let path = Path::new(env!("CARGO_MANIFEST_DIR"))
            .join(format!("tests/fixtures/v1/level-{level}.zlib"));
        let packed = miniz_oxide::inflate::decompress_to_vec_zlib(&std::fs::read(path).unwrap());
        check(&borsh::from_slice(&packed.unwrap()).unwrap(), level, members);
    }
}

#[test]
fn arrays_saved_by_this_version_open_whole() {
    for (level, members, journals) in ARRAYS {
        let image = make(level, members, journals);
        check(&image, level, members);
        if let Some(folder) = std::env::var_os("SAVE_FIXTURES") {
            let packed =
                miniz_oxide::deflate::compress_to_vec_zlib(&borsh::to_vec(&image).unwrap(), 9);
            std::fs::write(Path::new(&folder).join(format!("level-{level}.zlib")), packed).unwrap();
        }
    }
}
