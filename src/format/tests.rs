use uuid::Uuid;

use super::frame::{Batch, Header, LogId, Record, Source};
use super::page::{Entry, PAYLOAD, PageId};
use super::superblock::{DecodeError, Superblock, VERSION, seal};
use super::*;
use crate::base::position::{Address, LogPosition, MemberOffset};
use crate::base::{GIB, KIB, MIB, SECTOR, TIB};
use crate::raid::{GeometrySpec, Level, Place, Slot};

pub fn superblock() -> Superblock {
    let geometry = GeometrySpec::new(Level::Raid6, 5, 64 * KIB).build().unwrap();
    let areas = Areas::divide(GIB, None).unwrap();
    let (size, shape) = (
        geometry.capacity(areas.depth()),
        Shape { geometry, offset: areas.arena().start + areas.slack },
    );
    let job = Job { id: 1, paused: false, cursor: 0, keep_size: true };
    let low = Shape { offset: areas.arena().start, ..shape };
    let pass = Some(Pass { low, low_end: 0, high: shape, high_start: 0, upward: true });
    let device = |slot: Slot| {
        Device::new(
            Uuid::from_u128(slot.0.into()),
            Role::Member(slot),
            Standing::InSync,
            "/dev/sdx",
        )
    };
    let array = ArrayRecord {
        uuid: Uuid::from_u128(99),
        name: "test".into(),
        generation: 2,
        floor: 1,
        written_at: 0,
        clean: false,
        size,
        block_size: 4096,
        checksums: true,
        areas,
        shape,
        placement: geometry,
        table: TableArea::new(areas.table_offsets()[0], size, 7),
        stripe_log: LogStart::default(),
        data_log: LogStart::default(),
        journal_blocks: None,
        roster: geometry.slots().map(device).collect(),
        departed: Vec::new(),
        damaged: vec![(Address(0), Address(4096))],
        jobs_started: 1,
        rebuild: Some(job),
        reshape: Some(Reshape { job, origin: geometry, target: geometry, total: size, pass }),
        scrub: None,
        extras: Extras::default(),
    };
    Superblock { device: Uuid::from_u128(0), array, relocated: Vec::new(), end_copy: None }
}

fn mutate(bytes: &mut Vec<u8>, rng: &mut fastrand::Rng) {
    for _ in 0..rng.usize(1..4) {
        let at = rng.usize(..bytes.len());
        let end = bytes.len().min(at + rng.choice([1, 1, 4, 8]).unwrap());
        bytes[at..end].fill(rng.choice([0, 1, 0x7f, 0xff, rng.clone().u8(..)]).unwrap());
    }
    if rng.u8(..20) == 0 {
        bytes.truncate(rng.usize(..bytes.len()));
    }
}

#[test]
fn metadata_scales_with_the_member_and_the_table_fits_every_level() {
    for size in [12 * MIB, 32 * MIB, GIB, 100 * GIB, 4 * TIB, 1000 * TIB] {
        let areas = Areas::divide(size, None).unwrap();
        assert!(size < 100 * GIB || areas.depth() as f64 > 0.985 * size as f64);
        let shapes = Level::ALL.into_iter().flat_map(|level| {
            (1..=64).map(move |members| GeometrySpec::new(level, members, 4 * KIB))
        });
        for geometry in shapes.filter_map(|spec| spec.build().ok()) {
            let table =
                TableArea::new(areas.table_offsets()[1], geometry.capacity(areas.depth()), 0);
            assert!(table.fits(&areas, &geometry), "{geometry} on {size} bytes");
        }
    }
}

#[test]
fn the_fullest_superblock_fits_its_slot() {
    let mut full = superblock();
    let device = Device::new(
        Uuid::nil(),
        Role::Spare,
        Standing::Away { since: 0, seen: 0 },
        &"é".repeat(500),
    );
    // A slot can have a member in sync or away, and its replacement.
    full.array.roster = vec![device.clone(); 3 * 64 + MAX_SPARES + MAX_JOURNALS];
    full.array.damaged = vec![(Address(0), Address(1)); MAX_DAMAGED];
    full.array.name = "n".repeat(MAX_NAME);
    full.relocated = vec![HEAD; MAX_RELOCATED];
    full.array.extras = Extras {
        freed: vec![(Address(0), Address(4096)); MAX_FREED],
        damage_unlisted: true,
        cursors: vec![(Uuid::nil(), Address(4096)); 2 * 64],
        table_copy: Some(TableCopy { regions: 7, nonce: 8 }),
        table_confirmed: true,
        unchanged_since: Some(1),
        last_scrub: Some(PastScrub {
            ended_at: 9,
            check_only: true,
            counts: ScrubCounts::default(),
        }),
        kept_out: vec![Uuid::nil(); super::record::MAX_KEPT_OUT],
        lost_spares: vec![device; MAX_SPARES],
    };
    (0..500).for_each(|id| full.array.strike_off(Uuid::from_u128(1000 + id)));
    assert_eq!(Superblock::decode(&full.encode()), Ok(full));
}

#[test]
fn a_superblock_that_uses_no_feature_is_as_the_first_release_wrote_it() {
    assert_eq!(superblock().encode(), seal(1, 0, &borsh::to_vec(&superblock()).unwrap()));
}

#[test]
fn a_newer_version_or_an_unknown_required_feature_is_refused() {
    let body = borsh::to_vec(&superblock()).unwrap();
    for (version, features) in [(VERSION + 1, 0), (VERSION, 4)] {
        assert_eq!(
            Superblock::decode(&seal(version, features, &body)),
            Err(DecodeError::Newer { version, features })
        );
    }
}

#[test]
fn no_superblock_makes_the_decoder_panic_even_with_a_valid_checksum() {
    let (mut rng, original, mut accepted) = (fastrand::Rng::with_seed(1), superblock(), 0);
    for _ in 0..20_000 {
        let (mut body, mut whole) =
            (borsh::to_vec(&original).unwrap(), original.encode()[..1024].to_vec());
        mutate(&mut body, &mut rng);
        accepted += usize::from(Superblock::decode(&seal(VERSION, 0, &body)).is_ok());
        mutate(&mut whole, &mut rng);
        assert!(Superblock::decode(&whole).ok().is_none_or(|decoded| decoded == original));
    }
    assert!((1000..19_000).contains(&accepted), "{accepted}");
}

#[test]
fn no_frame_makes_the_decoder_panic_even_with_a_valid_checksum() {
    let writes = vec![(Place { slot: Slot(1), offset: MemberOffset(MIB) }, Source::Own(0))];
    let batch = Record::Batch(Batch {
        blocks: 1,
        writes,
        entries: Vec::new(),
        holes: vec![(Address(0), Address(4096))],
    });
    let records = vec![
        Record::Data { address: Address(0), blocks: 2 },
        Record::Direct { address: Address(0), crcs: vec![1, 2] },
        batch,
    ];
    let (header, mut rng) = (
        Header {
            position: LogPosition(5),
            flushed: LogPosition(3),
            landed: LogPosition(2),
            crcs: vec![7, 8, 9],
            records,
        },
        fastrand::Rng::with_seed(1),
    );
    let id = LogId { array: Uuid::from_u128(1), epoch: 2 };
    let encoded = header.encode(id, 1);
    assert_eq!(
        (
            Header::blocks(&encoded, id, LogPosition(5)),
            Header::blocks(&encoded, id, LogPosition(6))
        ),
        (Some(1), None)
    );
    assert_eq!(Header::decode(&encoded), Some(header));
    for _ in 0..20_000 {
        let mut bytes = encoded[..200].to_vec();
        mutate(&mut bytes, &mut rng);
        bytes.resize(4096, 0);
        assert!(bytes == encoded || Header::decode(&bytes).is_none() || bytes[..8] != encoded[..8]);
        let checksum = crc32fast::hash(&bytes[12..]);
        bytes[8..12].copy_from_slice(&checksum.to_le_bytes());
        if let Some(decoded) = Header::decode(&bytes) {
            assert_eq!(
                decoded.records.iter().map(Record::payload_blocks).sum::<usize>(),
                decoded.crcs.len()
            );
        }
    }
}

#[test]
fn the_entry_for_zeros_is_their_checksum() {
    assert_eq!(Entry::ZEROS, Entry::of(crc32fast::hash(&[0; crate::base::BLOCK])));
}

#[test]
fn a_page_is_merged_sector_by_sector_and_knows_its_place() {
    let id = PageId { nonce: 1, page: 2 };
    let (old, new) = (id.encode(&[1; PAYLOAD], (1, 9)), id.encode(&[2; PAYLOAD], (2, 0)));
    let torn = |cut: usize| Some([&new[..cut * SECTOR], &old[cut * SECTOR..]].concat().into());
    let merged = id.merge(&[torn(2), None, torn(4)]);
    assert!(merged.needs_repair && merged.payload == [[2; PAYLOAD / 2], [1; PAYLOAD / 2]].concat());
    for other in [PageId { nonce: 2, ..id }, PageId { page: 3, ..id }] {
        let merged = other.merge(&[Some(new.clone())]);
        assert!((0..8).all(|sector| merged.lacks(sector)));
    }
}
