//! The open M/G/1 model of Simitci and Reed, "Adaptive Disk Striping for Parallel Input/Output".
//!
//! A request is cut into `width` equal parts on as many disks, each an M/G/1 queue, and ends with
//! the slowest. Equation numbers are the paper's.

/// What response times are assumed to look like when taking the slowest of several (equation 7).
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Scaling {
    /// The paper's own choice.
    Uniform,
    Exponential,
    /// With this standard deviation as a share of the mean.
    Normal(f64),
}

impl Scaling {
    /// The mean of the slowest of `count`, as a multiple of the mean of one. The exponential form
    /// is an asymptote that falls below 1 for a single part, so it is held there.
    pub fn slowest_of(self, count: f64) -> f64 {
        let count = count.max(1.0);
        match self {
            Self::Uniform => 2.0 * count / (count + 1.0),
            Self::Exponential => (0.5772 + count.ln()).max(1.0),
            Self::Normal(deviation) => 1.0 + deviation * (2.0 * count.ln()).sqrt(),
        }
    }
}

/// Seek, rotation and connection set-up are each uniform between 0 and the time given here.
#[derive(Clone, Copy, Debug)]
pub struct System {
    pub disks: usize,
    pub revolution: f64,
    pub full_seek: f64,
    pub setup: f64,
    /// The time that one disk alone would take to move a whole request, interface included.
    pub transfer: f64,
    /// The client's time to send each part.
    pub dispatch: f64,
}

impl System {
    /// Equation 2.
    pub fn service_time(&self, width: usize) -> f64 {
        let positioning = (self.full_seek + self.revolution + self.setup) / 2.0;
        positioning + self.transfer / width as f64 + self.dispatch * width as f64
    }

    /// The share of time that each disk is busy at `rate` requests a second (equations 1 and 9).
    pub fn utilisation(&self, rate: f64, width: usize) -> f64 {
        rate * width as f64 / self.disks as f64 * self.service_time(width)
    }

    /// Equations 3 to 8, or `None` where the queues would grow without end.
    pub fn response_time(&self, rate: f64, width: usize, scaling: Scaling) -> Option<f64> {
        let (service, busy) = (self.service_time(width), self.utilisation(rate, width));
        let spans = [self.full_seek, self.revolution, self.setup];
        let variance: f64 = spans.iter().map(|span| span * span / 12.0).sum();
        let wait = busy / service * (variance + service * service) / (2.0 * (1.0 - busy));
        (busy < 1.0).then(|| scaling.slowest_of(width as f64) * (wait + service))
    }

    /// The width with the shortest response time, and that time (equation 10).
    pub fn best_width(&self, rate: f64, scaling: Scaling) -> Option<(usize, f64)> {
        let timed = |width| Some((width, self.response_time(rate, width, scaling)?));
        (1..=self.disks).filter_map(timed).min_by(|a, b| a.1.total_cmp(&b.1))
    }

    /// The widest request that the disks can keep up with. The paper's equation 11 leaves out
    /// the dispatch time and a factor of two, so this searches instead.
    pub fn widest_stable(&self, rate: f64) -> Option<usize> {
        (1..=self.disks).rev().find(|&width| self.utilisation(rate, width) < 1.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Table 2: requests of 1024 blocks, 22 blocks to a track, 0.5 ms a block on the interface.
    const TABLE_2: System = System {
        disks: 128,
        revolution: 0.0084,
        full_seek: 0.018,
        setup: 0.030,
        transfer: 1024.0 * (0.0084 / 22.0 + 0.0005),
        dispatch: 0.001,
    };

    #[test]
    fn the_papers_parameters_give_the_worked_widths_and_times() {
        let worked =
            [(5.0, 26, 180, 128), (30.0, 18, 246, 45), (60.0, 11, 409, 23), (90.0, 6, 877, 12)];
        for (rate, best, milliseconds, widest) in worked {
            let (width, time) = TABLE_2.best_width(rate, Scaling::Uniform).unwrap();
            assert_eq!((width, (time * 1e3).round() as u32), (best, milliseconds));
            assert_eq!(TABLE_2.widest_stable(rate), Some(widest));
        }
    }

    #[test]
    fn no_width_is_stable_beyond_what_the_disks_can_move() {
        assert_eq!(TABLE_2.best_width(150.0, Scaling::Uniform), None);
        assert_eq!(TABLE_2.widest_stable(150.0), None);
    }

    #[test]
    fn each_scaling_is_one_for_a_single_part_and_follows_equation_7() {
        let scalings = [Scaling::Uniform, Scaling::Exponential, Scaling::Normal(0.25)];
        assert_eq!(scalings.map(|scaling| scaling.slowest_of(1.0)), [1.0; 3]);
        let of_nine = scalings.map(|scaling| (scaling.slowest_of(9.0) * 1000.0).round());
        assert_eq!(of_nine, [1800.0, 2774.0, 1524.0]);
    }
}
