//! The client, mostly as the member that is built on it.

use std::io::ErrorKind;
use std::time::Duration;

use bytes::Bytes;
use stripewise::base::{GIB, MIB};
use stripewise::member::Member;
use stripewise::member::remote::RemoteMember;
use stripewise::nbd::{Address, Client, DeviceError, Uri};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::UnixListener;
use tokio::time::{self, timeout};

use super::rig::{Rig, SIZE, run, until};
use crate::rig::noise;

async fn member(rig: &Rig) -> RemoteMember {
    RemoteMember::connect(&rig.uri().to_string(), false).await.unwrap()
}

fn block(seed: u64) -> Vec<Bytes> {
    vec![noise(seed, 4096).into()]
}

async fn expect_gone(member: &RemoteMember) {
    assert_eq!(member.read(0, 4096).await.unwrap_err().kind(), ErrorKind::NotConnected);
    assert_eq!(member.flush().await.unwrap_err().kind(), ErrorKind::NotConnected);
    assert_eq!(member.verify().unwrap_err().kind(), ErrorKind::NotConnected);
}

#[test]
fn long_operations_are_split_to_the_servers_limits() {
    run(async {
        let rig = Rig::new();
        let member = member(&rig).await;
        let data = Bytes::from(noise(1, 33 << 20));
        member.write(MIB, vec![data.slice(..5), Bytes::new(), data.slice(5..)]).await.unwrap();
        assert!(member.read(MIB, data.len()).await.unwrap() == data);
        member.discard(GIB, 5 * GIB).await.unwrap();
        assert_eq!(rig.ram.log.borrow()[..2], ["write 1048576+33554432", "write 34603008+1048576"]);
        assert_eq!(rig.ram.seen(), 2 + 2 + 5);
    });
}

#[test]
fn operations_run_side_by_side_even_if_dropped_with_their_member() {
    run(async {
        let rig = Rig::new();
        let member = member(&rig).await;
        rig.ram.hold_below(SIZE);
        for index in 0..100 {
            drop(member.write(index * 4096, block(index)));
        }
        drop(member);
        until(|| rig.ram.active.get() == 100).await;
        rig.ram.release();
        rig.expect_idle().await;
        assert_eq!(rig.ram.blocks.borrow().len(), 100);
    });
}

#[test]
fn errors_keep_the_kind_that_an_array_acts_on() {
    run(async {
        let rig = Rig::new();
        let member = member(&rig).await;
        assert_eq!(member.read(SIZE, 4096).await.unwrap_err().kind(), ErrorKind::UnexpectedEof);
        rig.ram.failure.set(Some(DeviceError::NoSpace));
        assert_eq!(member.write(0, block(1)).await.unwrap_err().kind(), ErrorKind::StorageFull);
        rig.ram.failure.set(Some(DeviceError::Io));
        assert_eq!(member.read(0, 4096).await.unwrap_err().raw_os_error(), Some(5));
        rig.ram.failure.set(None);
        member.read(0, 4096).await.unwrap();
    });
}

#[test]
fn a_read_only_export_opens_only_for_reading() {
    run(async {
        let rig = Rig::new();
        rig.export.borrow_mut().read_only = true;
        let uri = rig.uri().to_string();
        let error = RemoteMember::connect(&uri, false).await.err().unwrap();
        assert!(error.to_string().contains("is read-only"));
        let member = RemoteMember::connect(&uri, true).await.unwrap();
        member.read(0, 4096).await.unwrap();
        assert!(member.write(0, block(1)).await.is_err());
    });
}

#[test]
fn a_flushed_member_reconnects_and_repeats_its_reads() {
    run(async {
        let rig = Rig::new();
        let member = member(&rig).await;
        for round in 0..4 {
            member.write(0, block(round)).await.unwrap();
            member.flush().await.unwrap();
            rig.cut_connections().await;
            assert_eq!(member.read(0, 4096).await.unwrap(), block(round)[0]);
        }
        rig.ram.hold_below(1);
        let read = member.read(0, 4096);
        until(|| rig.ram.active.get() == 1).await;
        rig.cut_connections().await;
        rig.ram.release();
        assert_eq!(read.await.unwrap(), block(3)[0]);
    });
}

#[test]
fn a_member_that_may_have_lost_or_delayed_a_change_stays_lost() {
    run(async {
        for case in ["unflushed", "flush overtook", "flush failed", "write out", "trim out"] {
            let rig = Rig::new();
            let member = member(&rig).await;
            match case {
                "unflushed" => member.write(0, block(1)).await.unwrap(),
                "flush overtook" => {
                    let (write, flush) = (member.write(0, block(1)), member.flush());
                    write.await.and(flush.await).unwrap();
                }
                "flush failed" => {
                    member.write(0, block(1)).await.unwrap();
                    rig.ram.failure.set(Some(DeviceError::Io));
                    member.flush().await.unwrap_err();
                    rig.ram.failure.set(None);
                }
                _ => {
                    rig.ram.hold_below(1);
                    let zeros = vec![vec![0; 4096].into()];
                    drop(if case == "trim out" {
                        member.discard(0, 4096)
                    } else {
                        member.write(0, zeros)
                    });
                    until(|| rig.ram.active.get() == 1).await;
                }
            }
            rig.cut_connections().await;
            rig.ram.release();
            expect_gone(&member).await;
        }
    });
}

#[test]
fn a_server_that_returns_with_another_disk_is_not_trusted() {
    run(async {
        for case in ["blank", "older copy", "used meanwhile", "another array", "smaller"] {
            let rig = Rig::new();
            let member = member(&rig).await;
            member.write(0, block(1)).await.unwrap();
            let older = rig.ram.blocks.borrow().clone();
            member.write(4096, block(2)).await.unwrap();
            member.flush().await.unwrap();
            match case {
                "blank" => rig.ram.blocks.borrow_mut().clear(),
                "older copy" => *rig.ram.blocks.borrow_mut() = older,
                "used meanwhile" => {
                    let other = self::member(&rig).await;
                    other.write(0, block(3)).await.unwrap();
                }
                "another array" => {
                    rig.export.borrow_mut().description = format!("array {}", uuid::Uuid::max())
                }
                _ => rig.export.borrow_mut().size -= 4096,
            }
            rig.cut_connections().await;
            expect_gone(&member).await;
        }
    });
}

#[test]
fn a_header_that_was_only_read_shows_that_the_disk_was_used_meanwhile() {
    run(async {
        let rig = Rig::new();
        member(&rig).await.write(0, block(1)).await.unwrap();
        let member = member(&rig).await;
        member.read(0, 4096).await.unwrap();
        member.write(4096, block(2)).await.unwrap();
        member.flush().await.unwrap();
        self::member(&rig).await.write(0, block(3)).await.unwrap();
        rig.cut_connections().await;
        expect_gone(&member).await;
    });
}

#[test]
fn a_server_that_hangs_up_on_every_request_is_given_up() {
    run(async {
        let rig = Rig::new();
        rig.ram.failure.set(Some(DeviceError::Stopped));
        expect_gone(&member(&rig).await).await;
    });
}

#[test]
fn a_silent_server_is_waited_for_even_after_its_member_is_dropped() {
    // Not `run`, whose own deadline the jump of the clock would pass.
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    tokio::task::LocalSet::new().block_on(&runtime, async {
        let rig = Rig::new();
        let member = member(&rig).await;
        rig.ram.hold_below(1);
        let mut write = member.write(0, block(1));
        let limit = Duration::from_secs(120);
        timeout(limit, until(|| rig.ram.active.get() == 1)).await.unwrap();
        drop(member);
        time::pause();
        assert!(timeout(Duration::from_secs(3600), &mut write).await.is_err());
        time::resume();
        rig.ram.release();
        timeout(limit, write).await.unwrap().unwrap();
        assert_eq!(rig.ram.blocks.borrow()[&0], block(1)[0]);
    });
}

#[test]
fn a_server_that_never_greets_is_given_up() {
    run(async {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("mute");
        let _listener = UnixListener::bind(&path).unwrap();
        let uri = Uri::plain(Address::Unix(path), "");
        let outcome = Client::connect_within(&uri, Duration::from_millis(100)).await;
        assert_eq!(outcome.err().unwrap().kind(), ErrorKind::TimedOut);
    });
}

#[test]
fn a_server_with_fua_alone_gets_it_on_changes_and_a_goodbye_once_it_shuts_down() {
    run(async {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("closing");
        let listener = UnixListener::bind(&path).unwrap();
        let serve = async {
            let mut stream = listener.accept().await.unwrap().0;
            stream.write_all(b"NBDMAGICIHAVEOPT\0\x03").await.unwrap();
            let mut option = [0; 20];
            stream.read_exact(&mut option).await.unwrap();
            stream.read_exact(&mut vec![0; option[19].into()]).await.unwrap();
            // Its flags offer FUA and trims.
            let export = [&[0, 0][..], &SIZE.to_be_bytes(), &[0, 1 | 8 | 32]].concat();
            for (kind, body) in [(3u32, &export[..]), (1, &[])] {
                let head = [7, kind, body.len() as u32].map(u32::to_be_bytes).concat();
                let magic = 0x0003_e889_0455_65a9_u64.to_be_bytes();
                stream.write_all(&[&magic[..], &head, body].concat()).await.unwrap();
            }
            let mut requests = [[0; 28]; 3];
            for request in &mut requests[..2] {
                stream.read_exact(request).await.unwrap();
            }
            for (request, error) in requests[..2].iter().zip([108u32, 0]) {
                let head = [0x6744_6698, error].map(u32::to_be_bytes).concat();
                stream.write_all(&[&head[..], &request[8..16]].concat()).await.unwrap();
            }
            stream.read_exact(&mut requests[2]).await.unwrap();
            requests.map(|request| (request[5], request[7]))
        };
        let trim_twice = async {
            let client = Client::connect(&Uri::plain(Address::Unix(path), "")).await.unwrap();
            tokio::join!(client.trim(0, 4096), client.trim(4096, 4096))
        };
        let (flags_and_commands, (refused, served)) = tokio::join!(serve, trim_twice);
        assert_eq!(flags_and_commands, [(1, 4), (1, 4), (0, 2)]);
        assert!(refused.is_err() && served.is_ok());
    });
}
