//! A client that sends exactly what it is told to.
//!
//! Its numbers come from the specification rather than from the code under test.

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::UnixStream;

use super::rig::Rig;

pub const READ: u16 = 0;
pub const WRITE: u16 = 1;
pub const DISC: u16 = 2;
pub const FLUSH: u16 = 3;
pub const TRIM: u16 = 4;
pub const CACHE: u16 = 5;
pub const ZERO: u16 = 6;
pub const STATUS: u16 = 7;

/// The option that is stripewise's own.
pub const PATIENCE: u32 = 0x5357_5054;

pub const ACK: u32 = 1;
pub const ERROR: u32 = 1 << 31;

pub fn counted(text: &[u8]) -> Vec<u8> {
    [&(text.len() as u32).to_be_bytes(), text].concat()
}

pub fn option(number: u32, data: &[u8]) -> Vec<u8> {
    [&b"IHAVEOPT"[..], &number.to_be_bytes(), &counted(data)].concat()
}

/// The data of `INFO` and `GO`.
pub fn named(name: &str, wanted: &[u16]) -> Vec<u8> {
    let numbers = [&[wanted.len() as u16], wanted].concat().into_iter().flat_map(u16::to_be_bytes);
    counted(name.as_bytes()).into_iter().chain(numbers).collect()
}

/// The data of the metadata context options.
pub fn contexts(queries: &[&str]) -> Vec<u8> {
    let mut data = [counted(b""), (queries.len() as u32).to_be_bytes().into()].concat();
    data.extend(queries.iter().flat_map(|query| counted(query.as_bytes())));
    data
}

/// A request's header. Its cookie is its offset.
pub fn request(command: u16, flags: u16, offset: u64, length: u32) -> Vec<u8> {
    let (kind, place) = ([flags, command].map(u16::to_be_bytes), [offset; 2].map(u64::to_be_bytes));
    [&[0x25, 0x60, 0x95, 0x13], kind.as_flattened(), place.as_flattened(), &length.to_be_bytes()]
        .concat()
}

pub fn write(offset: u64, data: &[u8]) -> Vec<u8> {
    [&request(WRITE, 0, offset, data.len() as u32), data].concat()
}

pub struct Raw(pub UnixStream);

impl Raw {
    pub async fn greeted(rig: &Rig, flags: u32) -> Self {
        let mut raw = Self(UnixStream::connect(rig.path()).await.unwrap());
        assert_eq!(raw.bytes(18).await, b"NBDMAGICIHAVEOPT\0\x03");
        raw.send(&flags.to_be_bytes()).await;
        raw
    }

    /// Ready for requests, with simple replies.
    pub async fn simple(rig: &Rig) -> Self {
        let mut raw = Self::greeted(rig, 3).await;
        assert_eq!(raw.verdict(7, &named("", &[])).await, ACK);
        raw
    }

    /// Ready for requests, with structured replies and block status.
    pub async fn structured(rig: &Rig) -> Self {
        let mut raw = Self::greeted(rig, 3).await;
        for (number, data) in
            [(8, vec![]), (10, contexts(&["base:allocation"])), (7, named("", &[]))]
        {
            assert_eq!(raw.verdict(number, &data).await, ACK);
        }
        raw
    }

    pub async fn send(&mut self, bytes: &[u8]) {
        self.0.write_all(bytes).await.unwrap();
    }

    pub async fn bytes(&mut self, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        self.0.read_exact(&mut bytes).await.unwrap();
        bytes
    }

    /// Sends an option, and gives the kind and data of each answer.
    pub async fn ask(&mut self, number: u32, data: &[u8]) -> Vec<(u32, Vec<u8>)> {
        self.send(&option(number, data)).await;
        let mut answers = Vec::new();
        loop {
            assert_eq!(self.0.read_u64().await.unwrap(), 0x3e889045565a9);
            assert_eq!(self.0.read_u32().await.unwrap(), number);
            let (kind, len) = (self.0.read_u32().await.unwrap(), self.0.read_u32().await.unwrap());
            answers.push((kind, self.bytes(len as usize).await));
            if kind == ACK || kind > ERROR {
                return answers;
            }
        }
    }

    /// The kind of an option's last answer. Every error must give a reason.
    pub async fn verdict(&mut self, number: u32, data: &[u8]) -> u32 {
        let (kind, reason) = self.ask(number, data).await.pop().unwrap();
        assert_eq!(kind == ACK, reason.is_empty());
        kind
    }

    /// The error and cookie of a simple reply.
    pub async fn reply(&mut self) -> (u32, u64) {
        assert_eq!(self.0.read_u32().await.unwrap(), 0x67446698);
        (self.0.read_u32().await.unwrap(), self.0.read_u64().await.unwrap())
    }

    /// Sends a request, and gives the error of its simple reply.
    pub async fn call(&mut self, request: &[u8]) -> u32 {
        self.send(request).await;
        let (error, cookie) = self.reply().await;
        assert_eq!(cookie.to_be_bytes(), request[8..16]);
        error
    }

    /// Sends a request, and gives the kind and data of the one chunk that answers it.
    pub async fn chunk(&mut self, request: &[u8]) -> (u16, Vec<u8>) {
        self.send(request).await;
        assert_eq!(self.bytes(6).await, [0x66, 0x8e, 0x33, 0xef, 0, 1]);
        let kind = self.0.read_u16().await.unwrap();
        assert_eq!(self.bytes(8).await, request[8..16]);
        let len = self.0.read_u32().await.unwrap();
        (kind, self.bytes(len as usize).await)
    }

    pub async fn read(&mut self, offset: u64, len: usize) -> Vec<u8> {
        assert_eq!(self.call(&request(READ, 0, offset, len as u32)).await, 0);
        self.bytes(len).await
    }

    /// Whether the server hangs up with nothing more to say.
    pub async fn is_closed(&mut self) -> bool {
        self.0.read_u8().await.is_err()
    }
}
