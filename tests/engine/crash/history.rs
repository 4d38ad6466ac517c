//! What each sector may hold, given what was written, acknowledged and flushed.

use std::ops::Range;

use bytes::Bytes;
use stripewise::base::SECTOR;

/// Version 0 is zeros.
fn fill(sector: usize, version: u32, out: &mut [u8]) {
    if version == 0 {
        return out.fill(0);
    }
    fastrand::Rng::with_seed((sector as u64) << 32 | u64::from(version)).fill(out);
}

#[derive(Clone, Copy, Debug)]
struct Write {
    request: u32,
    version: u32,
    /// When it was acknowledged.
    acknowledged: Option<u64>,
    /// It may have been written directly.
    direct: bool,
}

const AT_REST: Write = Write { request: 0, version: 0, acknowledged: Some(0), direct: false };

/// How the last boot ended.
#[derive(Clone, Copy, Debug, Default)]
pub struct Crash {
    pub power_cut: bool,
    /// A member went with it: the promises' one exception.
    pub spoils_direct_writes: bool,
    /// A member had rot, which recovery cannot tell from a direct write that was torn over it.
    pub rot: bool,
}

pub struct History {
    /// Each sector's writes, in the order in which they were sent.
    sectors: Vec<Vec<Write>>,
    clock: u64,
    /// Writes acknowledged up to this time were flushed.
    flushed: u64,
    requests: u32,
}

impl History {
    pub fn new(sectors: usize) -> Self {
        Self { sectors: vec![vec![AT_REST]; sectors], clock: 0, flushed: 0, requests: 0 }
    }

    pub fn len(&self) -> usize {
        self.sectors.len()
    }

    pub fn now(&self) -> u64 {
        self.clock
    }

    /// Starts a write, and returns its number and its data.
    pub fn write(&mut self, sectors: Range<usize>, direct: bool) -> (u32, Bytes) {
        let request = self.start(sectors.clone(), self.requests + 1, direct);
        let mut data = vec![0; sectors.len() * SECTOR];
        sectors.zip(data.chunks_mut(SECTOR)).for_each(|(sector, out)| fill(sector, request, out));
        (request, data.into())
    }

    pub fn zero(&mut self, sectors: Range<usize>, direct: bool) -> u32 {
        self.start(sectors, 0, direct)
    }

    fn start(&mut self, sectors: Range<usize>, version: u32, direct: bool) -> u32 {
        self.requests += 1;
        let write = Write { request: self.requests, version, acknowledged: None, direct };
        self.sectors[sectors].iter_mut().for_each(|writes| writes.push(write));
        self.requests
    }

    pub fn acknowledge(&mut self, request: u32, sectors: Range<usize>, durable: bool) {
        self.clock += 1;
        for writes in &mut self.sectors[sectors] {
            // A later write that is durable may have ended first.
            let Some(at) = writes.iter().rposition(|it| it.request == request) else { continue };
            writes[at].acknowledged = Some(if durable { 0 } else { self.clock });
            if durable {
                writes.drain(..at);
            }
        }
    }

    pub fn flushed_up_to(&mut self, time: u64) {
        self.flushed = self.flushed.max(time);
    }

    fn allowed(&self, sector: usize, crash: Crash) -> &[Write] {
        let (writes, safe_until) =
            (&self.sectors[sector], if crash.power_cut { self.flushed } else { self.clock });
        &writes[writes
            .iter()
            .rposition(|write| write.acknowledged.is_some_and(|at| at <= safe_until))
            .unwrap()..]
    }

    /// Whether the crash may have caught a direct write to a sector.
    pub fn had_direct_write(&self, sector: usize, crash: Crash) -> bool {
        self.allowed(sector, crash)[1..].iter().any(|write| write.direct)
    }

    /// Whether nothing has been written to a sector since it was pinned.
    pub fn is_at_rest(&self, sector: usize) -> bool {
        matches!(self.sectors[sector][..], [Write { request: 0, .. }])
    }

    pub fn may_be_zeros(&self, sector: usize, crash: Crash) -> bool {
        self.allowed(sector, crash).iter().any(|write| write.version == 0)
    }

    /// The allowed version that a sector holds, or a description of what is allowed.
    pub fn identify(&self, sector: usize, data: &[u8], crash: Crash) -> Result<u32, String> {
        let (allowed, mut expected) = (self.allowed(sector, crash), [0; SECTOR]);
        let mut holds = |write: &&Write| {
            fill(sector, write.version, &mut expected);
            expected == data
        };
        allowed.iter().rev().find(&mut holds).map(|write| write.version).ok_or_else(|| {
            let found = self.sectors[sector].iter().find(holds);
            format!("sector {sector} holds {found:?}, not one of {allowed:?}")
        })
    }

    /// From now on the sector must hold this version until it is written again.
    pub fn pin(&mut self, sector: usize, version: u32) {
        self.sectors[sector].clear();
        self.sectors[sector].push(Write { version, ..AT_REST });
    }
}
