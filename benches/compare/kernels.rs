//! The parity kernels against ISA-L, on the same memory and by CPU time.

use std::hint::black_box;

use anyhow::{Result, ensure};
use stripewise::base::buffer::Buffer;
use stripewise::base::units::format_size;
use stripewise::raid::parity;

use crate::Settings;
use crate::figures::{Spread, Table, at_least, heading};
use crate::isal::{Isal, Shape};
use crate::process::clock_seconds;

/// Far more than any CPU cache.
const MEMORY: usize = 1 << 30;
/// Runs last milliseconds, so each round has several.
const RUNS_A_ROUND: u32 = 3;

pub fn run(settings: &Settings) -> Result<()> {
    let isal = Isal::load()?;
    let mut memory = Buffer::new(MEMORY);
    fastrand::fill(&mut memory);
    let mut table = Table::new(["Kernel", "Block", "Data", "Ours", "ISA-L", "Ratio", "Target"]);
    for (sources, parities) in [(4, 1), (8, 1), (4, 2), (8, 2)] {
        for (block, cached) in [(4096, true), (65536, true), (4096, false), (65536, false)] {
            let shape = Shape { sources, parities, block };
            let stripe = &mut memory[..shape.stripe()];
            encode(shape, stripe);
            let expected = stripe.to_vec();
            stripe[sources * block..].fill(0);
            isal.encode(shape, stripe);
            ensure!(*stripe == expected, "ISA-L computes another parity");

            let memory = &mut memory[..if cached { shape.stripe() } else { MEMORY }];
            let (mut ours, mut theirs) = (Spread::default(), Spread::default());
            for _ in 0..settings.rounds * RUNS_A_ROUND {
                ours.push(rate(shape, memory, encode));
                theirs.push(rate(shape, memory, |shape, stripe| isal.encode(shape, stripe)));
            }
            let ratio = ours.median() / theirs.median();
            table.row([
                format!("{} of {sources}", if parities == 1 { "XOR" } else { "P+Q" }),
                format_size(block as u64),
                if cached { "in CPU cache" } else { "in memory" }.into(),
                ours.to_string(),
                theirs.to_string(),
                format!("{ratio:.2}x"),
                at_least(ratio, 0.9),
            ]);
        }
    }
    let kernel = parity::kernel_name();
    heading("Parity kernels", &format!("GiB of data a second of CPU time, using {kernel}."));
    table.print();
    Ok(())
}

/// The same work as [`Isal::encode`].
fn encode(shape: Shape, stripe: &mut [u8]) {
    let (data, parities) = stripe.split_at_mut(shape.sources * shape.block);
    let mut sources: [&[u8]; 16] = [&[]; 16];
    for (source, block) in sources.iter_mut().zip(data.chunks_exact(shape.block)) {
        *source = block;
    }
    let mut parities = parities.chunks_exact_mut(shape.block);
    parity::encode(&sources[..shape.sources], parities.next(), parities.next());
}

/// GiB of data encoded in a second of this thread's time, going round the stripes of `memory`.
fn rate(shape: Shape, memory: &mut [u8], encode: impl Fn(Shape, &mut [u8])) -> f64 {
    let passes = MEMORY / memory.len();
    let started = clock_seconds(libc::CLOCK_THREAD_CPUTIME_ID);
    for _ in 0..passes {
        for stripe in memory.chunks_exact_mut(shape.stripe()) {
            encode(shape, black_box(stripe));
        }
    }
    let seconds = clock_seconds(libc::CLOCK_THREAD_CPUTIME_ID) - started;
    let bytes = passes * (memory.len() / shape.stripe()) * shape.sources * shape.block;
    bytes as f64 / f64::from(1 << 30) / seconds
}
