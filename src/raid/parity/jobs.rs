//! The parity loops, written once for every kind of vector.
//!
//! Each makes a single pass: all sources are read, and all results written, a few vectors at a
//! time. Everything is inlined into a function that enables the CPU's features, which is why
//! there are no closures here.

use super::vector::{Portable, Vector};

/// Work on the same range of several buffers.
pub trait Job {
    /// It does so little with each vector that only the order of its loads matters. The processor's
    /// cache then does best with 128 bytes of each source at a time.
    const ONLY_XOR: bool = false;

    /// Does the `V::WIDTH` bytes at `at`.
    ///
    /// # Safety
    ///
    /// The CPU runs `V`, and those bytes lie inside every buffer that the job uses.
    unsafe fn step<V: Vector>(&self, at: usize);
}

/// Does the first `len` bytes, under the contract of [`Job::step`].
#[inline(always)]
pub unsafe fn sweep<V: Vector, J: Job>(job: J, len: usize) {
    let mut at = 0;
    // SAFETY: no step goes past `len`.
    unsafe {
        while J::ONLY_XOR && 2 * V::WIDTH == 128 && at + 128 <= len {
            job.step::<Pair<V>>(at);
            at += 128;
        }
        while at + 4 * V::WIDTH <= len {
            job.step::<Pair<Pair<V>>>(at);
            at += 4 * V::WIDTH;
        }
        while at + V::WIDTH <= len {
            job.step::<V>(at);
            at += V::WIDTH;
        }
        while at < len {
            job.step::<Portable<1>>(at);
            at += 1;
        }
    }
}

/// Two vectors side by side, so that one's chain of dependent instructions hides the other's.
#[derive(Clone, Copy)]
struct Pair<V>(V, V);

impl<V: Vector> Vector for Pair<V> {
    const WIDTH: usize = 2 * V::WIDTH;

    #[inline(always)]
    unsafe fn zero() -> Self {
        // SAFETY: the trait's contract.
        unsafe { Self(V::zero(), V::zero()) }
    }

    #[inline(always)]
    unsafe fn load(from: *const u8) -> Self {
        // SAFETY: the trait's contract.
        unsafe { Self(V::load(from), V::load(from.add(V::WIDTH))) }
    }

    #[inline(always)]
    unsafe fn store(self, to: *mut u8) {
        // SAFETY: the trait's contract.
        unsafe {
            self.0.store(to);
            self.1.store(to.add(V::WIDTH));
        }
    }

    #[inline(always)]
    unsafe fn xor(self, other: Self) -> Self {
        // SAFETY: the trait's contract.
        unsafe { Self(self.0.xor(other.0), self.1.xor(other.1)) }
    }

    #[inline(always)]
    unsafe fn double(self) -> Self {
        // SAFETY: the trait's contract.
        unsafe { Self(self.0.double(), self.1.double()) }
    }

    #[inline(always)]
    unsafe fn times(self, factor: u8) -> Self {
        // SAFETY: the trait's contract.
        unsafe { Self(self.0.times(factor), self.1.times(factor)) }
    }
}

/// Computes P, Q or both. Q is summed by Horner's rule, so it only ever doubles.
pub struct Encode<'a, const P: bool, const Q: bool> {
    pub last: &'a [u8],
    pub others: &'a [&'a [u8]],
    pub p: *mut u8,
    pub q: *mut u8,
}

impl<const P: bool, const Q: bool> Job for Encode<'_, P, Q> {
    const ONLY_XOR: bool = !Q;

    #[inline(always)]
    unsafe fn step<V: Vector>(&self, at: usize) {
        // SAFETY: the trait's contract.
        unsafe {
            let mut p = V::load(self.last.as_ptr().add(at));
            let mut q = p;
            for source in self.others.iter().rev() {
                let data = V::load(source.as_ptr().add(at));
                p = p.xor(data);
                q = q.double().xor(data);
            }
            if P {
                p.store(self.p.add(at));
            }
            if Q {
                q.store(self.q.add(at));
            }
        }
    }
}

/// Folds the change of one data block into each parity that is given.
pub struct Update<'a> {
    pub old: &'a [u8],
    pub new: &'a [u8],
    pub weight: u8,
    pub p: Option<*mut u8>,
    pub q: Option<*mut u8>,
}

impl Job for Update<'_> {
    #[inline(always)]
    unsafe fn step<V: Vector>(&self, at: usize) {
        // SAFETY: the trait's contract.
        unsafe {
            let old = V::load(self.old.as_ptr().add(at));
            let change = old.xor(V::load(self.new.as_ptr().add(at)));
            if let Some(p) = self.p {
                V::load(p.add(at)).xor(change).store(p.add(at));
            }
            if let Some(q) = self.q {
                V::load(q.add(at)).xor(change.times(self.weight)).store(q.add(at));
            }
        }
    }
}

/// Rebuilds one block from P or from Q, or two from both.
pub struct Recover<'a, const P: bool, const Q: bool> {
    pub data: &'a [Option<&'a [u8]>],
    pub p: &'a [u8],
    pub q: &'a [u8],
    /// The first lost block is the sum of the two remainders, times these.
    pub factors: [u8; 2],
    pub out: [*mut u8; 2],
}

impl<const P: bool, const Q: bool> Job for Recover<'_, P, Q> {
    #[inline(always)]
    unsafe fn step<V: Vector>(&self, at: usize) {
        // SAFETY: the trait's contract.
        unsafe {
            let (mut p, mut q) = (V::zero(), V::zero());
            for source in self.data.iter().rev() {
                q = q.double();
                if let Some(source) = source {
                    let data = V::load(source.as_ptr().add(at));
                    p = p.xor(data);
                    q = q.xor(data);
                }
            }
            if P {
                p = p.xor(V::load(self.p.as_ptr().add(at)));
            }
            if Q {
                q = q.xor(V::load(self.q.as_ptr().add(at))).times(self.factors[1]);
            }
            if P && Q {
                let first = p.times(self.factors[0]).xor(q);
                first.store(self.out[0].add(at));
                first.xor(p).store(self.out[1].add(at));
            } else {
                (if P { p } else { q }).store(self.out[0].add(at));
            }
        }
    }
}
