//! NEON vectors.

use std::arch::aarch64::*;

use super::field::{NIBBLE_PRODUCTS, REDUCTION};
use super::jobs::{Job, sweep};
use super::vector::Vector;

#[target_feature(enable = "neon")]
pub unsafe fn run(job: impl Job, len: usize) {
    // SAFETY: the caller vouches for the CPU and for `len`.
    unsafe { sweep::<Neon, _>(job, len) }
}

#[derive(Clone, Copy)]
struct Neon(uint8x16_t);

impl Vector for Neon {
    const WIDTH: usize = 16;

    #[inline(always)]
    unsafe fn zero() -> Self {
        // SAFETY: the trait's contract.
        unsafe { Self(vdupq_n_u8(0)) }
    }

    #[inline(always)]
    unsafe fn load(from: *const u8) -> Self {
        // SAFETY: the trait's contract.
        unsafe { Self(vld1q_u8(from)) }
    }

    #[inline(always)]
    unsafe fn store(self, to: *mut u8) {
        // SAFETY: the trait's contract.
        unsafe { vst1q_u8(to, self.0) }
    }

    #[inline(always)]
    unsafe fn xor(self, other: Self) -> Self {
        // SAFETY: the trait's contract.
        unsafe { Self(veorq_u8(self.0, other.0)) }
    }

    #[inline(always)]
    unsafe fn double(self) -> Self {
        // SAFETY: the trait's contract.
        unsafe {
            let overflows = vcltzq_s8(vreinterpretq_s8_u8(self.0));
            let carry = vandq_u8(overflows, vdupq_n_u8(REDUCTION));
            Self(veorq_u8(vshlq_n_u8::<1>(self.0), carry))
        }
    }

    #[inline(always)]
    unsafe fn times(self, factor: u8) -> Self {
        // SAFETY: the trait's contract.
        unsafe {
            let [low, high] = &NIBBLE_PRODUCTS[usize::from(factor)];
            Self(veorq_u8(
                vqtbl1q_u8(vld1q_u8(low.as_ptr()), vandq_u8(self.0, vdupq_n_u8(0x0f))),
                vqtbl1q_u8(vld1q_u8(high.as_ptr()), vshrq_n_u8::<4>(self.0)),
            ))
        }
    }
}
