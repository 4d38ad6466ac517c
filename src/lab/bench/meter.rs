//! Counts what an array asks of a member.

use std::cell::Cell;
use std::io;
use std::rc::Rc;

use bytes::Bytes;

use crate::member::{Member, MemberInfo, Op};

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Flow {
    pub requests: u64,
    /// Requests that did not start where the last one ended.
    pub jumps: u64,
    pub bytes: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Traffic {
    pub reads: Flow,
    pub writes: Flow,
    pub flushes: u64,
}

pub struct Meter {
    member: Rc<dyn Member>,
    traffic: Cell<Traffic>,
    position: Cell<u64>,
}

impl Meter {
    pub fn new(member: Rc<dyn Member>) -> Self {
        Self { member, traffic: Cell::default(), position: Cell::new(0) }
    }

    /// The traffic since the last call.
    pub fn take(&self) -> Traffic {
        self.traffic.take()
    }

    fn count(&self, offset: u64, len: usize, flow: fn(&mut Traffic) -> &mut Flow) {
        let mut traffic = self.traffic.get();
        let flow = flow(&mut traffic);
        flow.requests += 1;
        flow.jumps += u64::from(self.position.replace(offset + len as u64) != offset);
        flow.bytes += len as u64;
        self.traffic.set(traffic);
    }
}

impl Member for Meter {
    fn info(&self) -> &MemberInfo {
        self.member.info()
    }

    fn read(&self, offset: u64, len: usize) -> Op<Bytes> {
        self.count(offset, len, |traffic| &mut traffic.reads);
        self.member.read(offset, len)
    }

    fn write(&self, offset: u64, parts: Vec<Bytes>) -> Op<()> {
        self.count(offset, parts.iter().map(Bytes::len).sum(), |traffic| &mut traffic.writes);
        self.member.write(offset, parts)
    }

    fn write_durably(&self, offset: u64, parts: &[Bytes]) -> Option<Op<()>> {
        // A member that declines gets a plain write next, which is counted then.
        let op = self.member.write_durably(offset, parts)?;
        self.count(offset, parts.iter().map(Bytes::len).sum(), |traffic| &mut traffic.writes);
        Some(op)
    }

    fn flush(&self) -> Op<()> {
        self.traffic.update(|traffic| Traffic { flushes: traffic.flushes + 1, ..traffic });
        self.member.flush()
    }

    fn discard(&self, offset: u64, len: u64) -> Op<()> {
        self.member.discard(offset, len)
    }

    fn verify(&self) -> io::Result<()> {
        self.member.verify()
    }
}
