//! How old a card's level may be, and whether that is too old to answer from.
//!
//! Times here are uptimes, which go on while the machine is suspended.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;

use crate::process::clock::uptime;

/// An age up to this is usual, since beats come once a second and an election takes a moment.
pub(super) const USUAL_AGE: Duration = Duration::from_secs(5);
/// A card that has a twin stops answering this soon, while nodes still count it.
const TWIN_AGE_MAX: Duration = Duration::from_secs(3);
const FOR_EVER: u64 = u64::MAX;

pub(super) struct Freshness {
    age_max: Option<Duration>,
    state: Mutex<State>,
    /// In milliseconds. It follows from the state, and spares look-ups the lock.
    answers_until: AtomicU64,
}

struct State {
    /// The node that it follows, or since when there has been none.
    node: Result<String, Duration>,
    has_twin: bool,
    /// When the card's level was last known to be the latest.
    current_at: Duration,
    /// How old a copy from the disk was then.
    age_then: Duration,
    /// A level that the card lacks, and when that was the latest.
    goal: Option<(u64, Duration)>,
}

impl Freshness {
    pub fn new(age_max: Option<Duration>) -> Self {
        let (now, age_then) = (uptime(), Duration::ZERO);
        let state =
            State { node: Err(now), has_twin: false, current_at: now, age_then, goal: None };
        let freshness = Self { age_max, state: state.into(), answers_until: FOR_EVER.into() };
        freshness.change(|_| ());
        freshness
    }

    fn change(&self, change: impl FnOnce(&mut State)) {
        let mut state = self.state.lock();
        change(&mut state);
        let limit = self.age_max.into_iter().chain(state.has_twin.then_some(TWIN_AGE_MAX)).min();
        let until = limit.map(|limit| (state.current_at + limit).saturating_sub(state.age_then));
        self.answers_until
            .store(until.map_or(FOR_EVER, |it| it.as_millis() as u64), Ordering::Relaxed);
    }

    pub fn is_too_old(&self) -> bool {
        let until = self.answers_until.load(Ordering::Relaxed);
        until != FOR_EVER && uptime().as_millis() as u64 > until
    }

    /// For how long there may have been later levels.
    pub fn age(&self) -> Duration {
        let state = self.state.lock();
        uptime().saturating_sub(state.current_at) + state.age_then
    }

    /// The node that it follows, or for how long there has been none.
    pub fn node(&self) -> Result<String, Duration> {
        self.state.lock().node.clone().map_err(|since| uptime().saturating_sub(since))
    }

    pub fn has_twin(&self) -> bool {
        self.state.lock().has_twin
    }

    pub fn set_twin(&self, has_twin: bool) {
        self.change(|state| state.has_twin = has_twin);
    }

    pub fn start_at_age(&self, age: Duration) {
        self.change(|state| state.age_then = age);
    }

    pub fn follow(&self, node: String) {
        self.change(|state| state.node = Ok(node));
    }

    pub fn lose_node(&self) {
        self.change(|state| {
            (state.node, state.goal) = (Err(state.node.clone().err().unwrap_or_else(uptime)), None)
        });
    }

    /// A node that has an active says that `latest` is the latest level.
    pub fn hear(&self, latest: u64, own: u64) {
        self.change(|state| {
            if state.goal.is_none() || own >= latest {
                state.goal = Some((latest, uptime()));
            }
        });
        self.reach(own);
    }

    pub fn reach(&self, own: u64) {
        self.change(|state| {
            if let Some((_, at)) = state.goal.take_if(|(level, _)| own >= *level) {
                (state.current_at, state.age_then) = (at, Duration::ZERO);
            }
        });
    }
}
