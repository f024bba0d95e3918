//! Letting the threads that wait for this core go first, without starving for it.

use std::cell::Cell;
use std::time::{Duration, Instant};

const TURN_MIN: Duration = Duration::from_micros(50);
/// The others get at most so many times as long as this thread.
const ODDS_MAX: u32 = 12;

/// For long work to call often. A lower priority would not do: the kernel lets even such a thread finish
/// its slice, of a millisecond or more.
pub(crate) fn give_way() {
    thread_local!(static TURN_END: Cell<Instant> = Instant::now().into());
    let before = Instant::now();
    if before >= TURN_END.get() {
        std::thread::yield_now();
        let after = Instant::now();
        TURN_END.set(after + TURN_MIN.max((after - before) / ODDS_MAX));
    }
}
