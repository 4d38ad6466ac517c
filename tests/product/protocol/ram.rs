//! A sparse disk in RAM that records its requests and can hold them up.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;

use bytes::Bytes;
use stripewise::base::buffer::zeros;
use stripewise::base::{BLOCK, BLOCK64};
use stripewise::nbd::{Device, DeviceError, Extent, Zeroing};
use tokio::sync::watch;

type Outcome<T> = Result<T, DeviceError>;

#[derive(Default)]
pub struct Ram {
    pub blocks: RefCell<BTreeMap<u64, Vec<u8>>>,
    /// Each request, as it is first polled.
    pub log: RefCell<Vec<String>>,
    /// Requests that have begun, and have neither ended nor been dropped.
    pub active: Cell<usize>,
    pub failure: Cell<Option<DeviceError>>,
    /// Requests below this offset wait.
    held_below: watch::Sender<u64>,
}

struct Active<'a>(&'a Cell<usize>);

impl Drop for Active<'_> {
    fn drop(&mut self) {
        self.0.set(self.0.get() - 1);
    }
}

/// Cuts a range into a block number and a span within it.
fn spans(offset: u64, len: usize) -> impl Iterator<Item = (u64, std::ops::Range<usize>)> {
    let end = offset + len as u64;
    (offset / BLOCK64..end.div_ceil(BLOCK64)).map(move |block| {
        let base = block * BLOCK64;
        (block, offset.saturating_sub(base) as usize..(end - base).min(BLOCK64) as usize)
    })
}

impl Ram {
    pub fn hold_below(&self, offset: u64) {
        self.held_below.send_replace(offset);
    }

    pub fn release(&self) {
        self.hold_below(0);
    }

    pub fn seen(&self) -> usize {
        self.log.borrow().len()
    }

    async fn begin(&self, offset: u64, entry: String) -> Outcome<()> {
        self.log.borrow_mut().push(entry);
        self.active.set(self.active.get() + 1);
        let _active = Active(&self.active);
        self.held_below.subscribe().wait_for(|&limit| offset >= limit).await.unwrap();
        self.failure.get().map_or(Ok(()), Err)
    }

    fn clear(&self, offset: u64, len: u64) {
        self.blocks.borrow_mut().retain(|&block, data| {
            let within = |at: u64| at.saturating_sub(block * BLOCK64).min(BLOCK64) as usize;
            let span = within(offset)..within(offset + len);
            data[span.clone()].fill(0);
            span.len() < BLOCK
        });
    }
}

impl Device for Ram {
    async fn read(&self, offset: u64, len: usize) -> Outcome<Vec<Bytes>> {
        self.begin(offset, format!("read {offset}+{len}")).await?;
        let blocks = self.blocks.borrow();
        let parts = spans(offset, len).map(|(block, span)| match blocks.get(&block) {
            Some(data) => Bytes::copy_from_slice(&data[span]),
            None => zeros(span.len()),
        });
        Ok(parts.collect())
    }

    async fn write(&self, offset: u64, data: Bytes, fua: bool) -> Outcome<()> {
        assert!(data.len() < BLOCK || data.as_ptr().addr().is_multiple_of(BLOCK));
        let suffix = if fua { " fua" } else { "" };
        self.begin(offset, format!("write {offset}+{}{suffix}", data.len())).await?;
        let (mut blocks, mut rest) = (self.blocks.borrow_mut(), &data[..]);
        for (block, span) in spans(offset, data.len()) {
            let piece = rest.split_off(..span.len()).unwrap();
            blocks.entry(block).or_insert_with(|| vec![0; BLOCK])[span].copy_from_slice(piece);
        }
        Ok(())
    }

    async fn flush(&self) -> Outcome<()> {
        self.begin(0, "flush".into()).await
    }

    async fn zero(&self, offset: u64, len: u64, how: Zeroing) -> Outcome<()> {
        let Zeroing { may_trim, fast, fua } = how;
        self.begin(offset, format!("zero {offset}+{len} trim={may_trim} fast={fast} fua={fua}"))
            .await?;
        self.clear(offset, len);
        Ok(())
    }

    async fn trim(&self, offset: u64, len: u64, fua: bool) -> Outcome<()> {
        self.begin(offset, format!("trim {offset}+{len} fua={fua}")).await?;
        self.clear(offset, len);
        Ok(())
    }

    async fn prefetch(&self, offset: u64, len: u64) -> Outcome<()> {
        self.begin(offset, format!("prefetch {offset}+{len}")).await
    }

    /// Block by block, and on past the end of the range, for the server to tidy.
    async fn extents(&self, offset: u64, len: u64) -> Outcome<Vec<Extent>> {
        self.begin(offset, format!("extents {offset}+{len}")).await?;
        let blocks = self.blocks.borrow();
        let extents = spans(offset, len as usize + BLOCK).take(1000).map(|(block, span)| Extent {
            length: span.len() as u64,
            hole: !blocks.contains_key(&block),
        });
        Ok(extents.collect())
    }
}
