//! The cache as its clients see it: it checks their requests, and hands them on.

use std::ops::Range;
use std::rc::Rc;

use bytes::Bytes;

use super::admission::Admission;
use super::contents::Contents;
use super::destage::Destager;
use super::read::{Extent, Reader};
use super::settings::CacheSettings;
use super::status::VolumeStatus;
use super::write::Writer;
use super::zero::ZeroOptions;
use crate::array::{Array, IoError};
use crate::base::BLOCK;
use crate::base::position::{Address, Run};

/// Every method takes any alignment, and may be dropped at any point.
pub struct Volume {
    contents: Rc<Contents>,
    reader: Rc<Reader>,
    writer: Rc<Writer>,
}

impl Volume {
    /// The settings must have passed [`CacheSettings::check`].
    pub fn new(array: Rc<Array>, settings: CacheSettings) -> Rc<Self> {
        let contents = Contents::new(array, settings);
        let (reader, admission) = (Reader::new(&contents), Admission::new(&contents));
        tokio::task::spawn_local(Destager::new(&contents, &reader, &admission).keep_destaging());
        Rc::new(Self { writer: Writer::new(&contents, &reader, admission), contents, reader })
    }

    /// Lets go of what it can, once its array is closed. Requests that waited may hold on to it for
    /// a while yet.
    pub(super) fn retire(&self) {
        self.contents.start_clean(1);
        self.contents.notify();
    }

    pub(super) fn settings(&self) -> CacheSettings {
        self.contents.settings()
    }

    pub fn array(&self) -> &Rc<Array> {
        &self.contents.array
    }

    pub fn size(&self) -> u64 {
        self.array().size()
    }

    pub fn status(&self) -> VolumeStatus {
        VolumeStatus::of(&self.contents)
    }

    pub fn dirty_bytes(&self) -> u64 {
        (self.contents.dirty().len() * BLOCK) as u64
    }

    pub fn reconfigure(&self, settings: CacheSettings) {
        self.contents.reconfigure(settings);
    }

    /// The bytes of a range, in order.
    pub async fn read(&self, offset: u64, len: usize) -> Result<Vec<Bytes>, IoError> {
        self.reader.read(self.accept(offset, len as u64, false)?).await
    }

    /// Loads a range into the cache, as far as it has room for.
    pub async fn prefetch(&self, offset: u64, len: u64) -> Result<(), IoError> {
        self.reader.prefetch(self.accept(offset, len, false)?).await
    }

    /// Describes a range from its start. The answer may stop short of its end.
    pub async fn extents(&self, offset: u64, len: u64) -> Result<Vec<Extent>, IoError> {
        self.reader.extents(self.accept(offset, len, false)?).await
    }

    pub async fn write(&self, offset: u64, data: Bytes, fua: bool) -> Result<(), IoError> {
        let range = self.accept(offset, data.len() as u64, true)?;
        self.array().unless_stuck(self.writer.write(range, data, fua)).await
    }

    pub async fn zero(&self, offset: u64, len: u64, options: ZeroOptions) -> Result<(), IoError> {
        let range = self.accept(offset, len, true)?;
        self.array().unless_stuck(self.writer.zero(range, options)).await
    }

    /// Lets a range's space go. Until it is written, each part reads as zeros or as it did.
    pub async fn trim(&self, offset: u64, len: u64, fua: bool) -> Result<(), IoError> {
        let range = self.accept(offset, len, true)?;
        self.array().unless_stuck(self.writer.trim(range, fua)).await
    }

    /// Whether zeroing a range would be quicker than writing it.
    pub fn zero_is_fast(&self, offset: u64, len: u64, may_trim: bool) -> bool {
        let holes = self.array().whole_bands(Address::range(offset..offset.saturating_add(len)));
        may_trim && 2 * holes.length() >= len
    }

    /// Makes durable every write that has been acknowledged, whoever sent it.
    pub async fn flush(&self) -> Result<(), IoError> {
        self.array().unless_stuck(self.writer.flush()).await
    }

    /// Destages every write acknowledged so far, and makes it durable in place.
    pub async fn drain(&self) -> Result<(), IoError> {
        let (array, logs) = (self.array(), self.array().logs());
        array.can_write()?;
        array.unless_stuck(logs.drain()).await?;
        array.unless_stuck(logs.settle_fully()).await
    }

    /// Destages everything, marks the array clean and closes its members.
    pub async fn close(&self) -> Result<(), IoError> {
        let closed = self.array().close().await;
        self.contents.notify();
        closed
    }

    /// Checks a client's request, and returns its addresses.
    fn accept(&self, offset: u64, length: u64, writes: bool) -> Result<Range<Address>, IoError> {
        let array = self.array();
        if writes && array.read_only() {
            return Err(IoError::ReadOnly);
        }
        let end = offset
            .checked_add(length)
            .filter(|&end| end <= self.size())
            .ok_or(IoError::OutOfRange)?;
        if writes { array.can_write() } else { array.can_read() }?;
        array.note_client_request();
        Ok(Address::range(offset..end))
    }
}
