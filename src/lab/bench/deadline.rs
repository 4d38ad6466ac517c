//! A time limit for remote members. An array sets its own, but the bench also uses them bare.

use std::cell::Cell;
use std::io;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::timeout;

use crate::base::GIB;
use crate::member::{Member, MemberInfo, Op};

/// For each GiB, or part of one, that an operation covers.
const LIMIT: Duration = Duration::from_secs(60);

pub struct Deadline {
    member: Rc<dyn Member>,
    /// Once it is set nothing more is sent, or clearing the member would wait all over again.
    missed: Rc<Cell<bool>>,
}

impl Deadline {
    pub fn around(member: Rc<dyn Member>) -> Rc<dyn Member> {
        Rc::new(Self { member, missed: Rc::default() })
    }

    fn bound<T: 'static>(&self, len: u64, start: impl FnOnce() -> Op<T>) -> Op<T> {
        let op = (!self.missed.get()).then(start);
        let (missed, limit) = (self.missed.clone(), LIMIT.mul_f64(len.div_ceil(GIB).max(1) as f64));
        Box::pin(async move {
            if let Some(op) = op
                && let Ok(outcome) = timeout(limit, op).await
            {
                return outcome;
            }
            missed.set(true);
            Err(io::Error::new(io::ErrorKind::TimedOut, "its server has stopped answering"))
        })
    }
}

impl Member for Deadline {
    fn info(&self) -> &MemberInfo {
        self.member.info()
    }

    fn read(&self, offset: u64, len: usize) -> Op<Bytes> {
        self.bound(len as u64, || self.member.read(offset, len))
    }

    fn write(&self, offset: u64, parts: Vec<Bytes>) -> Op<()> {
        let len = parts.iter().map(|part| part.len() as u64).sum();
        self.bound(len, || self.member.write(offset, parts))
    }

    fn write_durably(&self, offset: u64, parts: &[Bytes]) -> Option<Op<()>> {
        if self.missed.get() {
            return None;
        }
        let op = self.member.write_durably(offset, parts)?;
        Some(self.bound(parts.iter().map(|part| part.len() as u64).sum(), || op))
    }

    fn flush(&self) -> Op<()> {
        self.bound(0, || self.member.flush())
    }

    fn discard(&self, offset: u64, len: u64) -> Op<()> {
        self.bound(len, || self.member.discard(offset, len))
    }

    fn verify(&self) -> io::Result<()> {
        self.member.verify()
    }
}

#[cfg(test)]
mod tests {
    use std::future::pending;

    use super::*;

    #[derive(Default)]
    struct Silent {
        info: MemberInfo,
        asked: Cell<u32>,
    }

    impl Silent {
        fn ask<T: 'static>(&self) -> Op<T> {
            self.asked.set(self.asked.get() + 1);
            Box::pin(pending())
        }
    }

    impl Member for Silent {
        fn info(&self) -> &MemberInfo {
            &self.info
        }

        fn read(&self, _: u64, _: usize) -> Op<Bytes> {
            self.ask()
        }

        fn write(&self, _: u64, _: Vec<Bytes>) -> Op<()> {
            self.ask()
        }

        fn write_durably(&self, _: u64, _: &[Bytes]) -> Option<Op<()>> {
            Some(self.ask())
        }

        fn flush(&self) -> Op<()> {
            self.ask()
        }

        fn discard(&self, _: u64, _: u64) -> Op<()> {
            self.ask()
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_silent_member_is_waited_for_once() {
        let silent = Rc::new(Silent::default());
        let member = Deadline::around(silent.clone());
        assert_eq!(member.read(0, 4096).await.unwrap_err().kind(), io::ErrorKind::TimedOut);
        assert_eq!(member.discard(0, GIB).await.unwrap_err().kind(), io::ErrorKind::TimedOut);
        assert_eq!(silent.asked.get(), 1);
    }

    #[tokio::test(start_paused = true)]
    async fn a_durable_write_is_passed_on_under_the_same_limit() {
        let silent = Rc::new(Silent::default());
        let member = Deadline::around(silent.clone());
        let write = member.write_durably(0, &[]).unwrap();
        assert_eq!(write.await.unwrap_err().kind(), io::ErrorKind::TimedOut);
        assert!(member.write_durably(0, &[]).is_none());
        assert_eq!(silent.asked.get(), 1);
    }
}
