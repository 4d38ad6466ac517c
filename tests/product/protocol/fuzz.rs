//! Seeded damage to valid conversations: no panic, no hang, no leak.

use std::cell::Cell;
use std::time::Duration;

use fastrand::Rng;
use stripewise::nbd::{Address, Client, Uri};
use tokio::io::{self, AsyncReadExt, AsyncWriteExt};
use tokio::net::{UnixListener, UnixStream};

use super::raw::*;
use super::rig::{Rig, SIZE, run};

fn damage(rng: &mut Rng, bytes: &mut Vec<u8>) {
    for _ in 0..rng.usize(1..4) {
        let at = rng.usize(..bytes.len());
        match rng.u8(..8) {
            0 => bytes.truncate(at + 1),
            1 => bytes.insert(at, rng.u8(..)),
            2 => bytes[at..].iter_mut().take(4).for_each(|byte| *byte = 0xff),
            3 => bytes[at] = 0,
            _ => bytes[at] ^= 1 << rng.u8(..8),
        }
    }
}

#[test]
fn the_server_survives_damaged_clients() {
    run(async {
        let rig = Rig::new();
        let mut bystander = Raw::simple(&rig).await;
        for seed in 0..3000 {
            let mut rng = Rng::with_seed(seed);
            let mut options = vec![0, 0, 0, 3];
            options.extend([option(3, &[]), option(8, &[])].concat());
            options.extend(option(10, &contexts(&["base:allocation"])));
            options.extend(option(7, &named("disk", &[1, 3])));
            let mut requests = write(rng.u64(..SIZE), b"payload");
            for _ in 0..6 {
                let command = rng.choice([READ, FLUSH, TRIM, CACHE, ZERO, STATUS]).unwrap();
                let offset = rng.choice([0, SIZE - 9, u64::MAX - 9]).unwrap();
                requests.extend(request(command, rng.u16(..2), offset, rng.u32(..20)));
            }
            damage(&mut rng, if seed % 2 == 0 { &mut options } else { &mut requests });
            let mut stream = UnixStream::connect(rig.path()).await.unwrap();
            stream.write_all(&[options, requests, request(DISC, 0, 0, 0)].concat()).await.unwrap();
            // The server drops all that a client sent if it sees the hang-up first.
            for _ in 0..rng.usize(..20) {
                tokio::task::yield_now().await;
            }
            let _ = stream.shutdown().await;
            let _ = io::copy(&mut stream.take(1 << 20), &mut io::sink()).await;
        }
        assert_eq!(bystander.call(&request(FLUSH, 0, 0, 0)).await, 0);
        drop(bystander);
        rig.expect_idle().await;
        assert!(rig.ram.seen() > 1000 && rig.errors.borrow().len() > 300, "the damage went deep");
    });
}

fn answer(kind: u32, data: &[u8]) -> Vec<u8> {
    [&0x3e889045565a9u64.to_be_bytes()[..], &[0, 0, 0, 7], &kind.to_be_bytes(), &counted(data)]
        .concat()
}

/// Plays a server that answers one read, for as long as the client follows.
async fn play(listener: &UnixListener, handshake: &[u8], reply: &[u8]) -> io::Result<()> {
    let mut stream = listener.accept().await?.0;
    stream.write_all(handshake).await?;
    // Whatever damage did to the lengths, the client now has all that it will get.
    let patience = Duration::from_millis(5);
    tokio::time::timeout(patience, stream.read_exact(&mut [0; 4 + 28 + 28])).await??;
    stream.write_all(reply).await
}

#[test]
fn the_client_survives_damaged_servers() {
    // The client has a task of its own, whose panic would pass for a lost connection.
    thread_local!(static PANICKED: Cell<bool> = const { Cell::new(false) });
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        PANICKED.set(true);
        report(panic);
    }));
    run(async {
        let folder = tempfile::tempdir().unwrap();
        let limit = Duration::from_millis(200);
        let (mut read, mut failed) = (0, 0);
        for seed in 0..1000 {
            let mut handshake = b"NBDMAGICIHAVEOPT\0\x03".to_vec();
            handshake.extend(answer(3, &[0, 0, 0, 0, 0, 0, 0, 1, 0, 0, 0, 0x2d]));
            handshake.extend(answer(3, &[0, 3, 0, 0, 0, 1, 0, 0, 0x10, 0, 2, 0, 0, 0]));
            handshake.extend(answer(ACK, &[]));
            let mut reply = [&[0x67, 0x44, 0x66, 0x98][..], &[0; 12], &[7; 16]].concat();
            let victim = if seed % 2 == 0 { &mut handshake } else { &mut reply };
            damage(&mut Rng::with_seed(seed), victim);
            let path = folder.path().join(seed.to_string());
            let listener = UnixListener::bind(&path).unwrap();
            let uri = Uri::plain(Address::Unix(path), "");
            let client = async { Client::connect_within(&uri, limit).await?.read(0, 16).await };
            let server = async move { play(&listener, &handshake, &reply).await };
            match tokio::join!(client, server).0 {
                Ok(data) => read += usize::from(data.len() == 16),
                Err(_) => failed += 1,
            }
        }
        assert!(read + failed == 1000 && read > 0 && failed > 0, "{read} read, {failed} failed");
    });
    assert!(!PANICKED.get());
}
