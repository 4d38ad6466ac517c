//! Blocking system calls on the runtime's thread pool, for where io_uring cannot serve.

use std::collections::VecDeque;
use std::io::{self, IoSlice};
use std::os::unix::fs::FileExt;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use super::request::{IOV_MAX, Request, Work};

/// The most threads that one member can occupy.
const DEPTH: usize = 32;

/// One member's queue.
#[derive(Default)]
pub struct Pool(Mutex<State>);

#[derive(Default)]
struct State {
    waiting: VecDeque<Request>,
    workers: usize,
}

impl Pool {
    fn lock(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn push(self: &Arc<Self>, request: Request) {
        let mut state = self.lock();
        if state.workers == DEPTH {
            return state.waiting.push_back(request);
        }
        state.workers += 1;
        drop(state);
        let pool = self.clone();
        tokio::task::spawn_blocking(move || {
            let mut next = Some(request);
            while let Some(request) = next {
                complete(request);
                let mut state = pool.lock();
                next = state.waiting.pop_front();
                state.workers -= usize::from(next.is_none());
            }
        });
    }
}

fn complete(mut request: Request) {
    loop {
        let result = attempt(&mut request);
        if let Some(outcome) = request.advance(result) {
            return request.finish(outcome);
        }
    }
}

fn attempt(request: &mut Request) -> io::Result<usize> {
    let (file, offset) = (&request.disk.file, request.offset);
    match &mut request.work {
        Work::Read { buffer, filled } => file.read_at(&mut buffer[*filled..], offset),
        Work::Write { parts, .. } => {
            let slices: Vec<_> =
                parts.iter().take(IOV_MAX).map(|part| IoSlice::new(part)).collect();
            Ok(rustix::io::pwritev(file, &slices, offset)?)
        }
        Work::Flush => file.sync_data().map(|()| 0),
        Work::Discard { len } => request.disk.discard(offset, *len).map(|()| 0),
    }
}
