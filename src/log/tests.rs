use std::cell::{Cell, RefCell};
use std::ops::Range;
use std::rc::Rc;

use bytes::Bytes;
use uuid::Uuid;

use super::*;
use crate::base::BLOCK;
use crate::base::position::{Address, LogPosition};
use crate::format::LogStart;
use crate::format::frame::{LogId, Record};
use crate::raid::SlotSet;

const BLOCKS: u64 = 256;
const ID: LogId = LogId { array: Uuid::nil(), epoch: 1 };

/// Two copies in memory. A block that is `None` cannot be read.
struct Memory {
    copies: RefCell<[Vec<Option<Bytes>>; 2]>,
    rounds: Cell<u32>,
    gone: Cell<bool>,
}

impl Memory {
    fn new() -> Rc<Self> {
        let blank = vec![Some(Bytes::from(vec![0; BLOCK])); BLOCKS as usize];
        let copies = RefCell::new([blank.clone(), blank]);
        Rc::new(Self { copies, rounds: Cell::new(0), gone: Cell::new(false) })
    }

    fn set(&self, copies: Range<usize>, position: LogPosition, block: Option<Bytes>) {
        let at = (position.0 % BLOCKS) as usize;
        self.copies.borrow_mut()[copies].iter_mut().for_each(|copy| copy[at] = block.clone());
    }

    async fn scan(self: &Rc<Self>, id: LogId, tail: LogPosition) -> Scan {
        Reader::new(self.clone(), id).scan(&LogStart { epoch: id.epoch, tail, settled: tail }).await
    }
}

impl Medium for Memory {
    fn blocks(&self) -> u64 {
        BLOCKS
    }

    fn slots(&self, _: u64) -> SlotSet {
        SlotSet::EMPTY
    }

    fn write(&self, blocks: Vec<(u64, Bytes)>, _: bool) -> Pending<'_, Result<(), Gone>> {
        self.rounds.set(self.rounds.get() + 1);
        blocks.into_iter().for_each(|(at, block)| self.set(0..2, LogPosition(at), Some(block)));
        Box::pin(async { if self.gone.get() { Err(Gone) } else { Ok(()) } })
    }

    fn read(&self, blocks: Range<u64>) -> Pending<'_, Vec<Copies>> {
        let copies =
            |at: u64| self.copies.borrow().iter().map(|it| it[at as usize].clone()).collect();
        Box::pin(std::future::ready(blocks.map(copies).collect()))
    }
}

fn run(test: impl AsyncFnOnce(Rc<Memory>, Rc<Ring>)) {
    let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
    let memory = Memory::new();
    let ring = Ring::new(memory.clone(), ID, LogPosition::ZERO..LogPosition::ZERO, Rc::default());
    tokio::task::LocalSet::new().block_on(&runtime, test(memory, ring));
}

fn append(ring: &Rc<Ring>, number: u8) -> Receipt {
    let block = Bytes::from(vec![number; BLOCK]);
    let crc = crc32fast::hash(&block);
    ring.append(Record::Data { address: Address(number.into()), blocks: 1 }, [(block, crc)])
}

/// Appends a record in a frame of its own, which takes two blocks.
async fn write(ring: &Rc<Ring>, number: u8) -> Receipt {
    let receipt = append(ring, number);
    ring.until_written(receipt.frame).await;
    receipt
}

fn numbers(scan: &Scan) -> Vec<u64> {
    let number = |record: &Record| match record {
        Record::Data { address, .. } => address.0,
        other => panic!("{other:?}"),
    };
    scan.records.iter().map(|(_, record, _)| number(record)).collect()
}

#[test]
fn records_that_arrive_together_share_a_frame_and_a_write() {
    run(async |memory, ring| {
        let receipts = [1, 2, 3].map(|number| append(&ring, number));
        ring.until_written(receipts[2].frame).await;
        assert_eq!((receipts[0].frame, memory.rounds.get()), (receipts[2].frame, 1));
        assert_eq!(numbers(&memory.scan(ID, LogPosition::ZERO).await), [1, 2, 3]);
    });
}

#[test]
fn the_tail_stops_at_the_first_frame_that_is_held_and_at_the_last_of_all() {
    run(async |_, ring| {
        let (first, second) = (write(&ring, 1).await, write(&ring, 2).await);
        let (held, last) = (second.frame, write(&ring, 3).await.frame);
        assert_eq!(ring.next_tail(), first.frame);
        drop(first);
        assert_eq!(ring.next_tail(), held);
        drop(second);
        assert_eq!((ring.first_held(), ring.next_tail()), (None, last));
    });
}

#[test]
fn a_full_ring_has_room_once_its_tail_moves_and_is_read_across_its_end() {
    run(async |memory, ring| {
        while ring.has_room(64, 1) {
            write(&ring, 1).await;
        }
        assert_eq!(ring.head(), LogPosition(BLOCKS));
        ring.release(ring.next_tail());
        write(&ring, 2).await;
        assert_eq!(numbers(&memory.scan(ID, ring.tail()).await), [1, 2]);
    });
}

#[test]
fn a_failed_write_breaks_the_ring_until_it_restarts_with_a_new_epoch() {
    run(async |memory, ring| {
        memory.gone.set(true);
        append(&ring, 1);
        assert!(!ring.until_written_to(ring.head()).await && ring.is_broken());
        memory.gone.set(false);
        let next = LogId { epoch: 2, ..ID };
        ring.restart(memory.clone(), next);
        write(&ring, 2).await;
        assert_eq!(numbers(&memory.scan(next, ring.tail()).await), [2]);
        assert_eq!(numbers(&memory.scan(ID, ring.tail()).await), [0; 0]);
    });
}

#[test]
fn a_scan_tells_a_torn_end_from_damage_to_what_was_flushed() {
    let wrong = || Some(Bytes::from(vec![9; BLOCK]));
    // The copies of the second record's block that are spoilt, how, and whether it was flushed.
    let cases = [
        ((0..1, wrong(), true), (vec![1, 2, 3], false)),
        ((1..2, None, true), (vec![1, 2, 3], false)),
        ((0..2, wrong(), false), (vec![1], false)),
        ((0..2, wrong(), true), (vec![1], true)),
        ((0..2, None, false), (vec![1], true)),
    ];
    for ((copies, block, flushed), expected) in cases {
        run(async |memory, ring| {
            write(&ring, 1).await;
            let spoilt = write(&ring, 2).await.payload;
            ring.note_flushed(if flushed { ring.written() } else { LogPosition::ZERO });
            write(&ring, 3).await;
            memory.set(copies, spoilt, block);
            let scan = memory.scan(ID, LogPosition::ZERO).await;
            assert_eq!((numbers(&scan), scan.garbled), expected);
        });
    }
}

#[test]
fn levelling_rewrites_the_copy_that_lacks_a_block() {
    run(async |memory, ring| {
        let payload = write(&ring, 1).await.payload;
        memory.set(0..1, payload, None);
        let mut reader = Reader::new(memory.clone(), ID);
        let scan = reader.scan(&LogStart { epoch: 1, ..LogStart::default() }).await;
        assert_eq!(reader.even_out(&scan).await.ok(), Some(1));
        memory.set(1..2, payload, None);
        assert_eq!(numbers(&memory.scan(ID, LogPosition::ZERO).await), [1]);
    });
}
