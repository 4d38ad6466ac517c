//! Chooses the instructions, and checks every length before the unchecked loops run.

use std::ptr::null_mut;
use std::sync::LazyLock;

use super::field::{divide, weight};
use super::jobs::{Encode, Job, Recover, Update, sweep};
use super::vector::Portable;

#[derive(Clone, Copy, Debug)]
enum Instructions {
    #[cfg(target_arch = "x86_64")]
    Avx512Gfni,
    #[cfg(target_arch = "x86_64")]
    Avx512,
    #[cfg(target_arch = "x86_64")]
    Avx2Gfni,
    #[cfg(target_arch = "x86_64")]
    Avx2,
    #[cfg(target_arch = "aarch64")]
    Neon,
    Portable,
}

/// The parity functions for one instruction set. It exists only if this CPU has that set.
#[derive(Clone, Copy, Debug)]
pub struct Kernel {
    instructions: Instructions,
    name: &'static str,
}

const UNEQUAL: &str = "the blocks of a stripe have one length";

impl Kernel {
    /// Every kernel that this CPU runs, fastest first.
    pub fn available() -> Vec<Self> {
        let mut kernels = Vec::new();
        let mut offer = |present: bool, instructions, name| {
            kernels.extend(present.then_some(Self { instructions, name }));
        };
        #[cfg(target_arch = "x86_64")]
        {
            use std::arch::is_x86_feature_detected as has;
            let avx512 = has!("avx512f") && has!("avx512bw");
            offer(avx512 && has!("gfni"), Instructions::Avx512Gfni, "AVX-512 with GFNI");
            offer(avx512, Instructions::Avx512, "AVX-512");
            offer(has!("avx2") && has!("gfni"), Instructions::Avx2Gfni, "AVX2 with GFNI");
            offer(has!("avx2"), Instructions::Avx2, "AVX2");
        }
        #[cfg(target_arch = "aarch64")]
        offer(std::arch::is_aarch64_feature_detected!("neon"), Instructions::Neon, "NEON");
        offer(true, Instructions::Portable, "portable");
        kernels
    }

    pub fn best() -> Self {
        static BEST: LazyLock<Kernel> = LazyLock::new(|| Kernel::available()[0]);
        *BEST
    }

    pub fn name(self) -> &'static str {
        self.name
    }

    /// # Safety
    ///
    /// Every buffer that the job uses holds `len` bytes.
    unsafe fn run(self, job: impl Job, len: usize) {
        // SAFETY: `available` found these instructions, and the caller vouches for `len`.
        unsafe {
            match self.instructions {
                #[cfg(target_arch = "x86_64")]
                Instructions::Avx512Gfni => super::x86::avx512_gfni(job, len),
                #[cfg(target_arch = "x86_64")]
                Instructions::Avx512 => super::x86::avx512(job, len),
                #[cfg(target_arch = "x86_64")]
                Instructions::Avx2Gfni => super::x86::avx2_gfni(job, len),
                #[cfg(target_arch = "x86_64")]
                Instructions::Avx2 => super::x86::avx2(job, len),
                #[cfg(target_arch = "aarch64")]
                Instructions::Neon => super::neon::run(job, len),
                Instructions::Portable => sweep::<Portable<16>, _>(job, len),
            }
        }
    }

    /// See [`super::encode`].
    pub fn encode(self, data: &[&[u8]], p: Option<&mut [u8]>, q: Option<&mut [u8]>) {
        let Some((&last, others)) = data.split_last() else {
            return p.into_iter().chain(q).for_each(|parity| parity.fill(0));
        };
        let len = last.len();
        assert!(others.iter().all(|block| block.len() == len), "{UNEQUAL}");
        let unused = null_mut();
        // SAFETY: every length was checked, and a job leaves alone the parity that it lacks.
        unsafe {
            match (p.map(|p| start(p, len)), q.map(|q| start(q, len))) {
                (Some(p), Some(q)) => self.run(Encode::<true, true> { last, others, p, q }, len),
                (Some(p), None) => {
                    self.run(Encode::<true, false> { last, others, p, q: unused }, len)
                }
                (None, Some(q)) => {
                    self.run(Encode::<false, true> { last, others, p: unused, q }, len)
                }
                (None, None) => {}
            }
        }
    }

    /// See [`super::update`].
    pub fn update(
        self,
        index: usize,
        old: &[u8],
        new: &[u8],
        p: Option<&mut [u8]>,
        q: Option<&mut [u8]>,
    ) {
        let len = old.len();
        assert!(new.len() == len, "{UNEQUAL}");
        let (p, q) = (p.map(|p| start(p, len)), q.map(|q| start(q, len)));
        // SAFETY: every length was checked.
        unsafe { self.run(Update { old, new, weight: weight(index), p, q }, len) }
    }

    /// See [`super::recover`].
    pub fn recover(
        self,
        data: &[Option<&[u8]>],
        p: Option<&[u8]>,
        q: Option<&[u8]>,
        out: &mut [&mut [u8]],
    ) {
        let mut lost = (0..data.len()).filter(|&index| data[index].is_none());
        let lost = [lost.next(), lost.next(), lost.next()];
        let len = out.first().map_or(0, |block| block.len());
        let mut sources = data.iter().chain([&p, &q]).flatten();
        assert!(out.is_empty() || sources.all(|block| block.len() == len), "{UNEQUAL}");
        // SAFETY: every length is checked, and a job leaves alone the buffers that it lacks.
        unsafe {
            match (lost, p, q, out) {
                ([None, ..], _, _, []) => {}
                ([Some(_), None, _], Some(p), _, [block]) => {
                    let out = [start(block, len), null_mut()];
                    self.run(Recover::<true, false> { data, p, q: &[], factors: [1, 0], out }, len)
                }
                ([Some(x), None, _], None, Some(q), [block]) => {
                    let factors = [0, divide(1, weight(x))];
                    let out = [start(block, len), null_mut()];
                    self.run(Recover::<false, true> { data, p: &[], q, factors, out }, len)
                }
                ([Some(x), Some(y), None], Some(p), Some(q), [first, second]) => {
                    let sum = weight(x) ^ weight(y);
                    let factors = [divide(weight(y), sum), divide(1, sum)];
                    let out = [start(first, len), start(second, len)];
                    self.run(Recover::<true, true> { data, p, q, factors, out }, len)
                }
                _ => panic!("each lost block needs a parity and an output"),
            }
        }
    }
}

fn start(block: &mut [u8], len: usize) -> *mut u8 {
    assert!(block.len() == len, "{UNEQUAL}");
    block.as_mut_ptr()
}
