//! The blocks in memory, and how they share it.

use std::cell::{Cell, Ref, RefCell, RefMut};
use std::ops::Range;
use std::rc::Rc;

use bytes::Bytes;

use super::ahead::{Prefetch, ReadAhead};
use super::clean::Clean;
use super::counters::Counters;
use super::dirty::Dirty;
use super::settings::CacheSettings;
use crate::array::{Array, NewBlock, WriteLock};
use crate::base::BLOCK;
use crate::base::buffer::{Buffer, is_shared_zeros};
use crate::base::position::Address;
use crate::base::task::Signal;

pub struct Contents {
    pub array: Rc<Array>,
    pub counters: Counters,
    settings: Cell<CacheSettings>,
    dirty: RefCell<Dirty>,
    clean: RefCell<Clean>,
    ahead: RefCell<ReadAhead>,
    /// Fires when the settings change, dirty blocks go, or a writer starts to wait for room.
    changed: Signal,
}

impl Contents {
    pub fn new(array: Rc<Array>, settings: CacheSettings) -> Rc<Self> {
        Rc::new(Self {
            dirty: RefCell::new(Dirty::new(&array.geometry())),
            clean: RefCell::new(Clean::new(settings.blocks())),
            array,
            counters: Counters::default(),
            settings: Cell::new(settings),
            ahead: RefCell::default(),
            changed: Signal::default(),
        })
    }

    pub fn settings(&self) -> CacheSettings {
        self.settings.get()
    }

    pub fn reconfigure(&self, settings: CacheSettings) {
        if self.settings.replace(settings).size != settings.size {
            self.start_clean(settings.blocks());
        }
        self.notify();
    }

    /// Drops all but the dirty blocks, and makes room for so many clean ones.
    pub fn start_clean(&self, blocks: usize) {
        self.clean.replace(Clean::new(blocks));
        self.ahead.borrow_mut().forget(&(Address::ZERO..Address::MAX), &self.counters);
    }

    pub fn dirty(&self) -> Ref<'_, Dirty> {
        self.dirty.borrow()
    }

    pub fn dirty_mut(&self) -> RefMut<'_, Dirty> {
        self.dirty.borrow_mut()
    }

    pub fn is_dirty(&self, range: Range<Address>) -> bool {
        self.dirty().within(range).next().is_some()
    }

    pub fn clean(&self) -> Ref<'_, Clean> {
        self.clean.borrow()
    }

    /// Takes note of a read. Returns how many bytes its stream has read, and what to fetch ahead.
    pub fn follow(&self, range: &Range<Address>) -> (u64, Vec<Rc<Prefetch>>) {
        let cached = |address| self.clean().peek(address).is_some();
        let end = Address(self.array.size());
        self.ahead.borrow_mut().follow(range, end, &self.settings(), cached, &self.counters)
    }

    /// The fetches that cover any of these bytes, which count as used.
    pub fn claim(&self, range: &Range<Address>) -> smallvec::SmallVec<[Rc<Prefetch>; 2]> {
        self.ahead.borrow_mut().claim(range)
    }

    /// The fetches that cover any of a range, the last first.
    pub fn fetches_in(&self, range: Range<Address>) -> smallvec::SmallVec<[Rc<Prefetch>; 2]> {
        self.ahead.borrow().overlapping(&range)
    }

    /// Caches what the members hold right now.
    pub fn keep(&self, (address, data): &(Address, Bytes)) {
        if !is_shared_zeros(data) {
            self.share_memory();
            let mut clean = self.clean.borrow_mut();
            for (address, block) in address.onward().zip(data.chunks(BLOCK)) {
                clean.insert(address, Buffer::copy_of(block).freeze());
            }
        }
    }

    /// Drops what is cached of the members' contents, since they have changed.
    pub fn forget(&self, lock: &WriteLock, range: &Range<Address>) {
        assert!(lock.covers(std::slice::from_ref(range)), "a reader could put it back");
        self.clean.borrow_mut().forget(range);
        self.ahead.borrow_mut().forget(range, &self.counters);
    }

    /// Notes that the members now hold a block.
    pub fn correct(&self, lock: &WriteLock, block: NewBlock) {
        assert!(lock.covers(&[block.address.block()]), "a reader could put the old one back");
        self.ahead.borrow_mut().forget(&block.address.block(), &self.counters);
        self.clean.borrow_mut().insert(block.address, block.data);
    }

    /// Gives clean blocks whatever memory dirty ones and read-ahead leave.
    pub fn share_memory(&self) {
        let taken = self.dirty().len() + self.ahead.borrow().blocks();
        self.clean.borrow_mut().limit(self.settings().blocks().saturating_sub(taken));
    }

    pub fn notify(&self) {
        self.changed.notify();
    }

    /// Waits for a change in the cache or the data log.
    pub async fn next_change(&self) {
        tokio::select! {
            biased;
            () = self.changed.next() => {}
            () = self.array.logs().next_change() => {}
        }
    }
}
