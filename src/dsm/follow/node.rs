//! Which node of its cluster a card follows.

use std::cmp::Reverse;
use std::time::Duration;

use tokio::time::Instant;

use super::scouts::{Heard, Sight};
use crate::proto::v1::Offer;

/// A node lags once it has lacked for this long a level that another had.
const LAG: Duration = Duration::from_secs(3);
/// A card stays for this long with a node that has no active, as during an election.
const LEAVE_AFTER: Duration = Duration::from_secs(2);
/// A preferred node must have been up to date for this long, in which any lag would have shown.
const RETURN_AFTER: Duration = Duration::from_secs(4);
/// For this long after a stream has failed, other nodes come first.
const SHUN: Duration = Duration::from_secs(5);
/// The same for a node that has another history.
const SHUN_FORKED: Duration = Duration::from_secs(60);
const STANDBY: &str = "standby";

/// From the worst to the best.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd, Eq, Ord)]
enum Standing {
    Useless,
    /// It has no active or lags, and is at this level.
    Old(u64),
    /// It makes no offers.
    Unknown,
    Current,
}

struct Node {
    standing: Standing,
    is_preferred: bool,
    /// When it last became current, or ceased to be.
    changed_at: Instant,
    /// A level that it has yet to reach, and when another had that.
    goal: (u64, Instant),
    failed_at: Option<Instant>,
    /// When and how it was found not to have the card's history.
    fork: Option<(Instant, String)>,
}

pub(super) struct Nodes {
    all: Vec<Node>,
    /// A node's name, a site's, or `standby`.
    prefer: Option<String>,
    /// Of equal nodes it takes the first from here on, so that cards with one list spread over it.
    first: usize,
    /// The highest level on offer.
    pub latest: u64,
}

impl Nodes {
    pub fn new(count: usize, first: usize, prefer: Option<String>, now: Instant) -> Self {
        let node = |_| Node {
            standing: Standing::Useless,
            is_preferred: false,
            changed_at: now,
            goal: (0, now),
            failed_at: None,
            fork: None,
        };
        Self { all: (0..count).map(node).collect(), prefer, first: first % count, latest: 0 }
    }

    /// The name in `--prefer`, once every node has shown that it means none of them.
    pub fn unknown_preference(&self, sights: &[Sight]) -> Option<&str> {
        let is_other = |it: &Sight| it.offer().is_some_and(|(offer, _)| !self.prefers(offer));
        self.prefer.as_deref().filter(|name| *name != STANDBY && sights.iter().all(is_other))
    }

    fn prefers(&self, offer: &Offer) -> bool {
        self.prefer.as_deref().is_some_and(|name| {
            name == offer.node || name == offer.site || (name == STANDBY && !offer.is_active)
        })
    }

    /// `takes_unknown` says whether a node that does not name its database may be tried.
    pub fn update(
        &mut self,
        sights: &[Sight],
        database_id: Option<u64>,
        takes_unknown: bool,
        now: Instant,
    ) {
        let offers = Vec::from_iter(sights.iter().map(|sight| {
            let offer = sight.sound_offer().filter(|(_, of)| Some(of.database_id) == database_id);
            offer.map(|(offer, _)| offer)
        }));
        for node in &mut self.all {
            node.fork.take_if(|(at, _)| now > *at + SHUN_FORKED);
        }
        let trusted = offers.iter().zip(&self.all).filter(|(_, node)| node.fork.is_none());
        self.latest =
            trusted.filter_map(|(offer, _)| Some(offer.as_ref()?.level)).max().unwrap_or(0);
        for (place, (offer, sight)) in offers.into_iter().zip(sights).enumerate() {
            let (is_preferred, node) =
                (offer.is_some_and(|it| self.prefers(it)), &mut self.all[place]);
            let offer = offer.filter(|offer| offer.problem.is_empty());
            if offer.is_some_and(|offer| offer.level >= node.goal.0.min(self.latest)) {
                node.goal = (self.latest, now);
            }
            let standing = match offer {
                Some(offer) if offer.has_active && now < node.goal.1 + LAG => Standing::Current,
                Some(offer) => Standing::Old(offer.level),
                None if takes_unknown && matches!(sight.heard, Heard::TooOld) => Standing::Unknown,
                None => Standing::Useless,
            };
            if (standing == Standing::Current) != (node.standing == Standing::Current) {
                node.changed_at = now;
            }
            (node.standing, node.is_preferred) = (standing, is_preferred);
        }
    }

    pub fn best(&self, now: Instant) -> Option<usize> {
        let places = (self.first..self.all.len()).chain(0..self.first);
        places.filter(|place| self.all[*place].standing != Standing::Useless).min_by_key(|place| {
            let node = &self.all[*place];
            let failed_at = node.failed_at.filter(|at| now < *at + SHUN);
            (failed_at, node.fork.is_some(), Reverse((node.standing, node.is_preferred)))
        })
    }

    /// Why a card should leave the node that it follows, if it should.
    pub fn reason_to_leave(&self, place: usize, now: Instant) -> Option<&'static str> {
        let (own, best) = (&self.all[place], &self.all[self.best(now)?]);
        if best.failed_at.is_some_and(|at| now < at + SHUN) || best.fork.is_some() {
            None
        } else if best.standing > own.standing && now >= own.changed_at + LEAVE_AFTER {
            Some("another node has later levels, or an active")
        } else if best.standing == Standing::Current
            && (best.is_preferred && !own.is_preferred)
            && now >= best.changed_at + RETURN_AFTER
        {
            Some("a preferred node is there")
        } else {
            None
        }
    }

    pub fn is_unknown(&self, place: usize) -> bool {
        self.all[place].standing == Standing::Unknown
    }

    pub fn note_failure(&mut self, place: usize, now: Instant) {
        self.all[place].failed_at = Some(now);
    }

    pub fn set_fork(&mut self, place: usize, fork: Option<(Instant, String)>) {
        self.all[place].fork = fork;
    }

    pub fn forget_forks(&mut self) {
        self.all.iter_mut().for_each(|node| node.fork = None);
    }

    pub fn fork_of(&self, place: usize) -> Option<&str> {
        self.all[place].fork.as_ref().map(|(_, why)| &**why)
    }

    /// One that can be reached.
    pub fn any_fork(&self) -> Option<(usize, &str)> {
        let there =
            (0..self.all.len()).filter(|place| self.all[*place].standing != Standing::Useless);
        there.filter_map(|place| Some((place, self.fork_of(place)?))).next()
    }
}
