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
    version: u32,
    /// When it was acknowledged.
    acknowledged: Option<u64>,
    /// It may have been written directly.
    large: bool,
}

const AT_REST: Write = Write { version: 0, acknowledged: Some(0), large: false };

/// How the last boot ended.
#[derive(Clone, Copy, Debug, Default)]
pub struct Crash {
    pub power_cut: bool,
    /// A member went with it while direct writes were allowed: the promises' one exception.
    pub spoils_direct_writes: bool,
}

pub struct History {
    /// Each sector's writes, the oldest first.
    sectors: Vec<Vec<Write>>,
    clock: u64,
    /// Writes acknowledged up to this time were flushed.
    flushed: u64,
    versions: u32,
}

impl History {
    pub fn new(sectors: usize) -> Self {
        Self { sectors: vec![vec![AT_REST]; sectors], clock: 0, flushed: 0, versions: 0 }
    }

    pub fn len(&self) -> usize {
        self.sectors.len()
    }

    pub fn now(&self) -> u64 {
        self.clock
    }

    /// Starts a write, and returns its data.
    pub fn write(&mut self, sectors: Range<usize>, large: bool) -> Bytes {
        self.versions += 1;
        let mut data = vec![0; sectors.len() * SECTOR];
        sectors
            .clone()
            .zip(data.chunks_mut(SECTOR))
            .for_each(|(sector, out)| fill(sector, self.versions, out));
        self.start(sectors, self.versions, large);
        data.into()
    }

    pub fn zero(&mut self, sectors: Range<usize>) {
        self.start(sectors, 0, true);
    }

    fn start(&mut self, sectors: Range<usize>, version: u32, large: bool) {
        self.sectors[sectors]
            .iter_mut()
            .for_each(|writes| writes.push(Write { version, acknowledged: None, large }));
    }

    pub fn acknowledge(&mut self, sectors: Range<usize>, durable: bool) {
        self.clock += 1;
        for writes in &mut self.sectors[sectors] {
            let last = writes.last_mut().unwrap();
            last.acknowledged = Some(self.clock);
            if durable {
                *writes = vec![Write { version: last.version, ..AT_REST }];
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

    /// Whether the exception covers a sector.
    pub fn is_unspecified(&self, sector: usize, crash: Crash) -> bool {
        crash.spoils_direct_writes
            && self.allowed(sector, crash)[1..].iter().any(|write| write.large)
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
