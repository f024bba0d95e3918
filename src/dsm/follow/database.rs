//! Which of the clusters on offer has the card's database.
//!
//! A restore or a recovery makes a cluster with a new id, which names its ancestors. Nothing in a
//! restore says whether it replaces its source or stands beside it, so the card goes by what it has seen.

use std::collections::BTreeMap;
use std::time::Duration;

use tokio::time::Instant;

use super::scouts::{Heard, Sight};
use crate::proto::v1::Descent;

/// How long its own cluster must be gone before a card takes a restore.
const GRACE: Duration = Duration::from_secs(3);
/// The same while some node does not answer, and so may only be cut off.
const GRACE_IN_DOUBT: Duration = Duration::from_secs(30);
/// Two clusters that have both been heard for this long do run side by side.
const OVERLAP: Duration = Duration::from_secs(2);

pub(super) struct Allegiance {
    /// An id that its database must have had.
    pub pin: Option<u64>,
    /// Of the cluster whose data it has served.
    pub own: Option<Descent>,
    /// Relatives that have run beside that one, or that the card has left for it.
    pub rivals: Vec<u64>,
    pub own_heard_at: Instant,
    /// The cluster that an operator has told it to follow, until it has loaded from that.
    pub adopted: Option<u64>,
}

#[derive(Default)]
pub(super) struct Verdict {
    /// `None` while it has no database, and none to choose.
    pub follow: Option<Descent>,
    /// Empty if it refuses nothing.
    pub refusal: String,
}

/// The sound nodes of one cluster.
struct Cluster<'a> {
    descent: &'a Descent,
    /// Of one of them.
    sight: &'a Sight,
    nodes: usize,
    level: u64,
    /// When it was last asked and had an active.
    active_at: Option<Instant>,
    adopts: bool,
}

fn clusters(sights: &[Sight]) -> BTreeMap<u64, Cluster<'_>> {
    let mut all = BTreeMap::new();
    for sight in sights {
        let Some((offer, descent)) = sight.sound_offer() else { continue };
        let new = Cluster { descent, sight, nodes: 0, level: 0, active_at: None, adopts: false };
        let cluster = all.entry(descent.database_id).or_insert(new);
        cluster.nodes += 1;
        cluster.level = cluster.level.max(offer.level);
        cluster.active_at = cluster.active_at.max(offer.has_active.then_some(sight.asked_at));
        cluster.adopts |= offer.adopts;
    }
    all
}

impl Allegiance {
    pub fn new(pin: Option<u64>, now: Instant) -> Self {
        Self { pin, own: None, rivals: Vec::new(), own_heard_at: now, adopted: None }
    }

    pub fn own_id(&self) -> Option<u64> {
        self.own.as_ref().map(|own| own.database_id)
    }

    pub fn fits_pin(&self, descent: &Descent) -> bool {
        self.pin.is_none_or(|pin| descent.has_had(pin))
    }

    /// The card has loaded from this cluster.
    pub fn join(&mut self, new: Descent) {
        self.rivals.extend(self.own_id());
        self.rivals.retain(|id| !new.has_had(*id));
        (self.own, self.adopted) = (Some(new), None);
    }

    /// `has_forked` says that its own cluster no longer has the card's history.
    pub fn judge(&mut self, sights: &[Sight], has_forked: bool, now: Instant) -> Verdict {
        let all = clusters(sights);
        self.observe(&all, now);
        let adopts = |(id, cluster): &(&u64, &Cluster)| {
            cluster.adopts
                && self.fits_pin(cluster.descent)
                && (has_forked || Some(**id) != self.own_id())
        };
        let adopted = all.iter().find(adopts).map(|(id, _)| *id).or(self.adopted);
        self.adopted = adopted.filter(|id| all.contains_key(id));
        if let Some(id) = self.adopted {
            return Verdict { follow: Some(all[&id].descent.clone()), refusal: String::new() };
        }

        let others = all.values().filter(|it| Some(it.descent.database_id) != self.own_id());
        let (mut fit, mut refusals) = (Vec::new(), Vec::new());
        for other in others {
            match self.objection(other, &all, sights, now) {
                Some(why) => refusals.push((other, why)),
                None => fit.push(other),
            }
        }
        let has_most = |it: &&Cluster| self.own.is_none() && it.nodes * 2 > sights.len();
        let chosen =
            fit.iter().copied().find(has_most).or(fit.first().copied().filter(|_| fit.len() == 1));
        for other in
            fit.into_iter().filter(|it| chosen.is_none_or(|chosen| chosen.descent != it.descent))
        {
            refusals.push((other, "it is one of several that are on offer".into()));
        }
        let describe = |(other, why): &(&Cluster, String)| {
            let node = other.sight.offer().map_or("", |(offer, _)| &offer.node);
            let (at, name) = (&other.sight.address, other.descent.name());
            format!("refuses node {node} at {at}, with database {name}: {why}; ")
        };
        let mut refusal = String::from_iter(refusals.iter().map(describe));
        if !refusal.is_empty() {
            refusal.push_str("`pdba cards adopt` there changes that");
        }
        // A card with a copy waits until the other is seen to work.
        let chosen = chosen.filter(|it| self.own.is_none() || it.active_at.is_some());
        let follow = chosen.map(|it| it.descent).or(self.own.as_ref()).cloned();
        Verdict { follow, refusal }
    }

    fn observe(&mut self, all: &BTreeMap<u64, Cluster>, now: Instant) {
        let Some(own) = self.own_id().and_then(|id| all.get(&id)) else { return };
        (self.own, self.own_heard_at) = (Some(own.descent.clone()), now);
        for (id, other) in all {
            if own.active_at > Some(other.sight.since + OVERLAP)
                && !own.descent.has_had(*id)
                && own.descent.ids().any(|id| other.descent.has_had(id))
                && !self.rivals.contains(id)
            {
                self.rivals.push(*id);
                let at = &other.sight.address;
                tracing::warn!(
                    "a card will not take node {at} for a restore, since it runs beside its source"
                );
            }
        }
    }

    fn objection(
        &self,
        other: &Cluster,
        all: &BTreeMap<u64, Cluster>,
        sights: &[Sight],
        now: Instant,
    ) -> Option<String> {
        let Cluster { descent, level, .. } = *other;
        let mut offers = sights.iter().filter_map(Sight::offer);
        let is_related = |to: &Descent| to.ids().any(|id| descent.has_had(id));
        let why = match &self.own {
            _ if !self.fits_pin(descent) => {
                return Some(format!("--database pins the card to {:016x}", self.pin?));
            }
            Some(own) if !is_related(own) => {
                return Some(format!("it is not the card's database, {}", own.name()));
            }
            _ if descent.is_rehearsal && !self.own.as_ref().is_some_and(|own| own.is_rehearsal) => {
                "it was restored for a rehearsal"
            }
            _ if offers.any(|(_, of)| of.retired.contains(&descent.database_id)) => {
                "that cluster was given up for a recovered one"
            }
            Some(own) => self.objection_to_relative(own, descent, all, sights, now)?,
            None if descent
                .ancestors
                .iter()
                .any(|id| all.contains_key(id) && !descent.retired.contains(id)) =>
            {
                "it is a restored copy of a cluster that is still running"
            }
            None if level == 0
                && all.values().any(|it| it.level > 0 && self.fits_pin(it.descent)) =>
            {
                "it is empty, and another is not"
            }
            None => return None,
        };
        Some(why.into())
    }

    fn objection_to_relative(
        &self,
        own: &Descent,
        other: &Descent,
        all: &BTreeMap<u64, Cluster>,
        sights: &[Sight],
        now: Instant,
    ) -> Option<&'static str> {
        let (id, running) = (own.database_id, all.get(&own.database_id));
        let is_recovery = other.retired.contains(&id);
        let is_fenced = sights
            .iter()
            .filter_map(Sight::offer)
            .any(|(_, of)| of.database_id == id && of.retired.contains(&id));
        let is_in_doubt =
            sights.iter().any(|it| !matches!(it.heard, Heard::Offer(_) | Heard::Closed(_)));
        let grace = if is_in_doubt { GRACE_IN_DOUBT } else { GRACE };
        let has_active = running.is_some_and(|it| it.active_at.is_some());
        match () {
            () if own.ancestors.contains(&other.database_id) => {
                Some("the card's own cluster was restored or recovered from that one")
            }
            () if is_recovery && is_fenced => None,
            () if has_active || other.ids().any(|id| self.rivals.contains(&id)) => {
                Some("it is a copy that has run beside the card's own cluster")
            }
            () if is_recovery => None,
            () if running.is_some() => {
                Some("it is a restored copy, and the card's own cluster still runs")
            }
            () if now < self.own_heard_at + grace => {
                Some("it is a restored copy, and the card's own cluster may yet come back")
            }
            () => None,
        }
    }
}
