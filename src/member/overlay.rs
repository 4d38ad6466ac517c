//! A member that keeps its writes in memory, so that a read-only array can recover from a crash
//! without changing a byte.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::future::ready;
use std::io;
use std::rc::Rc;

use bytes::Bytes;

use super::{Member, MemberInfo, Op};
use crate::base::BLOCK;
use crate::base::buffer::Buffer;

pub struct Overlay {
    below: Rc<dyn Member>,
    /// By offset.
    blocks: RefCell<BTreeMap<u64, Bytes>>,
}

impl Overlay {
    pub fn over(below: Rc<dyn Member>) -> Rc<dyn Member> {
        Rc::new(Self { below, blocks: RefCell::default() })
    }
}

impl Member for Overlay {
    fn info(&self) -> &MemberInfo {
        self.below.info()
    }

    fn read(&self, offset: u64, len: usize) -> Op<Bytes> {
        let blocks = self.blocks.borrow();
        let above = blocks.range(offset..offset + len as u64);
        let above: Vec<_> =
            above.map(|(at, block)| ((at - offset) as usize, block.clone())).collect();
        let read = self.below.read(offset, len);
        if above.is_empty() {
            return read;
        }
        Box::pin(async move {
            let mut data = if above.len() * BLOCK == len {
                Buffer::new(len)
            } else {
                Buffer::copy_of(&read.await?)
            };
            above.iter().for_each(|(at, block)| data[*at..at + BLOCK].copy_from_slice(block));
            Ok(data.freeze())
        })
    }

    fn write(&self, offset: u64, parts: Vec<Bytes>) -> Op<()> {
        let data = parts.concat();
        let blocks = data.chunks(BLOCK).map(|block| Buffer::copy_of(block).freeze());
        self.blocks.borrow_mut().extend((offset..).step_by(BLOCK).zip(blocks));
        Box::pin(ready(Ok(())))
    }

    /// Nothing may reach the member below.
    fn write_durably(&self, _: u64, _: &[Bytes]) -> Option<Op<()>> {
        None
    }

    fn flush(&self) -> Op<()> {
        Box::pin(ready(Ok(())))
    }

    fn discard(&self, _offset: u64, _len: u64) -> Op<()> {
        Box::pin(ready(Ok(())))
    }

    fn verify(&self) -> io::Result<()> {
        self.below.verify()
    }
}
