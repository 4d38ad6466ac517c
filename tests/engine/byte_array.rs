//! Every level and layout behaves as a plain array of bytes, whichever members it is without.

use std::cell::RefCell;
use std::rc::Rc;

use futures_util::future::join_all;
use stripewise::array::{CreateOptions, IoError};
use stripewise::base::{BLOCK64, GIB, KIB, MIB, TIB};
use stripewise::cache::{Extent, Volume, ZeroOptions};
use stripewise::lab::bare::Bare;
use stripewise::member::sim::{Power, SimDisk};
use stripewise::raid::{Geometry, GeometrySpec, Level, SlotSet};

use crate::rig::*;

const SPAN: u64 = 384 * KIB;
const CLIENTS: u64 = 4;

fn every_geometry(unit: u64) -> impl Iterator<Item = Geometry> {
    Level::ALL.into_iter().flat_map(move |level| {
        let counts: &[usize] = match level {
            Level::Raid0 | Level::Raid1 => &[2, 3],
            Level::Raid10 => &[4, 5],
            Level::Raid5 | Level::TwoUnitMirror => &[4],
            Level::Raid6 => &[5],
            Level::Raid50 => &[6],
            Level::Raid60 => &[8],
        };
        let layouts = if level.is_nested() { &level.layouts()[..1] } else { level.layouts() };
        let specs = layouts.iter().flat_map(move |&layout| {
            counts.iter().map(move |&members| GeometrySpec {
                layout: Some(layout),
                ..GeometrySpec::new(level, members, unit)
            })
        });
        specs.map(|spec| spec.build_with_grain(512).unwrap())
    })
}

fn tolerable_losses(geometry: Geometry) -> impl Iterator<Item = Vec<usize>> {
    let sets = (0..1u32 << geometry.members())
        .map(move |bits| geometry.slots().filter(|slot| bits >> slot.0 & 1 == 1).collect());
    sets.filter(move |&set: &SlotSet| geometry.survives(set))
        .map(|set| set.iter().map(|slot| slot.index()).collect())
}

/// Each client keeps to its own bytes, which share blocks and stripes with its neighbours'.
async fn client(volume: &Rc<Volume>, model: &RefCell<Vec<u8>>, index: u64, seed: u64) {
    let mut rng = fastrand::Rng::with_seed(seed * CLIENTS + index);
    let own = (index * SPAN / CLIENTS + 777) * u64::from(index > 0)
        ..((index + 1) * SPAN / CLIENTS + 777).min(SPAN);
    for _ in 0..12 {
        let longest = rng.choice([10, 5000, 90_000]).unwrap();
        let length = rng.u64(1..longest);
        let offset = rng
            .choice([own.start, own.end - length, rng.clone().u64(own.start..own.end - length)])
            .unwrap();
        let range = offset as usize..(offset + length) as usize;
        match rng.u8(..6) {
            0 => {
                volume
                    .zero(offset, length, ZeroOptions { may_trim: rng.bool(), fua: false })
                    .await
                    .unwrap();
                model.borrow_mut()[range].fill(0);
            }
            1 => assert!(read(volume, offset, length).await.unwrap() == model.borrow()[range]),
            2 if index == 0 => volume.drain().await.unwrap(),
            _ => {
                let data = noise(rng.u64(..), length);
                volume.write(offset, data.clone(), false).await.unwrap();
                model.borrow_mut()[range].copy_from_slice(&data);
            }
        }
    }
}

#[test]
fn every_layout_matches_a_byte_array_under_concurrent_unaligned_requests() {
    let cases = every_geometry(12 * KIB)
        .flat_map(|geometry| tolerable_losses(geometry).map(move |absent| (geometry, absent)));
    for (seed, (geometry, absent)) in (0..).zip(cases) {
        let rig = Rig::with(
            seed,
            16 * MIB,
            0,
            &CreateOptions { checksums: seed % 4 > 0, ..CreateOptions::new("test", geometry) },
        );
        let model = RefCell::new(rig.fill(SPAN / 2).to_vec());
        model.borrow_mut().resize(SPAN as usize, 0);
        rig.power.set_jitter(true);
        rig.serve(&absent, async |volume| {
            join_all((0..CLIENTS).map(|index| client(volume, &model, index, seed))).await
        });
        assert!(rig.contents(&absent, SPAN) == *model.borrow(), "{geometry} without {absent:?}");
    }
}

#[test]
fn a_bare_array_matches_a_byte_array_at_any_sector() {
    for geometry in every_geometry(1536) {
        for absent in tolerable_losses(geometry) {
            let (power, mut rng, mut model) =
                (Power::new(0), fastrand::Rng::with_seed(1), vec![0; 64 << 10]);
            let disk = |slot: usize| {
                (!absent.contains(&slot)).then(|| SimDisk::new("disk", MIB, &power).open())
            };
            let bare = Bare::new(geometry, (0..geometry.members()).map(disk).collect());
            boot(async {
                for seed in 0..20 {
                    let (offset, data) =
                        (512 * rng.usize(..100), noise(seed, 512 * rng.u64(1..28)));
                    model[offset..offset + data.len()].copy_from_slice(&data);
                    bare.write(offset as u64, data).await.unwrap();
                }
                assert!(
                    bare.read(512, model.len() - 512).await.unwrap().concat() == model[512..],
                    "{geometry}"
                );
            });
        }
    }
}

#[test]
fn the_widest_array_and_the_largest_unit_work() {
    for geometry in [
        geometry(Level::Raid6, 64, 4),
        geometry(Level::Raid1, 64, 64),
        geometry(Level::Raid5, 3, 16 << 10),
    ] {
        let rig = Rig::with(0, 48 * MIB, 0, &CreateOptions::new("test", geometry));
        let data = rig.fill(if geometry.members() == 3 { 17 * MIB } else { 300 * KIB });
        assert!(rig.contents(&[0], data.len() as u64) == data, "{geometry}");
    }
}

#[test]
fn a_new_array_on_used_disks_reads_as_zeros_without_reading_them() {
    let rig = Rig::with(0, 4 * TIB, 0, &CreateOptions::new("test", geometry(Level::Raid5, 5, 64)));
    assert!(rig.traffic().written_bytes < 16 * MIB);
    rig.serve(&[], async |volume| {
        assert!(volume.size() as f64 > 0.985 * (16 * TIB) as f64);
        let before = rig.traffic().reads;
        assert!(
            read(volume, volume.size() - MIB, MIB).await.unwrap().iter().all(|&byte| byte == 0)
        );
        assert_eq!(rig.traffic().reads, before);
        assert_eq!(read(volume, volume.size(), 1).await, Err(IoError::OutOfRange));
    });
}

#[test]
fn a_huge_trim_is_cheap_gives_space_back_and_spares_its_neighbours() {
    let rig = Rig::with(0, 2 * GIB, 0, &CreateOptions::new("test", raid5()));
    let mut expected = rig.fill(16 * MIB).to_vec();
    expected[5000..].fill(0);
    rig.serve(&[], async |volume| {
        volume.write(4 * GIB, noise(1, 3 * BLOCK64), false).await.unwrap();
        let (before, allocated) = (rig.traffic(), rig.disk(0).allocated_bytes());
        volume.zero(5000, 4 * GIB, ZeroOptions { may_trim: true, fua: true }).await.unwrap();
        assert!(rig.traffic().written_bytes - before.written_bytes < MIB);
        assert!(allocated - rig.disk(0).allocated_bytes() > 4 * MIB);
        assert!(
            read(volume, 4 * GIB + 5000, 3 * BLOCK64 - 5000).await.unwrap()
                == noise(1, 3 * BLOCK64)[5000..]
        );
        volume.drain().await.unwrap();
        assert_eq!(scrub(volume).await, (0, 0, 0));
    });
    assert!(rig.contents(&[1], 16 * MIB) == expected);
}

#[test]
fn block_status_counts_dirty_blocks() {
    Rig::new(raid5()).serve(&[], async |volume| {
        volume.write(2 * BLOCK64 + 1, noise(1, 10), false).await.unwrap();
        let extent = |length, hole| Extent { length, hole };
        for _dirty_then_destaged in 0..2 {
            let expected = [
                extent(2 * BLOCK64 - 7, true),
                extent(BLOCK64, false),
                extent(9 * MIB - 3 * BLOCK64 + 7, true),
            ];
            assert_eq!(volume.extents(7, 9 * MIB).await.unwrap(), expected);
            volume.drain().await.unwrap();
        }
    });
}
