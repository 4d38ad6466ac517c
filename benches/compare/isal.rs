//! Intel's ISA-L, loaded at run time so that building the project never needs it.

use std::ffi::{CStr, c_int, c_void};

use anyhow::{Result, ensure};

/// `xor_gen` and `pq_gen`: a count of blocks, their length, and the sources followed by the parities.
type Generator = unsafe extern "C" fn(c_int, c_int, *mut *mut u8) -> c_int;

pub struct Isal {
    xor: Generator,
    pq: Generator,
}

#[derive(Clone, Copy)]
pub struct Shape {
    pub sources: usize,
    pub parities: usize,
    pub block: usize,
}

impl Shape {
    pub fn stripe(self) -> usize {
        (self.sources + self.parities) * self.block
    }
}

impl Isal {
    pub fn load() -> Result<Self> {
        // SAFETY: the library's initialisers have no effect on this program.
        let library = unsafe { libc::dlopen(c"libisal.so.2".as_ptr(), libc::RTLD_NOW) };
        ensure!(!library.is_null(), "ISA-L is missing\n  help: install libisal-dev");
        let find = |name: &CStr| {
            // SAFETY: the handle is open, and is never closed.
            let symbol = unsafe { libc::dlsym(library, name.as_ptr()) };
            ensure!(!symbol.is_null(), "ISA-L has no {name:?}");
            // SAFETY: ISA-L's raid.h declares both functions with this signature.
            Ok(unsafe { std::mem::transmute::<*mut c_void, Generator>(symbol) })
        };
        Ok(Self { xor: find(c"xor_gen")?, pq: find(c"pq_gen")? })
    }

    /// Fills in the parities at the end of `stripe`, which is aligned to a block.
    pub fn encode(&self, shape: Shape, stripe: &mut [u8]) {
        let mut blocks = [std::ptr::null_mut(); 16];
        for (pointer, block) in blocks.iter_mut().zip(stripe.chunks_exact_mut(shape.block)) {
            *pointer = block.as_mut_ptr();
        }
        let count = shape.sources + shape.parities;
        assert!(count <= blocks.len() && stripe.len() == shape.stripe());
        let generate = if shape.parities == 1 { self.xor } else { self.pq };
        // SAFETY: there are `count` distinct, aligned blocks of that length.
        let status = unsafe { generate(count as c_int, shape.block as c_int, blocks.as_mut_ptr()) };
        assert_eq!(status, 0);
    }
}
