//! The second stage: the parts of this machine that an array's bytes pass through.

use std::hint::black_box;
use std::io::{self, Read, Write};
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use serde::Serialize;

use crate::base::buffer::Buffer;
use crate::base::{BLOCK, MIB};
use crate::raid::parity;

const UNIT: usize = 64 << 10;
const DATA_UNITS: usize = 4;
/// More than a CPU's caches hold.
const MEMORY: usize = 192 << 20;

/// Bytes of data a second, on one core.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Machine {
    pub kernel: &'static str,
    pub xor: f64,
    pub pq: f64,
    pub checksum: f64,
    pub socket: f64,
}

impl Machine {
    /// Blocks the thread for about `duration`.
    pub fn measure(duration: Duration) -> io::Result<Self> {
        let duration = duration / 4;
        let mut memory = Buffer::new(MEMORY);
        memory.fill(0x5a);
        let mut rate = |work: fn(&[u8], &mut [u8])| {
            let (started, mut bytes) = (Instant::now(), 0);
            while bytes == 0 || started.elapsed() < duration {
                for stripe in memory.chunks_exact_mut((DATA_UNITS + 2) * UNIT) {
                    let (data, parities) = stripe.split_at_mut(DATA_UNITS * UNIT);
                    work(data, black_box(parities));
                    bytes += data.len();
                }
            }
            bytes as f64 / started.elapsed().as_secs_f64()
        };
        Ok(Self {
            kernel: parity::kernel_name(),
            xor: rate(|data, out| parity::encode(&units(data), Some(&mut out[..UNIT]), None)),
            pq: rate(|data, out| {
                let (p, q) = out.split_at_mut(UNIT);
                parity::encode(&units(data), Some(p), Some(q));
            }),
            checksum: rate(|data, _| {
                black_box(data.chunks(BLOCK).fold(0, |all, block| all ^ crc32fast::hash(block)));
            }),
            socket: socket_rate(duration)?,
        })
    }
}

fn units(data: &[u8]) -> [&[u8]; DATA_UNITS] {
    std::array::from_fn(|index| &data[index * UNIT..][..UNIT])
}

/// What one thread can send to another over a Unix socket.
fn socket_rate(duration: Duration) -> io::Result<f64> {
    let (mut sender, mut receiver) = UnixStream::pair()?;
    let _ = rustix::net::sockopt::set_socket_send_buffer_size(&sender, 4 * MIB as usize);
    let sink = std::thread::spawn(move || {
        let mut message = Buffer::new(MIB as usize);
        while receiver.read_exact(&mut message).is_ok() {}
    });
    let message = Buffer::zeroed(MIB as usize);
    let (started, mut bytes) = (Instant::now(), 0);
    while bytes == 0 || started.elapsed() < duration {
        sender.write_all(&message)?;
        bytes += message.len();
    }
    drop(sender);
    sink.join().map_err(|_| io::Error::other("the socket's reader failed"))?;
    Ok(bytes as f64 / started.elapsed().as_secs_f64())
}
