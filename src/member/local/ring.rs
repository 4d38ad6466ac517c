//! One io_uring for all the members of a thread.
//!
//! Queueing a request wakes the driver task, which lands behind every task that is already
//! runnable. So whatever they queue goes to the kernel in the same system call.
//!
//! The ring is cooperative: a completion sends no interrupt to a running thread, and is posted
//! when that thread next leaves the kernel. A sleeping thread is knocked out of `epoll_wait`, and
//! [`reap_current`] finds the completion at once, so a lone request costs two system calls. The
//! driver also watches the ring's descriptor, which covers a busy thread and any other runtime.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::future::poll_fn;
use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::rc::Rc;
use std::task::{Poll, Waker};
use std::time::{Duration, Instant};

use io_uring::types::{Fd, FsyncFlags, SubmitArgs, Timespec};
use io_uring::{IoUring, opcode, squeue};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::runtime;

use super::polling::{Polling, Round};
use super::request::{IOV_MAX, Request, Work};

const SUBMISSION_ENTRIES: u32 = 256;
/// More completions than this wait inside the kernel, and none is lost.
const COMPLETION_ENTRIES: u32 = 1024;
/// The most requests that one member has in the kernel, where a hung one could pin a thread each.
const DEPTH: usize = 128;
/// The most requests that one small request of a client makes at once: the copies of a log frame.
const LONE_ROUND: usize = 4;
/// Enough kernel workers for every member to flush at once while others hang.
const WORKERS: u32 = 1024;
/// The most bytes asked of one call, since an entry's length has 32 bits.
const LONGEST: usize = 1 << 30;
/// How long a runtime that is shutting down waits for unfinished requests.
const PATIENCE: Duration = Duration::from_secs(5);

thread_local! {
    static CURRENT: RefCell<Option<Rc<Ring>>> = const { RefCell::new(None) };
}

/// Delivers whatever this thread's ring has completed, without a system call.
pub fn reap_current() {
    if let Some(ring) = CURRENT.with_borrow(Clone::clone) {
        ring.reap();
    }
}

/// One member's way into the ring.
pub struct Lane {
    ring: Rc<Ring>,
    admitted: Cell<usize>,
    waiting: RefCell<VecDeque<Request>>,
}

impl Lane {
    pub fn new() -> io::Result<Rc<Self>> {
        let runtime = runtime::Handle::current().id();
        let current = CURRENT.with_borrow(Clone::clone).filter(|ring| ring.runtime == runtime);
        let ring = current.map_or_else(|| Ring::start(runtime), Ok)?;
        Ok(Rc::new(Self { ring, admitted: Cell::new(0), waiting: RefCell::default() }))
    }

    pub fn push(self: &Rc<Self>, request: Request) {
        if self.ring.stopped.get() {
            drop(request);
        } else if self.admitted.get() == DEPTH {
            self.waiting.borrow_mut().push_back(request);
        } else {
            self.admitted.set(self.admitted.get() + 1);
            self.ring.enqueue(Flight { request, lane: self.clone(), vectors: Vec::new() });
        }
    }
}

/// A request, and all else that must stay alive while the kernel has it.
struct Flight {
    request: Request,
    lane: Rc<Lane>,
    vectors: Vec<libc::iovec>,
}

impl Flight {
    /// The next system call. It points only at heap memory, so the flight itself may move.
    fn entry(&mut self) -> squeue::Entry {
        let (fd, offset) = (Fd(self.request.disk.file.as_raw_fd()), self.request.offset);
        let flags = if self.request.work.flushes() { libc::RWF_DSYNC } else { 0 };
        match &mut self.request.work {
            Work::Read { buffer, filled } => {
                let rest = &mut buffer[*filled..];
                let len = rest.len().min(LONGEST) as u32;
                opcode::Read::new(fd, rest.as_mut_ptr(), len).offset(offset).build()
            }
            Work::Write { parts, .. } if parts.len() == 1 => {
                let len = parts[0].len().min(LONGEST) as u32;
                opcode::Write::new(fd, parts[0].as_ptr(), len)
                    .offset(offset)
                    .rw_flags(flags)
                    .build()
            }
            Work::Write { parts, .. } => {
                self.vectors.clear();
                self.vectors.reserve(parts.len().min(IOV_MAX));
                for part in parts.iter().take(IOV_MAX) {
                    let iov_base = part.as_ptr().cast_mut().cast::<libc::c_void>();
                    // The kernel pins each vector separately, so neighbours are joined.
                    match self.vectors.last_mut() {
                        Some(last) if last.iov_base.addr() + last.iov_len == iov_base.addr() => {
                            last.iov_len += part.len();
                        }
                        _ => self.vectors.push(libc::iovec { iov_base, iov_len: part.len() }),
                    }
                }
                let count = self.vectors.len() as u32;
                opcode::Writev::new(fd, self.vectors.as_ptr(), count)
                    .offset(offset)
                    .rw_flags(flags)
                    .build()
            }
            Work::Flush => opcode::Fsync::new(fd).flags(FsyncFlags::DATASYNC).build(),
            Work::Discard { .. } => unreachable!("discards go to the thread pool"),
        }
    }
}

struct Ring {
    runtime: runtime::Id,
    queues: RefCell<Queues>,
    driver: Cell<Option<Waker>>,
    polling: Polling,
    stopped: Cell<bool>,
}

struct Queues {
    uring: IoUring,
    /// Not yet given to the kernel.
    ready: VecDeque<Flight>,
    /// Given to the kernel, by the number that their completions carry.
    flights: Vec<Option<Flight>>,
    vacant: Vec<usize>,
}

impl Queues {
    fn has_more_to_submit(&mut self) -> bool {
        let submission = self.uring.submission();
        !self.ready.is_empty() || !submission.is_empty() || submission.cq_overflow()
    }

    /// What the next submission is.
    fn next_round(&self) -> Round {
        if !self.is_idle() || self.ready.len() > LONE_ROUND {
            Round::Crowded
        } else if self.ready.iter().any(|flight| flight.request.work.flushes()) {
            Round::Flush
        } else {
            Round::Transfer
        }
    }

    /// Whether the kernel has no request.
    fn is_idle(&self) -> bool {
        self.vacant.len() == self.flights.len()
    }

    /// Gives the kernel as many ready requests as fit, in one system call.
    fn submit(&mut self) -> io::Result<usize> {
        let mut submission = self.uring.submission();
        let room = submission.capacity() - submission.len();
        for mut flight in self.ready.drain(..room.min(self.ready.len())) {
            let index = self.vacant.pop().unwrap_or_else(|| {
                self.flights.push(None);
                self.flights.len() - 1
            });
            let entry = flight.entry().user_data(index as u64);
            self.flights[index] = Some(flight);
            // SAFETY: the flight owns the descriptor and all memory that the entry names. It stays
            // in `flights` until its completion arrives, and is leaked if that never happens.
            unsafe { submission.push(&entry) }.expect("the queue had room");
        }
        drop(submission);
        self.uring.submit()
    }

    fn next_completion(&mut self) -> Option<(Flight, io::Result<usize>)> {
        let completion = self.uring.completion().next()?;
        let (index, result) = (completion.user_data() as usize, completion.result());
        self.vacant.push(index);
        let flight = self.flights[index].take().expect("each entry completes once");
        Some((flight, usize::try_from(result).map_err(|_| io::Error::from_raw_os_error(-result))))
    }
}

fn set_up() -> io::Result<IoUring> {
    let mut builder = IoUring::builder();
    builder.setup_cqsize(COMPLETION_ENTRIES);
    // Cooperative completions came with Linux 5.19.
    let cooperative = builder.clone().setup_coop_taskrun().build(SUBMISSION_ENTRIES);
    let uring = cooperative.or_else(|_| builder.build(SUBMISSION_ENTRIES))?;
    if !uring.params().is_feature_native_workers() {
        return Err(io::Error::other("Linux 5.12 or later is needed"));
    }
    // A sandbox may let a ring be made but not entered.
    uring.submit()?;
    let _ = uring.submitter().register_iowq_max_workers(&mut [WORKERS, 0]);
    Ok(uring)
}

impl Ring {
    fn start(runtime: runtime::Id) -> io::Result<Rc<Self>> {
        let uring = set_up()?;
        let descriptor = uring.as_raw_fd();
        // SAFETY: the driver keeps the ring open for as long as it keeps this registration.
        let completions =
            unsafe { AsyncFd::register_with_interest(descriptor, Interest::READABLE) }?;
        let queues = Queues { uring, ready: VecDeque::new(), flights: vec![], vacant: vec![] };
        let ring = Rc::new(Self {
            runtime,
            queues: RefCell::new(queues),
            driver: Cell::new(None),
            polling: Polling::new(std::thread::available_parallelism().map_or(1, usize::from)),
            stopped: Cell::new(false),
        });
        tokio::task::spawn_local(Driver { completions, ring: ring.clone() }.run());
        CURRENT.set(Some(ring.clone()));
        Ok(ring)
    }

    fn enqueue(&self, flight: Flight) {
        self.queues.borrow_mut().ready.push_back(flight);
        if let Some(driver) = self.driver.take() {
            driver.wake();
        }
    }

    fn reap(&self) {
        loop {
            // The borrow ends here, since freeing a caller's buffer may run the caller's code.
            let Some((mut flight, result)) = self.queues.borrow_mut().next_completion() else {
                return;
            };
            if self.queues.borrow().is_idle() {
                self.polling.note_idle(Instant::now());
            }
            let Some(outcome) = flight.request.advance(result) else {
                self.enqueue(flight);
                continue;
            };
            let Flight { request, lane, .. } = flight;
            lane.admitted.set(lane.admitted.get() - 1);
            let next = lane.waiting.borrow_mut().pop_front();
            if let Some(next) = next {
                lane.push(next);
            }
            request.finish(outcome);
        }
    }
}

/// The task that submits and reaps. It lives as long as its runtime.
struct Driver {
    /// Declared first, so that it is unregistered before the ring closes.
    completions: AsyncFd<RawFd>,
    ring: Rc<Ring>,
}

impl Driver {
    async fn run(self) {
        let ring = &*self.ring;
        loop {
            ring.reap();
            if ring.queues.borrow_mut().has_more_to_submit() {
                ring.polling.note_submission(ring.queues.borrow().next_round(), Instant::now());
                let submitted = ring.queues.borrow_mut().submit();
                if let Err(error) = submitted {
                    // The kernel is short of memory or of room. The entries stay queued.
                    tracing::debug!("io_uring put off a submission: {error}");
                    tokio::time::sleep(Duration::from_millis(1)).await;
                }
                continue;
            }
            if ring.polling.is_on(Instant::now()) {
                // The runtime looks at its sockets, and the kernel posts completions.
                tokio::task::yield_now().await;
                continue;
            }
            let woken = poll_fn(|context| {
                if !ring.queues.borrow().ready.is_empty() {
                    return Poll::Ready(Ok(()));
                }
                ring.driver.set(Some(context.waker().clone()));
                self.completions.poll_read_ready(context).map_ok(|mut ready| ready.clear_ready())
            });
            if woken.await.is_err() {
                return;
            }
            ring.driver.take();
        }
    }
}

impl Drop for Driver {
    /// Lets started requests run to their end.
    fn drop(&mut self) {
        let ring = &self.ring;
        let deadline = Instant::now() + PATIENCE;
        while let Some(left) = deadline.checked_duration_since(Instant::now()) {
            ring.reap();
            let mut queues = ring.queues.borrow_mut();
            let _ = queues.submit();
            if queues.is_idle() {
                break;
            }
            let timeout = Timespec::from(left);
            let _ =
                queues.uring.submitter().submit_with_args(1, &SubmitArgs::new().timespec(&timeout));
        }
        ring.stopped.set(true);
        // Only a hung disk leaves flights behind. The kernel may yet use their buffers.
        if ring.queues.borrow().flights.iter().any(Option::is_some) {
            std::mem::forget(ring.clone());
        }
        let _ = CURRENT.try_with(|current| {
            current.borrow_mut().take_if(|current| Rc::ptr_eq(current, ring));
        });
    }
}
