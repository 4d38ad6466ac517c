//! Every way of doing I/O is held to the same promises.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::rc::Rc;

use bytes::Bytes;
use futures_util::future::try_join_all;
use tempfile::TempDir;

use super::request::{Request, Work};
use super::*;
use crate::base::{BLOCK, BLOCK64, MIB};
use crate::member::{create_sparse, open, open_all, open_each};

const SIZE: u64 = 16 * MIB;

fn scratch() -> (TempDir, String) {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("disk").to_str().unwrap().to_owned();
    assert!(create_sparse(&path, SIZE).unwrap());
    (folder, path)
}

fn using(io: Io) -> OpenOptions {
    OpenOptions { io, ..OpenOptions::default() }
}

fn on_each_backend(test: impl AsyncFn(Rc<dyn Member>, &str)) {
    for io in [Io::Auto, Io::Threads, Io::Buffered] {
        let (_folder, path) = scratch();
        runtime().unwrap().block_on(async {
            test(open(&path, &using(io)).await.unwrap(), &path).await;
        });
    }
}

fn noise(len: usize) -> Bytes {
    let mut buffer = Buffer::new(len);
    fastrand::Rng::with_seed(len as u64).fill(&mut buffer);
    buffer.freeze()
}

async fn refusal(path: &str, options: &OpenOptions) -> String {
    open(path, options).await.err().expect("it is refused").to_string()
}

#[test]
fn durable_writes_are_offered_on_the_direct_ring_alone_and_notice_a_deleted_file() {
    on_each_backend(async |member, path| {
        let parts = [noise(BLOCK), noise(2 * BLOCK)];
        let write = member.write_durably(BLOCK64, &parts);
        assert_eq!(write.is_some(), member.info().backend == "io_uring, O_DIRECT");
        if let Some(write) = write {
            write.await.unwrap();
            assert!(member.read(BLOCK64, 3 * BLOCK).await.unwrap() == parts.concat());
            let write = member.write_durably(BLOCK64, &parts).unwrap();
            fs::remove_file(path).unwrap();
            assert_eq!(write.await.unwrap_err().kind(), ErrorKind::NotConnected);
        }
    });
}

#[test]
fn parts_of_any_number_length_and_alignment_are_written_in_order() {
    on_each_backend(async |member, path| {
        let data = noise(3000 * BLOCK + 1);
        let blocks: Vec<_> = (0..3000).map(|i| data.slice(i * BLOCK..(i + 1) * BLOCK)).collect();
        let cuts = [1..101, 0..0, 0..BLOCK, 7..BLOCK - 93, BLOCK..3 * BLOCK, 1..BLOCK + 1];
        let ragged = cuts.map(|range| data.slice(range)).to_vec();
        for parts in [blocks.iter().rev().cloned().collect(), blocks, ragged, vec![]] {
            let expected = parts.concat();
            member.write(BLOCK64, parts).await.unwrap();
            member.flush().await.unwrap();
            assert!(member.read(BLOCK64, expected.len()).await.unwrap() == expected);
            assert!(fs::read(path).unwrap()[BLOCK..][..expected.len()] == expected);
        }
    });
}

#[test]
fn more_requests_than_the_queues_hold_all_complete() {
    on_each_backend(async |member, path| {
        let data = noise(1000 * BLOCK);
        let block = |i: usize| data.slice(i * BLOCK..(i + 1) * BLOCK);
        let writes = (0..1000).map(|i| member.write(i as u64 * BLOCK64, vec![block(i)]));
        try_join_all(writes).await.unwrap();
        // Together these overflow the completion queue as well.
        let mut reads = Vec::new();
        let readers = (0..12).map(|_| async { open(path, &OpenOptions::inspect()).await });
        for reader in try_join_all(readers).await.unwrap().iter().chain([&member]) {
            reads.extend((0..200).map(|i| (i, reader.read(i as u64 * BLOCK64, BLOCK))));
        }
        for (i, read) in reads {
            assert!(read.await.unwrap() == block(i));
        }
        assert!(member.read(0, data.len()).await.unwrap() == data);
    });
}

#[test]
fn a_write_lands_though_its_future_its_member_and_its_runtime_are_dropped() {
    let (_folder, path) = scratch();
    runtime().unwrap().block_on(async {
        let member = open(&path, &using(Io::Auto)).await.unwrap();
        // The thread pool starts at once, but gives up what it has queued at shutdown.
        let wait = !member.info().backend.contains("io_uring");
        for i in 0..300 {
            drop(member.read(MIB * 8, 4 * BLOCK));
            let write = member.write(i * BLOCK64, vec![noise(BLOCK)]);
            if wait {
                write.await.unwrap();
            }
        }
    });
    assert!(fs::read(&path).unwrap()[..300 * BLOCK] == noise(BLOCK).repeat(300));
}

#[test]
fn short_transfers_carry_on_where_they_stopped() {
    let (_folder, path) = scratch();
    let disk = Arc::new(Disk::open(&path, &using(Io::Auto)).unwrap());
    let parts = vec![Bytes::from("abc"), Bytes::from("defg")];
    let (mut write, _) = Request::new(disk.clone(), 10, Work::write(parts, false, false));
    assert!(write.advance(Ok(4)).is_none());
    assert!(write.advance(Err(ErrorKind::Interrupted.into())).is_none());
    assert!(matches!(&write.work, Work::Write { parts, .. } if parts.iter().eq(["efg"])));
    assert_eq!(write.offset, 14);
    assert!(matches!(write.advance(Ok(3)), Some(Ok(()))));

    let (mut read, _) = Request::new(disk, 0, Work::Read { buffer: Buffer::new(9), filled: 0 });
    assert!(read.advance(Ok(8)).is_none());
    assert_eq!(read.advance(Ok(0)).unwrap().unwrap_err().kind(), ErrorKind::UnexpectedEof);
}

#[test]
fn a_write_or_flush_that_ran_out_of_space_says_so() {
    let (_folder, path) = scratch();
    let disk = Arc::new(Disk::open(&path, &using(Io::Auto)).unwrap());
    let write = Work::write(vec![noise(BLOCK)], true, false);
    for work in [write, Work::Flush] {
        let (request, mut reply) = Request::new(disk.clone(), 0, work);
        request.finish(Err(io::Error::from_raw_os_error(libc::ENOSPC)));
        assert_eq!(reply.try_recv().unwrap().unwrap_err().kind(), ErrorKind::StorageFull);
    }
}

#[test]
fn a_truncated_file_is_never_stretched_and_stays_failed() {
    on_each_backend(async |member, path| {
        let file = File::options().write(true).open(path).unwrap();
        file.set_len(MIB + 100).unwrap();
        let write = member.write(SIZE - BLOCK64, vec![noise(BLOCK)]).await;
        assert_eq!(write.unwrap_err().kind(), ErrorKind::UnexpectedEof);
        assert_eq!(file.metadata().unwrap().len(), MIB + 100);
        assert_eq!(member.read(MIB, BLOCK).await.unwrap_err().kind(), ErrorKind::UnexpectedEof);
        file.set_len(SIZE).unwrap();
        assert_eq!(member.flush().await.unwrap_err().kind(), ErrorKind::UnexpectedEof);
    });
}

#[test]
fn a_deleted_file_fails_its_next_flush() {
    on_each_backend(async |member, path| {
        member.verify().unwrap();
        fs::remove_file(path).unwrap();
        assert_eq!(member.flush().await.unwrap_err().kind(), ErrorKind::NotConnected);
    });
}

#[test]
fn nothing_is_written_beyond_the_end_or_through_a_read_only_member() {
    on_each_backend(async |member, path| {
        for offset in [SIZE, u64::MAX - BLOCK64 + 1] {
            let write = member.write(offset, vec![noise(BLOCK)]).await;
            assert_eq!(write.unwrap_err().kind(), ErrorKind::UnexpectedEof);
        }
        let reader = open(path, &OpenOptions::inspect()).await.unwrap();
        assert!(reader.write(0, vec![noise(BLOCK)]).await.is_err());
        assert!(reader.discard(0, BLOCK64).await.is_err());
        assert!(fs::read(path).unwrap() == vec![0; SIZE as usize]);
    });
}

#[test]
fn a_discard_gives_space_back_and_spares_its_neighbours() {
    on_each_backend(async |member, path| {
        let data = noise(4 * MIB as usize);
        member.write(0, vec![data.clone()]).await.unwrap();
        member.flush().await.unwrap();
        let before = fs::metadata(path).unwrap().blocks();
        member.discard(BLOCK64, 4 * MIB - 2 * BLOCK64).await.unwrap();
        assert!(fs::metadata(path).unwrap().blocks() < before);
        assert!(member.read(0, BLOCK).await.unwrap() == data[..BLOCK]);
        let last = data.len() - BLOCK;
        assert!(member.read(last as u64, BLOCK).await.unwrap() == data[last..]);
    });
}

#[test]
fn a_member_has_one_writer_until_it_is_closed() {
    let (_folder, path) = scratch();
    runtime().unwrap().block_on(async {
        let member = open(&path, &OpenOptions::default()).await.unwrap();
        let reader = OpenOptions { read_only: true, ..OpenOptions::default() };
        assert!(refusal(&path, &reader).await.starts_with(&format!("{path} is in use")));
        drop(member);
        open(&path, &OpenOptions::default()).await.unwrap();
    });
}

#[test]
fn wrong_names_are_refused_with_the_reason() {
    let (folder, path) = scratch();
    let (link, absent) = (format!("{path}-link"), format!("{path}-absent"));
    fs::hard_link(&path, &link).unwrap();
    runtime().unwrap().block_on(async {
        let options = OpenOptions::default();
        let twice = open_all(&[&path, &link], &options).await.err().unwrap().to_string();
        assert!(twice.starts_with(&format!("{path} is given twice: {link} is")), "{twice}");
        assert!(refusal(&absent, &options).await.contains("does not exist"));
        assert!(refusal(folder.path().to_str().unwrap(), &options).await.contains("a directory"));
        let each = open_each(&[&absent, &path], &options).await.unwrap();
        assert!(matches!(each[..], [Err(OpenError::Missing { .. }), Ok(_)]));
    });
}

#[test]
fn a_created_file_is_sparse_and_private_and_an_existing_one_is_left_alone() {
    let (_folder, path) = scratch();
    let status = fs::metadata(&path).unwrap();
    assert_eq!((status.len(), status.mode() & 0o777), (SIZE, 0o600));
    assert!(status.blocks() < 16);
    File::options().write(true).open(&path).unwrap().write_all_at(b"mine", 0).unwrap();
    assert!(!create_sparse(&path, 1).unwrap());
    assert!(fs::read(&path).unwrap().starts_with(b"mine"));
    let too_large = format!("{path}-large");
    assert!(create_sparse(&too_large, u64::MAX).is_err());
    assert!(!fs::exists(too_large).unwrap());
}

/// Makes one system call fail on this thread and those that it starts, as a container would.
fn forbid(call: libc::c_long, errno: i32) {
    let step = |code: u32, jf, k| libc::sock_filter { code: code as u16, jt: 0, jf, k };
    let mut filter = [
        step(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, 0),
        step(libc::BPF_JMP | libc::BPF_JEQ, 1, call as u32),
        step(libc::BPF_RET, 0, libc::SECCOMP_RET_ERRNO | errno as u32),
        step(libc::BPF_RET, 0, libc::SECCOMP_RET_ALLOW),
    ];
    let program = libc::sock_fprog { len: 4, filter: filter.as_mut_ptr() };
    rustix::thread::set_no_new_privs(true).unwrap();
    let mode = libc::c_ulong::from(libc::SECCOMP_MODE_FILTER);
    // SAFETY: the program is valid, and the kernel copies it.
    assert_eq!(unsafe { libc::prctl(libc::PR_SET_SECCOMP, mode, &raw const program) }, 0);
}

#[test]
fn a_member_works_without_io_uring_direct_io_or_hole_punching() {
    let confined = std::thread::spawn(|| {
        let (_folder, path) = scratch();
        let runtime = runtime().unwrap();
        forbid(libc::SYS_io_uring_setup, libc::EPERM);
        forbid(libc::SYS_fallocate, libc::EOPNOTSUPP);
        runtime.block_on(async {
            assert!(refusal(&path, &using(Io::Uring)).await.contains("io_uring is unavailable"));
            let member = open(&path, &using(Io::Auto)).await.unwrap();
            assert!(member.info().backend.starts_with("thread pool"));
            member.write(0, vec![noise(BLOCK)]).await.unwrap();
            member.discard(0, BLOCK64).await.unwrap();
            assert!(member.read(0, BLOCK).await.unwrap() == noise(BLOCK));
        });
        // A read of one block that is refused as invalid is how a filesystem says "no O_DIRECT".
        forbid(libc::SYS_pread64, libc::EINVAL);
        assert!(!Disk::open(&path, &using(Io::Auto)).unwrap().direct);
    });
    confined.join().unwrap();
}
