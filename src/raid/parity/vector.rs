//! What the parity loops need of a CPU's vectors, and a version that any CPU can run.

use super::field;

/// A register full of field elements.
///
/// # Safety
///
/// Every method requires that the CPU has the implementation's instructions. `load` and `store`
/// also require `WIDTH` valid bytes at the address, which may have any alignment.
pub trait Vector: Copy {
    const WIDTH: usize;
    unsafe fn zero() -> Self;
    unsafe fn load(from: *const u8) -> Self;
    unsafe fn store(self, to: *mut u8);
    unsafe fn xor(self, other: Self) -> Self;
    unsafe fn double(self) -> Self;
    unsafe fn times(self, factor: u8) -> Self;
}

/// Plain bytes, in loops that compilers turn into whatever vectors the target always has.
#[derive(Clone, Copy)]
pub struct Portable<const N: usize>([u8; N]);

impl<const N: usize> Portable<N> {
    #[inline(always)]
    fn plus(mut self, other: Self) -> Self {
        for i in 0..N {
            self.0[i] ^= other.0[i];
        }
        self
    }

    #[inline(always)]
    fn doubled(mut self) -> Self {
        for i in 0..N {
            self.0[i] = field::double(self.0[i]);
        }
        self
    }
}

impl<const N: usize> Vector for Portable<N> {
    const WIDTH: usize = N;

    #[inline(always)]
    unsafe fn zero() -> Self {
        Self([0; N])
    }

    #[inline(always)]
    unsafe fn load(from: *const u8) -> Self {
        // SAFETY: the caller vouches for `N` bytes, and a byte array needs no alignment.
        Self(unsafe { from.cast::<[u8; N]>().read() })
    }

    #[inline(always)]
    unsafe fn store(self, to: *mut u8) {
        // SAFETY: as in `load`.
        unsafe { to.cast::<[u8; N]>().write(self.0) }
    }

    #[inline(always)]
    unsafe fn xor(self, other: Self) -> Self {
        self.plus(other)
    }

    #[inline(always)]
    unsafe fn double(self) -> Self {
        self.doubled()
    }

    #[inline(always)]
    unsafe fn times(mut self, mut factor: u8) -> Self {
        let mut product = Self([0; N]);
        while factor != 0 {
            if factor & 1 == 1 {
                product = product.plus(self);
            }
            self = self.doubled();
            factor >>= 1;
        }
        product
    }
}
