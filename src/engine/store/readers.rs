//! Threads for brief reads that the cache cannot answer.
//!
//! Most such reads find their block in the kernel's cache, and take less time than waking a thread does.
//! So one thread takes them in turn, and more join it only while reads really wait for the disk.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::oneshot;

const READERS_MAX: usize = 64;
/// A read that has taken this long has gone to the disk.
const SLOW: Duration = Duration::from_micros(80);
/// How often those who wait look whether all readers are stuck.
const STUCK: Duration = Duration::from_millis(10);

static QUEUE: Mutex<Queue> = Mutex::new(Queue { reads: VecDeque::new(), readers: 0, taken: None });

/// Each connection has at most one read in it.
struct Queue {
    reads: VecDeque<Box<dyn FnOnce() + Send>>,
    readers: usize,
    /// When a read was last taken, or a reader called.
    taken: Option<Instant>,
}

impl Queue {
    fn call_reader_if_needed(&mut self) {
        let is_held_up = self.readers == 0 || self.taken.is_none_or(|at| at.elapsed() > SLOW);
        if is_held_up && self.readers < READERS_MAX && !self.reads.is_empty() {
            (self.readers, self.taken) = (self.readers + 1, Some(Instant::now()));
            tokio::task::spawn_blocking(read_all);
        }
    }
}

fn read_all() {
    loop {
        let mut queue = QUEUE.lock();
        let Some(read) = queue.reads.pop_front() else { return queue.readers -= 1 };
        queue.call_reader_if_needed();
        queue.taken = Some(Instant::now());
        drop(queue);
        read();
    }
}

/// Runs a read of a few rows, off the async threads.
pub(crate) async fn reading_briefly<T: Send + 'static>(
    read: impl FnOnce() -> T + Send + 'static,
) -> T {
    let (reply, mut result) = oneshot::channel();
    QUEUE.lock().reads.push_back(Box::new(move || _ = reply.send(read())));
    // The other connections that are ready add theirs first.
    tokio::task::yield_now().await;
    loop {
        QUEUE.lock().call_reader_if_needed();
        if let Ok(result) = tokio::time::timeout(STUCK, &mut result).await {
            return result.expect("a read has panicked");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_read_that_hangs_holds_up_no_other() {
        let (release, held) = std::sync::mpsc::channel();
        let hanging = reading_briefly(move || held.recv().unwrap());
        let others = async {
            let all = futures::future::join_all((0..100).map(|it| reading_briefly(move || it)));
            release.send(all.await.into_iter().sum::<u32>()).unwrap();
        };
        assert_eq!(tokio::join!(biased; hanging, others).0, 4950);
    }
}
