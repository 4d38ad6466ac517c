//! Tells a server that is gone from one that is slow, and from a pause of this process.
//!
//! A server that does not answer, or does not even read, is alive as long as its kernel
//! acknowledges what ours sends. `TCP_USER_TIMEOUT` would end such a connection too.

use std::io::{self, ErrorKind};
use std::os::fd::{AsRawFd, BorrowedFd};
use std::pin::pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use rustix::net::{AddressFamily, sockopt};
use tokio::time::{Interval, MissedTickBehavior, interval, timeout};

/// A host that acknowledges nothing for this long is dead.
const DEAD_AFTER: Duration = Duration::from_secs(60);
/// Provided that this many tries in a row went unanswered.
const TRIES: u8 = 3;
/// The same while nothing is asked of it, when ending the connection puts nothing at risk.
const IDLE_DEAD_AFTER: Duration = Duration::from_secs(12);
const LOOK_EVERY: Duration = Duration::from_secs(3);
const TICK: Duration = Duration::from_millis(100);

/// Gives `None` if `work` outlasts `limit`. Counting ticks, not seconds, keeps a pause of the
/// whole process from being blamed on the server.
pub async fn within<T>(limit: Duration, work: impl Future<Output = T>) -> Option<T> {
    let mut work = pin!(work);
    for _ in 0..limit.div_duration_f64(TICK).ceil() as u64 {
        if let Ok(outcome) = timeout(TICK, &mut work).await {
            return Some(outcome);
        }
    }
    None
}

/// Watches the host at the other end of a TCP connection.
///
/// Keepalive covers only a connection with nothing to send. With data out, Linux would go on
/// sending it again for a quarter of an hour.
pub struct HostWatch {
    looks: Interval,
    is_idle: bool,
}

fn keep_alive(socket: BorrowedFd, dead_after: Duration) -> io::Result<()> {
    let pause = dead_after / (u32::from(TRIES) + 1);
    sockopt::set_tcp_keepidle(socket, pause)?;
    Ok(sockopt::set_tcp_keepintvl(socket, pause)?)
}

impl HostWatch {
    /// Gives `None` for a Unix socket, whose peer cannot vanish unnoticed.
    pub fn start(socket: BorrowedFd) -> io::Result<Option<Self>> {
        if sockopt::socket_domain(socket)? == AddressFamily::UNIX {
            return Ok(None);
        }
        sockopt::set_socket_keepalive(socket, true)?;
        keep_alive(socket, DEAD_AFTER)?;
        sockopt::set_tcp_keepcnt(socket, TRIES.into())?;
        let mut looks = interval(LOOK_EVERY);
        looks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        Ok(Some(Self { looks, is_idle: false }))
    }

    /// It is ready only with an error.
    pub fn poll_dead(
        &mut self,
        cx: &mut Context<'_>,
        socket: BorrowedFd,
        is_idle: bool,
    ) -> Poll<io::Result<()>> {
        if self.is_idle && !is_idle {
            self.is_idle = false;
            keep_alive(socket, DEAD_AFTER)?;
        }
        loop {
            ready!(self.looks.poll_tick(cx));
            if is_idle && !std::mem::replace(&mut self.is_idle, true) {
                keep_alive(socket, IDLE_DEAD_AFTER)?;
            }
            if is_dead(socket, DEAD_AFTER)? {
                // A plain close would leave the kernel trying, and a write that was reported as
                // failed could yet arrive.
                sockopt::set_socket_linger(socket, Some(Duration::ZERO))?;
                let reason = format!("its host has acknowledged nothing for {DEAD_AFTER:?}");
                return Poll::Ready(Err(io::Error::new(ErrorKind::TimedOut, reason)));
            }
        }
    }
}

fn is_dead(socket: BorrowedFd, after: Duration) -> io::Result<bool> {
    // SAFETY: it is all integers, for which zero is a value.
    let mut info: libc::tcp_info = unsafe { std::mem::zeroed() };
    let mut len = size_of_val(&info) as libc::socklen_t;
    let (fd, room) = (socket.as_raw_fd(), (&raw mut info).cast());
    // SAFETY: the kernel writes at most `len` bytes, which `info` has.
    if unsafe { libc::getsockopt(fd, libc::IPPROTO_TCP, libc::TCP_INFO, room, &mut len) } != 0 {
        return Err(io::Error::last_os_error());
    }
    // Probes of a full window come up to two minutes apart, so the time alone proves nothing.
    let unanswered = info.tcpi_retransmits.max(info.tcpi_probes);
    Ok(unanswered >= TRIES && Duration::from_millis(info.tcpi_last_ack_recv.into()) >= after)
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::net::{TcpListener, TcpStream};
    use std::os::fd::AsFd;
    use std::thread::sleep;

    use futures_util::poll;

    use super::*;

    fn connected() -> (TcpStream, TcpStream) {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let near = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        near.set_nonblocking(true).unwrap();
        (near, listener.accept().unwrap().0)
    }

    /// Makes a socket drop every packet unacknowledged, as a host without power does.
    fn cut_power(socket: &TcpStream) {
        let code = (libc::BPF_RET | libc::BPF_K) as u16;
        let mut keep_nothing = libc::sock_filter { code, jt: 0, jf: 0, k: 0 };
        let program = libc::sock_fprog { len: 1, filter: &mut keep_nothing };
        let (value, len) = ((&raw const program).cast(), size_of_val(&program) as libc::socklen_t);
        let fd = socket.as_raw_fd();
        // SAFETY: the kernel copies the program, which outlives the call.
        let code =
            unsafe { libc::setsockopt(fd, libc::SOL_SOCKET, libc::SO_ATTACH_FILTER, value, len) };
        assert_eq!(code, 0);
    }

    /// Asks for so many tenths of a second, with no least time of silence.
    fn is_found_dead(socket: &TcpStream, tenths: u32) -> bool {
        (0..tenths).any(|_| {
            sleep(TICK);
            is_dead(socket.as_fd(), Duration::ZERO).unwrap()
        })
    }

    #[test]
    fn a_host_that_acknowledges_nothing_is_dead_in_time() {
        let (mut near, far) = connected();
        cut_power(&far);
        near.write_all(b"request").unwrap();
        assert!(is_found_dead(&near, 1200));
        assert!(!is_dead(near.as_fd(), 60 * DEAD_AFTER).unwrap());
    }

    #[test]
    fn a_host_whose_server_does_not_read_is_alive() {
        let (mut near, _far) = connected();
        while near.write(&[0; 1 << 16]).is_ok() {}
        assert!(!is_found_dead(&near, 40));
    }

    #[tokio::test]
    async fn keepalive_gives_up_sooner_while_nothing_is_asked() {
        let (near, _far) = connected();
        let mut watch = HostWatch::start(near.as_fd()).unwrap().unwrap();
        assert!(sockopt::socket_keepalive(&near).unwrap());
        tokio::time::sleep(TICK).await;
        for (is_idle, seconds) in [(true, 12), (false, 60)] {
            let look = std::future::poll_fn(|cx| watch.poll_dead(cx, near.as_fd(), is_idle));
            assert!(poll!(pin!(look)).is_pending());
            let probing =
                sockopt::tcp_keepintvl(&near).unwrap() * sockopt::tcp_keepcnt(&near).unwrap();
            assert_eq!((sockopt::tcp_keepidle(&near).unwrap() + probing).as_secs(), seconds);
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_pause_of_the_process_does_not_use_up_a_limit() {
        let mut waiting = pin!(within(10 * TICK, std::future::pending::<()>()));
        assert!(poll!(&mut waiting).is_pending());
        tokio::time::advance(Duration::from_secs(30)).await;
        assert!(poll!(&mut waiting).is_pending());
        assert_eq!(waiting.await, None);
    }
}
