//! The operations that a device has not answered, and whether it is making progress with them.
//!
//! An operation counts until the device answers it, even if nobody waits for it any more: its
//! answer shows that the device lives, and a write may land at any time before it.

use std::cell::{Cell, RefCell};
use std::io;
use std::rc::Rc;

use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};

use crate::base::task::Ticker;
use crate::member::Op;

/// An operation that later ones pass for this many timeouts is not going to end.
const TIMEOUTS_PASSED: u32 = 8;

type Abandoned = std::pin::Pin<Box<dyn Future<Output = Effect>>>;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Effect {
    Reads,
    Changes,
}

#[derive(Default)]
pub struct Flights {
    issued: Cell<u64>,
    answered: Cell<u64>,
    changes: Cell<u32>,
    abandoned: RefCell<FuturesUnordered<Abandoned>>,
}

/// How the wait for an operation stands at a tick.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Wait {
    Usual,
    /// The device has answered nothing for this many ticks past the timeout.
    Silent(u32),
    /// The device answers, but has long passed this operation over.
    PassedOver,
}

impl Flights {
    /// Waits for an operation, unless `look` ends the wait at one of the ticks.
    pub async fn wait<T: 'static>(
        self: &Rc<Self>,
        ticker: &Rc<Ticker>,
        patience: u32,
        (op, effect): (Op<T>, Effect),
        mut look: impl FnMut(Wait) -> io::Result<()>,
    ) -> io::Result<T> {
        self.reap();
        let earlier = self.issued.replace(self.issued.get() + 1);
        self.changes.set(self.changes.get() + u32::from(effect == Effect::Changes));
        let mut flight = Flight { flights: self, op: Some(op), effect };
        let (mut answered, mut silent, mut passed) = (self.answered.get(), 0u32, 0);
        loop {
            let op = flight.op.as_mut().expect("it is taken only at the end");
            tokio::select! {
                biased;
                result = op => {
                    flight.op = None;
                    return result;
                }
                () = ticker.next() => {}
            }
            self.reap();
            let progress = std::mem::replace(&mut answered, self.answered.get()) != answered;
            silent = if progress { 0 } else { silent + 1 };
            // Its turn has come once the device has answered as many as were ahead of it.
            passed += u32::from(answered > earlier);
            look(match silent.checked_sub(patience) {
                Some(past) => Wait::Silent(past),
                None if passed / TIMEOUTS_PASSED >= patience => Wait::PassedOver,
                None => Wait::Usual,
            })?;
        }
    }

    /// Whether a write, discard or flush may still take effect.
    pub fn is_changing(&self) -> bool {
        self.reap();
        self.changes.get() > 0
    }

    fn reap(&self) {
        let mut abandoned = self.abandoned.borrow_mut();
        while !abandoned.is_empty()
            && let Some(Some(effect)) = abandoned.next().now_or_never()
        {
            self.land(effect);
        }
    }

    fn land(&self, effect: Effect) {
        self.answered.set(self.answered.get() + 1);
        self.changes.set(self.changes.get() - u32::from(effect == Effect::Changes));
    }
}

struct Flight<'a, T: 'static> {
    flights: &'a Flights,
    op: Option<Op<T>>,
    effect: Effect,
}

impl<T> Drop for Flight<'_, T> {
    fn drop(&mut self) {
        let effect = self.effect;
        match self.op.take() {
            Some(op) => self.flights.abandoned.borrow().push(Box::pin(op.map(move |_| effect))),
            None => self.flights.land(effect),
        }
    }
}
