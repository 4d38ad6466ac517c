//! A blocking NBD client that shares no code with the product.

use std::io::{self, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use bytes::{Buf, BufMut};

use super::MIB;

/// Bytes that depend on nothing but the seed.
pub fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

pub struct Client {
    stream: UnixStream,
    pub size: u64,
    pub flags: u16,
}

impl Client {
    pub const READ: u16 = 0;
    pub const WRITE: u16 = 1;
    pub const FLUSH: u16 = 3;
    pub const TRIM: u16 = 4;
    pub const CACHE: u16 = 5;
    pub const ZERO: u16 = 6;

    pub fn connect(socket: &Path, export: &str) -> io::Result<Self> {
        let mut stream = UnixStream::connect(socket)?;
        stream.set_read_timeout(Some(Duration::from_secs(120)))?;
        stream.set_write_timeout(Some(Duration::from_secs(120)))?;
        stream.read_exact(&mut [0; 18])?;
        let mut hello = Vec::new();
        hello.put_u32(3);
        hello.put_slice(b"IHAVEOPT");
        hello.put_u32(1);
        hello.put_u32(export.len() as u32);
        hello.put_slice(export.as_bytes());
        stream.write_all(&hello)?;
        let mut answer = [0; 10];
        stream.read_exact(&mut answer)?;
        let mut answer = &answer[..];
        Ok(Self { stream, size: answer.get_u64(), flags: answer.get_u16() })
    }

    /// Sends a request without waiting for its reply.
    pub fn send(&mut self, command: u16, offset: usize, len: usize, data: &[u8]) {
        let mut header = Vec::new();
        header.put_u32(0x2560_9513);
        header.put_u32(command.into());
        header.put_u64(if command == Self::READ { len as u64 } else { 0 });
        header.put_u64(offset as u64);
        header.put_u32(len as u32);
        self.stream.write_all(&header).and_then(|()| self.stream.write_all(data)).unwrap();
    }

    /// The next reply: its data, or its error number.
    pub fn receive(&mut self) -> Result<Vec<u8>, u32> {
        let mut header = [0; 16];
        self.stream.read_exact(&mut header).unwrap();
        let mut header = &header[..];
        assert_eq!(header.get_u32(), 0x6744_6698);
        match header.get_u32() {
            0 => {
                let mut data = vec![0; header.get_u64() as usize];
                self.stream.read_exact(&mut data).unwrap();
                Ok(data)
            }
            error => Err(error),
        }
    }

    /// Whether the server hangs up with nothing more to say.
    pub fn is_closed(&mut self) -> bool {
        match self.stream.read(&mut [0]) {
            Ok(count) => count == 0,
            Err(error) => error.kind() == io::ErrorKind::ConnectionReset,
        }
    }

    /// Sends a request that carries no data, and waits for its reply.
    pub fn request(&mut self, command: u16, offset: usize, len: usize) -> Result<Vec<u8>, u32> {
        self.send(command, offset, len, &[]);
        self.receive()
    }

    pub fn try_write(&mut self, offset: usize, data: &[u8]) -> Result<(), u32> {
        for (index, piece) in data.chunks(4 * MIB).enumerate() {
            self.send(Self::WRITE, offset + index * 4 * MIB, piece.len(), piece);
            self.receive()?;
        }
        Ok(())
    }

    #[track_caller]
    pub fn write(&mut self, offset: usize, data: &[u8]) {
        self.try_write(offset, data).expect("the write succeeds");
    }

    #[track_caller]
    pub fn flush(&mut self) {
        self.request(Self::FLUSH, 0, 0).expect("the flush succeeds");
    }

    /// Checks that the export holds `expected` at `offset`.
    #[track_caller]
    pub fn expect(&mut self, offset: usize, expected: &[u8]) {
        for (index, piece) in expected.chunks(4 * MIB).enumerate() {
            let start = offset + index * 4 * MIB;
            let found = self.request(Self::READ, start, piece.len()).expect("the read succeeds");
            if found != piece {
                let wrong = found.iter().zip(piece).take_while(|(a, b)| a == b).count();
                panic!("the byte at {} is wrong", start + wrong);
            }
        }
    }
}
