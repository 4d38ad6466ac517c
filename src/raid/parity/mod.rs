//! Linux md's two parities, over the bytes at one position of each data block `D[i]`:
//!
//! ```text
//! P = D[0] + D[1] + D[2] + ...
//! Q = D[0] + 2 D[1] + 4 D[2] + ...        in GF(2^8), where + is XOR
//! ```
//!
//! Take the surviving blocks back out of P and Q, and the remainders hold the lost ones alone:
//! `P' = D[x] + D[y]` and `Q' = 2^x D[x] + 2^y D[y]`. So `D[x] = (2^y P' + Q') / (2^x + 2^y)`,
//! and `D[y] = P' + D[x]`.
//!
//! The slices of one call must be equally long, and may have any length and alignment. No call
//! allocates.

mod field;
mod jobs;
mod kernel;
#[cfg(target_arch = "aarch64")]
mod neon;
#[cfg(test)]
mod tests;
mod vector;
#[cfg(target_arch = "x86_64")]
mod x86;

pub use kernel::Kernel;

/// Overwrites `p` and `q` with the parities of `data`.
pub fn encode(data: &[&[u8]], p: Option<&mut [u8]>, q: Option<&mut [u8]>) {
    Kernel::best().encode(data, p, q);
}

/// Brings `p` and `q` up to date after data block `index` changed from `old` to `new`.
pub fn update(index: usize, old: &[u8], new: &[u8], p: Option<&mut [u8]>, q: Option<&mut [u8]>) {
    Kernel::best().update(index, old, new, p, q);
}

/// Fills one of `out` for each `None` in `data`, in order.
///
/// One lost block comes from `p` if that is given, and otherwise from `q`. Two need both.
pub fn recover(data: &[Option<&[u8]>], p: Option<&[u8]>, q: Option<&[u8]>, out: &mut [&mut [u8]]) {
    Kernel::best().recover(data, p, q, out);
}

/// The instruction set in use, such as `AVX2`.
pub fn kernel_name() -> &'static str {
    Kernel::best().name()
}
