//! Assembly, over every state that each device can be found in.

use super::probe::{FirstSector, Found};
use super::*;
use crate::array::error::Error;
use crate::format::superblock::Superblock;
use crate::format::tests::superblock;
use crate::format::{ArrayRecord, Device, Role, Standing};
use crate::member::sim::{Power, SimDisk};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Condition {
    Current,
    /// It has missed superblocks that the others count on.
    Stale,
    TooSmall,
    Absent,
}

use Condition::*;

/// RAID6 on five members, at a generation that all of them are known to have reached but for one.
fn record(generation: u64) -> ArrayRecord {
    ArrayRecord {
        generation,
        floor: generation - 1,
        rebuild: None,
        reshape: None,
        ..superblock().array
    }
}

fn found(array: &ArrayRecord, index: usize, size: u64) -> Found {
    let member = SimDisk::new(&index.to_string(), size, &Power::new(0)).open();
    let superblock = Superblock {
        device: array.roster[index].id,
        array: array.clone(),
        relocated: Vec::new(),
        end_copy: None,
    };
    Found { member, superblock, bytes: None, next_slot: 0, first_sector: FirstSector::Ours }
}

fn whole(array: &ArrayRecord, index: usize) -> Found {
    found(array, index, array.areas.member_size)
}

fn indexes(devices: &[Found]) -> Vec<usize> {
    devices.iter().map(|it| it.path().parse().unwrap()).collect()
}

#[test]
fn current_members_serve_and_stale_ones_only_if_needed_and_forced() {
    for (case, force) in (0..4usize.pow(5)).flat_map(|case| [(case, false), (case, true)]) {
        let conditions =
            [0, 2, 4, 6, 8].map(|shift| [Current, Stale, TooSmall, Absent][case >> shift & 3]);
        let devices =
            conditions.iter().enumerate().filter_map(|(index, condition)| match condition {
                Current => Some(whole(&record(9), index)),
                Stale => Some(whole(&record(5), index)),
                TooSmall => Some(found(&record(9), index, 1 << 20)),
                Absent => None,
            });
        let those =
            |wanted| (0..5).filter(|&index| conditions[index] == wanted).collect::<Vec<_>>();
        // Nothing shows that a member is stale unless a newer one is there.
        let (current, stale) = match those(Current).is_empty() && those(TooSmall).is_empty() {
            true => (those(Stale), Vec::new()),
            false => (those(Current), those(Stale)),
        };
        match assemble((devices.collect(), Vec::new()), force) {
            Ok(Assembly { serving, returning, .. }) if current.len() >= 3 => {
                assert_eq!((indexes(&serving), indexes(&returning)), (current, stale));
            }
            Ok(Assembly { serving, .. }) => {
                assert!(force && serving.len() == 3, "{conditions:?}");
                assert!(current.iter().all(|index| indexes(&serving).contains(index)));
            }
            Err(error) => {
                let usable = current.len() + if force { stale.len() } else { 0 };
                assert!(usable < 3 && matches!(error, Error::Incomplete { .. }), "{conditions:?}");
            }
        }
    }
}

#[test]
fn a_member_has_diverged_only_if_it_finished_a_change_after_the_others_went_on() {
    let mut others = record(9);
    others.send_away(others.roster[0].id);
    (others.generation, others.floor) = (20, 19);
    // They went on without it at generation 10, and a change takes two writes.
    for (generation, diverged) in [(8, false), (9, false), (10, false), (11, true), (15, true)] {
        for force in [false, true] {
            let devices =
                (1..5).map(|index| whole(&others, index)).chain([whole(&record(generation), 0)]);
            match assemble((devices.collect(), Vec::new()), force) {
                Ok(assembly) => assert!(!diverged && indexes(&assembly.returning) == [0]),
                Err(error) => assert!(diverged && error.to_string().contains("diverged")),
            }
        }
    }
}

#[test]
fn a_start_after_a_crash_needs_its_journal_or_force() {
    for case in 0..16 {
        let [clean, expelled, present, force] = [1, 2, 4, 8].map(|bit| case & bit != 0);
        let mut array = ArrayRecord { clean, journal_blocks: Some(1024), ..record(9) };
        let journal = Device::new(uuid::Uuid::max(), Role::Journal(0), Standing::InSync, "journal");
        array.roster.push(journal);
        let mut devices: Vec<_> = present.then(|| whole(&array, 5)).into_iter().collect();
        if expelled {
            array.send_away(uuid::Uuid::max());
            (array.generation, array.floor) = (20, 19);
        }
        devices.extend((0..5).map(|index| whole(&array, index)));
        let assembly = assemble((devices, Vec::new()), force);
        assert_eq!(assembly.is_ok(), clean || present || force, "{case}");
        let recalled = assembly.is_ok_and(|it| !it.recalled.is_empty());
        assert_eq!(recalled, !clean && expelled && present, "{case}");
    }
}
