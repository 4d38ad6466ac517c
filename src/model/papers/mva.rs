//! Mean value analysis of closed networks with fork-join centres, after Varki, Merchant and Qiu,
//! "An Analytical Performance Model of Disk Arrays under Synchronous I/O Workloads", section 4.1,
//! and the M/M/1/K queue of its section 5.3.
//!
//! The analysis rests on one observation: an arriving job finds each centre as it would be, on
//! average, if that job were not in the network.

/// A class's time at a centre in each cycle: `alone`, plus `per_job` for each job found there
/// (equation 1). The two are equal at a plain queue, and `per_job` is 0 at a delay centre. At a
/// fork-join centre they are the slowest subrequest and the demand on one of its disks.
#[derive(Clone, Copy, Debug, Default)]
pub struct Visit {
    pub alone: f64,
    pub per_job: f64,
}

impl Visit {
    pub fn queue(demand: f64) -> Self {
        Self { alone: demand, per_job: demand }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct JobClass<const CENTRES: usize> {
    pub jobs: usize,
    pub think_time: f64,
    pub visits: [Visit; CENTRES],
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Solution {
    /// Requests a second.
    pub throughput: f64,
    /// Without the think time.
    pub response_time: f64,
}

/// Equations 1 to 3 for several classes. It visits every smaller population, so the work is the
/// product of the classes' sizes.
pub fn solve<const CENTRES: usize>(classes: &[JobClass<CENTRES>]) -> Vec<Solution> {
    // A population is a number with one digit for each class, so smaller ones come first.
    let populations = classes.iter().map(|class| class.jobs + 1).product();
    let mut queues = vec![[0.0; CENTRES]; populations];
    let mut solutions = vec![Solution::default(); classes.len()];
    for population in 1..populations {
        let mut place = 1;
        for (class, solution) in classes.iter().zip(&mut solutions) {
            let jobs = population / place % (class.jobs + 1);
            if jobs > 0 {
                let found = queues[population - place];
                let times: [f64; CENTRES] = std::array::from_fn(|centre| {
                    class.visits[centre].alone + class.visits[centre].per_job * found[centre]
                });
                let response_time: f64 = times.iter().sum();
                let throughput = jobs as f64 / (class.think_time + response_time);
                for (queue, time) in queues[population].iter_mut().zip(times) {
                    *queue += throughput * time;
                }
                *solution = Solution { throughput, response_time };
            }
            place *= class.jobs + 1;
        }
    }
    solutions
}

/// The throughput of a write cache with `room` places above its low-water mark, which is offered
/// `arrivals` a second and can destage `departures`: what arrives while it is not full.
pub fn bounded_throughput(arrivals: f64, departures: f64, room: f64) -> f64 {
    // The chain is symmetric in the two rates, and written this way no power can overflow.
    let (slower, faster) = (arrivals.min(departures), arrivals.max(departures));
    let load = slower / faster;
    if load > 1.0 - 1e-9 {
        return slower * room / (room + 1.0);
    }
    slower * (1.0 - load.powf(room)) / (1.0 - load.powf(room + 1.0))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn close(found: f64, expected: f64) {
        assert!((found / expected - 1.0).abs() < 1e-6, "{found} is not {expected}");
    }

    #[test]
    fn plain_queues_get_the_exact_product_form_answer() {
        // Two jobs over demands 1 and 2 have the normalising constants 1 + 2 and 1 + 2 + 4.
        let class = JobClass { jobs: 2, think_time: 0.0, visits: [1.0, 2.0].map(Visit::queue) };
        close(solve(&[class])[0].throughput, 3.0 / 7.0);

        // One job each of (1, 2) and (3, 1): the constant is 2*3 + 2*2 + 1*1 + 2*3.
        let other = JobClass { jobs: 1, think_time: 0.0, visits: [3.0, 1.0].map(Visit::queue) };
        let both = solve(&[JobClass { jobs: 1, ..class }, other]);
        close(both[0].throughput, 4.0 / 17.0);
        close(both[1].throughput, 3.0 / 17.0);
    }

    #[test]
    fn splitting_a_class_in_two_changes_nothing() {
        let visits = [Visit { alone: 0.012, per_job: 0.004 }];
        let class = |jobs| JobClass { jobs, think_time: 0.01, visits };
        let whole = solve(&[class(7)])[0];
        let parts = solve(&[class(3), class(0), class(4)]);
        close(parts.iter().map(|part| part.throughput).sum(), whole.throughput);
        close(parts[2].response_time, whole.response_time);
    }

    #[test]
    fn the_write_cache_follows_figure_5_and_survives_its_singularities() {
        for load in [0.5_f64, 3.0] {
            let full = (1.0 - load) / (1.0 - load.powi(6)) * load.powi(5);
            close(bounded_throughput(100.0 * load, 100.0, 5.0), 100.0 * load * (1.0 - full));
        }
        close(bounded_throughput(100.0, 100.0, 5.0), 500.0 / 6.0);
        close(bounded_throughput(1e4, 100.0, 1e9), 100.0);
        close(bounded_throughput(100.0, f64::INFINITY, 5.0), 100.0);
    }
}
