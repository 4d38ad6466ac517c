//! AVX2 and AVX-512 vectors, each with and without GFNI.

use std::arch::x86_64::*;

use super::field::{BIT_MATRICES, NIBBLE_PRODUCTS, REDUCTION};
use super::jobs::{Job, sweep};
use super::vector::Vector;

#[target_feature(enable = "avx512f,avx512bw,gfni")]
pub unsafe fn avx512_gfni(job: impl Job, len: usize) {
    // SAFETY: the caller vouches for the CPU and for `len`.
    unsafe { sweep::<Avx512<true>, _>(job, len) }
}

#[target_feature(enable = "avx512f,avx512bw")]
pub unsafe fn avx512(job: impl Job, len: usize) {
    // SAFETY: the caller vouches for the CPU and for `len`.
    unsafe { sweep::<Avx512<false>, _>(job, len) }
}

#[target_feature(enable = "avx2,gfni")]
pub unsafe fn avx2_gfni(job: impl Job, len: usize) {
    // SAFETY: the caller vouches for the CPU and for `len`.
    unsafe { sweep::<Avx2<true>, _>(job, len) }
}

#[target_feature(enable = "avx2")]
pub unsafe fn avx2(job: impl Job, len: usize) {
    // SAFETY: the caller vouches for the CPU and for `len`.
    unsafe { sweep::<Avx2<false>, _>(job, len) }
}

#[derive(Clone, Copy)]
struct Avx2<const GFNI: bool>(__m256i);

impl<const GFNI: bool> Vector for Avx2<GFNI> {
    const WIDTH: usize = 32;

    #[inline(always)]
    unsafe fn zero() -> Self {
        // SAFETY: the trait's contract.
        unsafe { Self(_mm256_setzero_si256()) }
    }

    #[inline(always)]
    unsafe fn load(from: *const u8) -> Self {
        // SAFETY: the trait's contract.
        unsafe { Self(_mm256_loadu_si256(from.cast())) }
    }

    #[inline(always)]
    unsafe fn store(self, to: *mut u8) {
        // SAFETY: the trait's contract.
        unsafe { _mm256_storeu_si256(to.cast(), self.0) }
    }

    #[inline(always)]
    unsafe fn xor(self, other: Self) -> Self {
        // SAFETY: the trait's contract.
        unsafe { Self(_mm256_xor_si256(self.0, other.0)) }
    }

    #[inline(always)]
    unsafe fn double(self) -> Self {
        // SAFETY: the trait's contract.
        unsafe {
            if GFNI {
                return self.times(2);
            }
            let overflows = _mm256_cmpgt_epi8(_mm256_setzero_si256(), self.0);
            let carry = _mm256_and_si256(overflows, _mm256_set1_epi8(REDUCTION as i8));
            Self(_mm256_xor_si256(_mm256_add_epi8(self.0, self.0), carry))
        }
    }

    #[inline(always)]
    unsafe fn times(self, factor: u8) -> Self {
        // SAFETY: the trait's contract.
        unsafe {
            if GFNI {
                let matrix = _mm256_set1_epi64x(BIT_MATRICES[usize::from(factor)] as i64);
                return Self(_mm256_gf2p8affine_epi64_epi8::<0>(self.0, matrix));
            }
            let [low, high] = &NIBBLE_PRODUCTS[usize::from(factor)];
            let low = _mm256_broadcastsi128_si256(_mm_loadu_si128(low.as_ptr().cast()));
            let high = _mm256_broadcastsi128_si256(_mm_loadu_si128(high.as_ptr().cast()));
            let nibble = _mm256_set1_epi8(0x0f);
            Self(_mm256_xor_si256(
                _mm256_shuffle_epi8(low, _mm256_and_si256(self.0, nibble)),
                _mm256_shuffle_epi8(high, _mm256_and_si256(_mm256_srli_epi16::<4>(self.0), nibble)),
            ))
        }
    }
}

#[derive(Clone, Copy)]
struct Avx512<const GFNI: bool>(__m512i);

impl<const GFNI: bool> Vector for Avx512<GFNI> {
    const WIDTH: usize = 64;

    #[inline(always)]
    unsafe fn zero() -> Self {
        // SAFETY: the trait's contract.
        unsafe { Self(_mm512_setzero_si512()) }
    }

    #[inline(always)]
    unsafe fn load(from: *const u8) -> Self {
        // SAFETY: the trait's contract.
        unsafe { Self(_mm512_loadu_si512(from.cast())) }
    }

    #[inline(always)]
    unsafe fn store(self, to: *mut u8) {
        // SAFETY: the trait's contract.
        unsafe { _mm512_storeu_si512(to.cast(), self.0) }
    }

    #[inline(always)]
    unsafe fn xor(self, other: Self) -> Self {
        // SAFETY: the trait's contract.
        unsafe { Self(_mm512_xor_si512(self.0, other.0)) }
    }

    #[inline(always)]
    unsafe fn double(self) -> Self {
        // SAFETY: the trait's contract.
        unsafe {
            if GFNI {
                return self.times(2);
            }
            let overflows = _mm512_movepi8_mask(self.0);
            let carry = _mm512_maskz_mov_epi8(overflows, _mm512_set1_epi8(REDUCTION as i8));
            Self(_mm512_xor_si512(_mm512_add_epi8(self.0, self.0), carry))
        }
    }

    #[inline(always)]
    unsafe fn times(self, factor: u8) -> Self {
        // SAFETY: the trait's contract.
        unsafe {
            if GFNI {
                let matrix = _mm512_set1_epi64(BIT_MATRICES[usize::from(factor)] as i64);
                return Self(_mm512_gf2p8affine_epi64_epi8::<0>(self.0, matrix));
            }
            let [low, high] = &NIBBLE_PRODUCTS[usize::from(factor)];
            let low = _mm512_broadcast_i32x4(_mm_loadu_si128(low.as_ptr().cast()));
            let high = _mm512_broadcast_i32x4(_mm_loadu_si128(high.as_ptr().cast()));
            let nibble = _mm512_set1_epi8(0x0f);
            Self(_mm512_xor_si512(
                _mm512_shuffle_epi8(low, _mm512_and_si512(self.0, nibble)),
                _mm512_shuffle_epi8(high, _mm512_and_si512(_mm512_srli_epi16::<4>(self.0), nibble)),
            ))
        }
    }
}
