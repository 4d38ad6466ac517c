//! The part of the profile that is on the data path. It never allocates.

use std::time::Duration;

use super::Tally;
use super::tally::bin;
use super::watch::Watches;
use crate::base::SECTOR;

/// A longer pause between arrivals is idleness, not think time.
pub const IDLE: Duration = Duration::from_secs(5);
/// Alignment beyond the largest stripe unit makes no difference.
const MOST_ZERO_BITS: u32 = 25;
/// A run is recognised if it continues within about 2^this requests.
const RUN_TABLE_BITS: u32 = 9;

/// Where a recent request ended, and so where a sequential run would go on.
#[derive(Clone, Copy, Default)]
struct RunEnd {
    address: u64,
    serial: u32,
    continued: bool,
}

/// A request in flight. Hand it back to [`Recorder::finish`].
#[must_use]
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ticket {
    arrived: Duration,
}

pub struct Recorder {
    tally: Tally,
    in_flight: u32,
    serial: u32,
    run_ends: [RunEnd; 1 << RUN_TABLE_BITS],
    last_address: u64,
    last_jump: u64,
    watches: Watches,
    last_arrival: Option<Duration>,
}

impl Default for Recorder {
    fn default() -> Self {
        Self {
            tally: Tally::default(),
            in_flight: 0,
            serial: 0,
            run_ends: [RunEnd::default(); _],
            last_address: 0,
            last_jump: 0,
            watches: Watches::new(),
            last_arrival: None,
        }
    }
}

impl Recorder {
    /// Counts a request as it arrives. `now` is the time since any fixed moment.
    pub fn arrive(&mut self, write: bool, address: u64, length: u64, now: Duration) -> Ticket {
        let size = &mut self.tally.sizes[usize::from(write)][bin(length / SECTOR as u64)];
        size.requests += 1.0;
        size.bytes += length as f64;
        size.zero_bits += f64::from(address.trailing_zeros().min(MOST_ZERO_BITS));
        size.self_aligned += f64::from(u8::from(address.is_multiple_of(length)));

        self.in_flight += 1;
        let depth = &mut self.tally.depths[bin(self.in_flight.into())];
        depth.arrivals += 1.0;
        depth.depth += f64::from(self.in_flight);

        let [count, sum, squares] = &mut self.tally.address_moments;
        *count += 1.0;
        *sum += address as f64;
        *squares += address as f64 * address as f64;

        self.follow_runs(address, length);
        self.watches.see(address, length, &mut self.tally);
        let gap = self.last_arrival.replace(now).map_or(IDLE, |last| now.saturating_sub(last));
        if gap < IDLE {
            self.tally.active_time += gap.as_secs_f64();
        }
        Ticket { arrived: now }
    }

    /// Counts the end of a request, however it went.
    pub fn finish(&mut self, ticket: Ticket, now: Duration) {
        self.in_flight -= 1;
        self.tally.timed += 1.0;
        self.tally.response_time += now.saturating_sub(ticket.arrived).as_secs_f64();
    }

    /// What has been counted since the last call.
    pub fn take(&mut self) -> Tally {
        std::mem::take(&mut self.tally)
    }

    /// Adds to a copy of a window the blocks that are still being watched. Without them a short
    /// window would show only the blocks that came back quickly.
    pub fn with_open_watches(&self, window: &Tally) -> Tally {
        let mut window = window.clone();
        self.watches.open().for_each(|group| window.abandoned[group] += 1.0);
        window
    }

    pub fn forget_watches(&mut self) {
        self.watches = Watches::new();
    }

    fn follow_runs(&mut self, address: u64, length: u64) {
        let slot = |address: u64| {
            (address.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (u64::BITS - RUN_TABLE_BITS)) as usize
        };
        self.serial = self.serial.wrapping_add(1);
        let jump = address.wrapping_sub(self.last_address);
        let before = &mut self.run_ends[slot(address)];
        let continued = address != 0 && before.address == address;
        if continued {
            self.tally.continuations += 1.0;
            self.tally.runs += f64::from(u8::from(!before.continued));
            self.tally.run_gaps += f64::from(self.serial.wrapping_sub(before.serial));
            before.address = 0;
        } else if jump == self.last_jump && jump != 0 {
            self.tally.strides += 1.0;
        }
        (self.last_address, self.last_jump) = (address, jump);
        let end = address.wrapping_add(length);
        self.run_ends[slot(end)] = RunEnd { address: end, serial: self.serial, continued };
    }
}
