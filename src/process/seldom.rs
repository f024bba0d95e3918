//! A future that is polled only when it has been woken itself, and not whenever its task is.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Wake, Waker};

use futures::task::AtomicWaker;

struct Bell {
    has_rung: AtomicBool,
    task: AtomicWaker,
}

impl Wake for Bell {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.has_rung.store(true, Ordering::Release);
        self.task.wake();
    }
}

pub(crate) struct Seldom<F> {
    future: Pin<Box<F>>,
    bell: Arc<Bell>,
    waker: Waker,
}

/// For a future that waits long in a task that is busy with others.
pub(crate) fn seldom<F: Future>(future: F) -> Seldom<F> {
    let bell = Arc::new(Bell { has_rung: true.into(), task: AtomicWaker::new() });
    Seldom { future: Box::pin(future), waker: bell.clone().into(), bell }
}

impl<F: Future> Future for Seldom<F> {
    type Output = F::Output;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<F::Output> {
        let Self { future, bell, waker } = &mut *self;
        bell.task.register(context.waker());
        match bell.has_rung.swap(false, Ordering::Acquire) {
            true => future.as_mut().poll(&mut Context::from_waker(waker)),
            false => Poll::Pending,
        }
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;

    #[tokio::test]
    async fn it_is_polled_once_for_each_time_that_it_is_woken() {
        let (polls, (sender, mut receiver)) = (Cell::new(0), tokio::sync::oneshot::channel());
        let counted = std::future::poll_fn(|context| {
            polls.set(polls.get() + 1);
            Pin::new(&mut receiver).poll(context)
        });
        let busy = async {
            for _ in 0..10 {
                tokio::task::yield_now().await;
            }
            sender.send(7).unwrap();
        };
        assert_eq!((tokio::join!(seldom(counted), busy).0, polls.get()), (Ok(7), 2));
    }
}
