//! Binary searches that go a step at a time side by side, so that their waits for memory overlap.

use std::array::from_fn;
use std::hint::select_unpredictable;

/// For each lane, the last of its `lengths` places that `is_up_to`, or else 0.
///
/// `is_up_to` is given a lane and a place, which is 0 in a lane that has none.
#[inline(always)]
pub(super) fn last_up_to<const LANES: usize>(
    lengths: [usize; LANES],
    is_up_to: impl Fn(usize, usize) -> bool,
) -> [usize; LANES] {
    let lasts: [usize; LANES] = from_fn(|lane| lengths[lane].saturating_sub(1));
    let (mut places, widest) = ([0; LANES], lasts.iter().fold(0, |all, last| all | last));
    for step in (0..usize::BITS - widest.leading_zeros()).rev() {
        for (lane, place) in places.iter_mut().enumerate() {
            let next = (*place + (1 << step)).min(lasts[lane]);
            *place = select_unpredictable(is_up_to(lane, next), next, *place);
        }
    }
    places
}
