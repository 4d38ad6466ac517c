//! The `nbd` crate's client, which uses the oldest form of the handshake.

use std::io::{Read, Seek, SeekFrom, Write};
use std::os::unix::net::UnixStream;

use nbd::client::{NbdClient, NbdExt, handshake};

use crate::rig::{MIB, Scratch, noise};

#[test]
fn the_nbd_crate_writes_flushes_trims_and_reads() {
    let scratch = Scratch::new();
    let server = scratch.serve(&scratch.create("--level 5 --name tank", 3));
    let mut stream = UnixStream::connect(scratch.path("nbd")).unwrap();
    let export = handshake(&mut stream, b"tank").unwrap();
    assert_eq!(server.status()["size"], export.size);
    let (mut client, data) = (NbdClient::new(stream, &export), noise(1, MIB + 3));
    client.seek(SeekFrom::Start(12_345)).unwrap();
    client.write_all(&data).unwrap();
    client.flush().unwrap();
    client.trim(2 * MIB).unwrap();
    let mut found = vec![0; data.len()];
    client.seek(SeekFrom::Start(12_345)).unwrap();
    client.read_exact(&mut found).unwrap();
    assert!(found == data);
}
