//! The RAID 1/0 array of Varki, Merchant and Qiu, "An Analytical Performance Model of Disk Arrays
//! under Synchronous I/O Workloads", section 5: a cache, which is a plain queue, in front of a
//! fork-join centre of disks. Section numbers are the paper's.

use super::mva::{self, JobClass, Visit};
use super::simitci::Scaling;

#[derive(Clone, Copy, Debug)]
pub struct Array {
    pub disks: f64,
    pub stripe_unit: f64,
    /// Bytes a second between the cache and the host.
    pub bus_rate: f64,
    /// Bytes read beyond a request that misses.
    pub read_ahead: f64,
    /// Dirty stripe units that fit above the low-water mark.
    pub write_room: f64,
    pub read_positioning: f64,
    pub write_positioning: f64,
    pub sequential_positioning: f64,
    /// Positioning time when a disk has a long queue to sort.
    pub busy_positioning: f64,
    pub positioning_deviation: f64,
    pub revolution: f64,
    pub transfer_rate: f64,
}

/// Table 1: one logical unit of an HP FC-60 with Cheetah 73 disks, which turn 10,000 times a minute.
pub const FC_60: Array = Array {
    disks: 6.0,
    stripe_unit: 16384.0,
    bus_rate: 86e6,
    read_ahead: 0.0,
    write_room: 5.0,
    read_positioning: 0.00972,
    write_positioning: 0.0102,
    sequential_positioning: 0.002,
    busy_positioning: 0.0062,
    positioning_deviation: 0.003,
    revolution: 0.006,
    transfer_rate: 33e6,
};

/// Identical jobs that each wait for a request and then think (Table 2).
#[derive(Clone, Copy, Debug)]
pub struct Jobs {
    pub count: usize,
    pub write: bool,
    pub size: f64,
    pub think_time: f64,
    /// Requests in a sequential run, and random ones between two runs.
    pub run_count: f64,
    pub random_count: f64,
    /// The share of reads whose data is still cached from an earlier use.
    pub re_reference_hits: f64,
}

impl Jobs {
    pub fn locality_fraction(&self) -> f64 {
        if self.run_count > 1.0 {
            self.run_count / (self.run_count + self.random_count)
        } else {
            0.0
        }
    }
}

impl Array {
    /// The share of reads that the cache serves, by read-ahead or re-reference (5.1.1).
    pub fn hit_probability(&self, jobs: &Jobs) -> f64 {
        let served_by_one_miss = 1.0 + jobs.locality_fraction() * self.read_ahead / jobs.size;
        (1.0 - 1.0 / served_by_one_miss + jobs.re_reference_hits).min(1.0)
    }

    /// The disks that a read of `size` uses once its pieces are coalesced (5.1.3). Both sides of
    /// the mirrors take part only when it spans them all.
    pub fn read_subrequests(&self, size: f64) -> f64 {
        let units = size / self.stripe_unit;
        if units >= self.disks { self.disks } else { units.ceil().min(self.disks / 2.0) }
    }

    /// Requests a second for each class of a load of reads, large writes and small writes (5.4).
    /// With one class this is Figure 4 for reads and large writes, and Figure 5 for small writes.
    pub fn throughput(&self, load: &[Jobs]) -> Vec<f64> {
        let population = load.iter().map(|jobs| jobs.count).sum();
        let solve = |destage: bool| {
            let class = |jobs: &Jobs| match self.is_cached_write(jobs) {
                true => self.small_writes(jobs, population, destage),
                false => self.uncached(jobs, population),
            };
            mva::solve(&load.iter().map(class).collect::<Vec<_>>())
        };
        let (written_through, unbounded) = (solve(true), solve(false));
        let of_class = |(at, jobs): (usize, &Jobs)| {
            if !self.is_cached_write(jobs) || jobs.count == 0 {
                return written_through[at].throughput;
            }
            let departures = match jobs.count == population {
                true => self.disks / (2.0 * self.destage_time(jobs, population)),
                false => written_through[at].throughput,
            };
            let pieces =
                mva::bounded_throughput(unbounded[at].throughput, departures, self.write_room);
            pieces / self.pieces(jobs)
        };
        load.iter().enumerate().map(of_class).collect()
    }

    /// Writes of more than two stripes bypass the cache (5.2).
    fn is_cached_write(&self, jobs: &Jobs) -> bool {
        jobs.write && jobs.size <= self.disks * self.stripe_unit
    }

    /// Reads (5.1) and large writes (5.2).
    fn uncached(&self, jobs: &Jobs, population: usize) -> JobClass<2> {
        let (misses, bytes, parts, positioning) = if jobs.write {
            (1.0, 2.0 * jobs.size, self.disks, self.write_positioning)
        } else {
            let bytes = jobs.size + self.read_ahead;
            let misses = 1.0 - self.hit_probability(jobs);
            (misses, bytes, self.read_subrequests(bytes), self.read_positioning)
        };
        let rate = parts / self.disks;
        // Every further stream breaks up more of the runs that a disk would have seen (5.1.5).
        let sequential = (1..population).fold(jobs.locality_fraction(), |share, others| {
            share / (1.0 + others as f64 * rate / 2.0)
        });
        let service = sequential * self.sequential_positioning
            + (1.0 - sequential) * positioning
            + bytes / parts / self.transfer_rate;
        // Among several jobs the wait for the longest queue already covers the slowest disk.
        let deviation = if population == 1 { self.positioning_deviation } else { 0.0 };
        let slowest = service * Scaling::Normal(deviation / service).slowest_of(parts);
        let disks = Visit { alone: misses * slowest, per_job: misses * rate * service };
        let visits = [Visit::queue(jobs.size / self.bus_rate), disks];
        JobClass { jobs: jobs.count, think_time: jobs.think_time, visits }
    }

    /// The cache takes a small write in pieces of at most a stripe unit, each a job of its own.
    fn pieces(&self, jobs: &Jobs) -> f64 {
        (jobs.size / self.stripe_unit).ceil()
    }

    /// Small writes (5.3) into an unbounded cache or, with `destage`, through it to the disks.
    fn small_writes(&self, jobs: &Jobs, population: usize, destage: bool) -> JobClass<2> {
        let pieces = self.pieces(jobs);
        let service = if destage { self.destage_time(jobs, population) } else { 0.0 };
        let disks = Visit { alone: service, per_job: 2.0 * service / self.disks };
        let visits = [Visit::queue(jobs.size / pieces / self.bus_rate), disks];
        JobClass { jobs: jobs.count * pieces as usize, think_time: jobs.think_time, visits }
    }

    /// A disk's time to write one piece from the cache's sorted backlog.
    fn destage_time(&self, jobs: &Jobs, population: usize) -> f64 {
        let piece = jobs.size / self.pieces(jobs);
        let run = match population {
            1 => jobs.run_count,
            _ => jobs.run_count.min(self.stripe_unit / piece),
        };
        let half_turn = self.revolution / 2.0;
        (self.busy_positioning - half_turn) / run + half_turn + piece / self.transfer_rate
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const READS: Jobs = Jobs {
        count: 1,
        write: false,
        size: 4096.0,
        think_time: 0.0,
        run_count: 1.0,
        random_count: 0.0,
        re_reference_hits: 0.0,
    };
    const WRITES: Jobs = Jobs { write: true, ..READS };

    fn within(found: f64, expected: f64, share: f64) {
        assert!((found / expected - 1.0).abs() <= share, "{found} is not {expected}");
    }

    #[test]
    fn reads_run_from_one_disks_speed_to_that_of_all_six() {
        let service = 0.00972 + 4096.0 / 33e6;
        within(FC_60.throughput(&[READS])[0], 1.0 / (service + 4096.0 / 86e6), 1e-9);
        within(FC_60.throughput(&[Jobs { count: 1000, ..READS }])[0], 6.0 / service, 0.01);
        let thinkers = Jobs { count: 4, think_time: 0.3, ..READS };
        within(FC_60.throughput(&[thinkers])[0], 4.0 / (0.3 + service), 0.002);
    }

    #[test]
    fn subrequests_coalesce_as_on_the_fc_60() {
        let parts =
            [4.0, 32.0, 48.0, 64.0, 96.0, 256.0].map(|kib| FC_60.read_subrequests(kib * 1024.0));
        assert_eq!(parts, [1.0, 2.0, 3.0, 3.0, 6.0, 6.0]);
    }

    #[test]
    fn read_ahead_serves_runs_and_burdens_random_reads() {
        let ahead = Array { read_ahead: 32768.0, ..FC_60 };
        let runs = Jobs { run_count: 48.0, random_count: 16.0, re_reference_hits: 0.1, ..READS };
        within(ahead.hit_probability(&runs), 6.0 / 7.0 + 0.1, 1e-9);
        assert!(ahead.throughput(&[runs])[0] > 4.0 * FC_60.throughput(&[runs])[0]);
        assert!(ahead.throughput(&[READS])[0] < FC_60.throughput(&[READS])[0]);
    }

    #[test]
    fn cached_writes_run_at_the_slower_of_the_clients_and_the_destage() {
        let destage = |piece: f64| 3.0 / (0.0062 + piece / 33e6);
        within(FC_60.throughput(&[WRITES])[0], destage(4096.0), 1e-6);
        let three_units = Jobs { size: 49152.0, ..WRITES };
        within(FC_60.throughput(&[three_units])[0], destage(16384.0) / 3.0, 1e-4);
        within(FC_60.throughput(&[Jobs { think_time: 0.1, ..WRITES }])[0], 10.0, 0.001);
    }

    #[test]
    fn large_writes_wait_for_the_slowest_of_all_disks() {
        let size = 262_144.0;
        let slowest = 0.0102 + size / 3.0 / 33e6 + 0.003 * (2.0 * 6.0_f64.ln()).sqrt();
        within(
            FC_60.throughput(&[Jobs { size, ..WRITES }])[0],
            1.0 / (slowest + size / 86e6),
            1e-9,
        );
    }

    #[test]
    fn every_class_of_a_mix_is_slower_than_it_would_be_alone() {
        let load = [READS, Jobs { size: 262_144.0, ..WRITES }, WRITES]
            .map(|jobs| Jobs { count: 3, ..jobs });
        for (mixed, jobs) in FC_60.throughput(&load).into_iter().zip(load) {
            assert!(mixed > 0.0 && mixed < FC_60.throughput(&[jobs])[0]);
        }
    }
}
