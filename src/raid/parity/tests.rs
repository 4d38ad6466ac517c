//! Holds every kernel that this CPU runs to arithmetic that shares no code with it.

use super::Kernel;

const LENGTHS: [usize; 12] = [0, 1, 15, 16, 33, 63, 64, 255, 256, 321, 4096, 4096 + 383];

fn reference(data: &[&[u8]]) -> (Vec<u8>, Vec<u8>) {
    let (mut p, mut q) = (vec![0; data[0].len()], vec![0; data[0].len()]);
    for (index, block) in data.iter().enumerate() {
        for (at, &byte) in block.iter().enumerate() {
            let mut weighted = u16::from(byte);
            for _ in 0..index {
                weighted <<= 1;
                weighted ^= (weighted >> 8) * 0x11d;
            }
            p[at] ^= byte;
            q[at] ^= weighted as u8;
        }
    }
    (p, q)
}

fn noise(len: usize, seed: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed as u64).fill(&mut bytes);
    bytes
}

/// Cuts blocks from `pool` at an odd stride, so that their alignments all differ.
fn blocks(pool: &[u8], count: usize, len: usize) -> Vec<&[u8]> {
    (0..count).map(|index| &pool[index * (len | 1)..][..len]).collect()
}

#[test]
fn every_kernel_encodes_as_the_reference_does_and_writes_nothing_else() {
    let pool = noise(64 * 5000, 1);
    for (count, len) in [1, 2, 3, 4, 9, 64].into_iter().flat_map(|n| LENGTHS.map(|len| (n, len))) {
        let data = blocks(&pool, count, len);
        let (p, q) = reference(&data);
        for kernel in Kernel::available() {
            for (want_p, want_q) in [(true, true), (true, false), (false, true)] {
                let mut out = vec![0xa5; 2 * len + 8 + count];
                let mut expected = out.clone();
                let (front, back) = out[count..].split_at_mut(len + 3);
                let (front, back) = (&mut front[..len], &mut back[..len]);
                kernel.encode(&data, want_p.then_some(front), want_q.then_some(back));
                if want_p {
                    expected[count..][..len].copy_from_slice(&p);
                }
                if want_q {
                    expected[count + len + 3..][..len].copy_from_slice(&q);
                }
                assert!(out == expected, "{kernel:?}: {count} blocks of {len}");
            }
        }
    }
}

#[test]
fn an_update_gives_the_parity_of_the_new_stripe() {
    let pool = noise(64 * 5000, 2);
    for (index, len) in (0..64).zip(LENGTHS.into_iter().cycle()) {
        let mut data = blocks(&pool, 64, len);
        let (old, new, before) = (data[index], noise(len, index), reference(&data));
        data[index] = &new;
        let after = reference(&data);
        for kernel in Kernel::available() {
            let (mut p, mut q) = before.clone();
            kernel.update(index, old, &new, Some(&mut p), Some(&mut q));
            assert!((&p, &q) == (&after.0, &after.1), "{kernel:?}: block {index}");
            kernel.update(index, &new, old, Some(&mut p), None);
            kernel.update(index, &new, old, None, Some(&mut q));
            assert!((p, q) == before, "{kernel:?}: block {index}, one parity at a time");
        }
    }
}

#[test]
fn any_one_or_two_lost_blocks_are_recovered() {
    let pool = noise(64 * 5000, 3);
    let shapes = LENGTHS.map(|len| (5, len)).into_iter().chain([(1, 321), (2, 321), (64, 321)]);
    for (count, len) in shapes {
        let data = blocks(&pool, count, len);
        let (p, q) = reference(&data);
        let (mut first, mut second) = (noise(len, 4), noise(len, 5));
        for (kernel, x) in Kernel::available().iter().flat_map(|k| (0..count).map(move |x| (k, x)))
        {
            let mut left: Vec<_> = data.iter().copied().map(Some).collect();
            left[x] = None;
            // With both at hand, a wrong Q shows that P was the one used.
            for (p, q) in [(Some(&*p), None), (None, Some(&*q)), (Some(&*p), Some(&*p))] {
                first.fill(0);
                kernel.recover(&left, p, q, &mut [&mut first]);
                assert!(first == data[x], "{kernel:?}: {x} of {count}, {len} bytes");
            }
            for y in x + 1..count {
                left[y] = None;
                kernel.recover(&left, Some(&p), Some(&q), &mut [&mut first, &mut second]);
                assert!(first == data[x] && second == data[y], "{kernel:?}: {x} and {y}");
                left[y] = Some(data[y]);
            }
        }
    }
}

#[test]
#[should_panic(expected = "one length")]
fn unequal_blocks_never_reach_the_unchecked_loops() {
    super::encode(&[&[0; 8], &[0; 64]], Some(&mut [0; 64]), None);
}
