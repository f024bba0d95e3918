//! What a card chooses, given what the nodes offer as time passes.

use std::time::Duration;

use tokio::time::Instant;

use super::database::Allegiance;
use super::node::Nodes;
use super::scouts::{Heard, Sight};
use crate::proto::v1::{Descent, Offer};

/// `ids` are those that the database has had, oldest first.
fn descent(ids: &[u64], retired: &[u64]) -> Descent {
    let (id, ancestors) = ids.split_last().unwrap();
    Descent {
        database_id: *id,
        ancestors: ancestors.into(),
        retired: retired.into(),
        is_rehearsal: false,
    }
}

fn offer(ids: &[u64]) -> Offer {
    Offer { descent: Some(descent(ids, &[])), level: 10, has_active: true, ..Offer::default() }
}

fn with(ids: &[u64], change: impl FnOnce(&mut Offer)) -> Heard {
    let mut offer = offer(ids);
    change(&mut offer);
    Heard::Offer(offer)
}

fn up(ids: &[u64]) -> Heard {
    with(ids, |_| ())
}

fn alone(ids: &[u64]) -> Heard {
    with(ids, |it| it.has_active = false)
}

fn recovered(ids: &[u64]) -> Heard {
    with(ids, |it| it.descent = Some(descent(ids, &ids[..ids.len() - 1])))
}

fn down() -> Heard {
    Heard::Closed(String::new())
}

struct World {
    now: Instant,
    sights: Vec<Sight>,
    card: Allegiance,
}

impl World {
    fn new(own: &[u64], pin: Option<u64>) -> Self {
        let now = Instant::now();
        let mut card = Allegiance::new(pin, now);
        card.own = (!own.is_empty()).then(|| descent(own, &[]));
        Self { now, sights: Vec::new(), card }
    }

    fn tick(&mut self, heard: &[Heard]) {
        self.now += Duration::from_secs(1);
        self.sights.resize(heard.len(), Sight::new("node".parse().unwrap(), self.now));
        for (sight, heard) in self.sights.iter_mut().zip(heard) {
            sight.hear(heard.clone(), self.now, self.now);
        }
    }

    /// Whom the card follows after hearing the same for some seconds, and whether it refuses any.
    fn after(&mut self, seconds: u32, heard: &[Heard]) -> (Option<u64>, bool) {
        let judge = |_| {
            self.tick(heard);
            self.card.judge(&self.sights, false, self.now)
        };
        let verdict = (0..seconds).map(judge).fold(None, |_, last| Some(last)).unwrap();
        (verdict.follow.map(|it| it.database_id), !verdict.refusal.is_empty())
    }
}

#[test]
fn another_database_is_refused_however_it_came_about_until_an_operator_says_so() {
    for other in [up(&[9]), up(&[8, 9]), recovered(&[8, 9]), with(&[9], |it| it.level = 0)] {
        assert_eq!(World::new(&[1], None).after(100, &[down(), other]), (Some(1), true));
    }
    let adopting = [up(&[1]), with(&[9], |it| it.adopts = true)];
    assert_eq!(World::new(&[1], None).after(1, &adopting), (Some(9), false));
    assert_eq!(World::new(&[1], Some(1)).after(1, &adopting), (Some(1), true));
}

#[test]
fn a_restore_is_followed_only_once_the_own_cluster_is_gone() {
    let mut world = World::new(&[1], None);
    assert_eq!(world.after(100, &[alone(&[1]), up(&[1, 2])]), (Some(1), true));
    let silent = [Heard::Silent(String::new()), up(&[1, 2])];
    assert_eq!(world.after(29, &silent), (Some(1), true));
    assert_eq!(world.after(1, &silent), (Some(2), false));

    let damaged = with(&[1, 3], |it| it.is_out_of_service = true);
    assert_eq!(World::new(&[1, 3], None).after(3, &[damaged, up(&[1, 2])]), (Some(2), false));
    assert_eq!(World::new(&[1], None).after(9, &[up(&[1, 2]), up(&[1, 3])]), (Some(1), true));
}

#[test]
fn a_rehearsal_is_never_taken_for_a_restore() {
    let mut world = World::new(&[1], None);
    assert_eq!(world.after(4, &[up(&[1]), up(&[1, 2])]), (Some(1), true));
    for later in [up(&[1, 2]), up(&[1, 2, 3])] {
        assert_eq!(world.after(100, &[down(), later]), (Some(1), true));
    }
    assert_eq!(world.after(1, &[down(), up(&[1, 4])]), (Some(4), false));

    let marked = [with(&[1, 2], |it| it.descent.as_mut().unwrap().is_rehearsal = true)];
    assert_eq!(World::new(&[1], None).after(100, &marked), (Some(1), true));
    assert_eq!(World::new(&[], None).after(100, &marked), (None, true));
}

#[test]
fn a_recovery_is_followed_at_once_and_never_undone() {
    assert_eq!(
        World::new(&[1], None).after(1, &[alone(&[1]), recovered(&[1, 2])]),
        (Some(2), false)
    );

    let mut world = World::new(&[1], None);
    assert_eq!(world.after(9, &[up(&[1]), recovered(&[1, 2])]), (Some(1), true));
    let fenced =
        with(&[1], |it| (it.descent, it.is_out_of_service) = (Some(descent(&[1], &[1])), true));
    assert_eq!(world.after(1, &[fenced, recovered(&[1, 2])]), (Some(2), false));
    world.card.join(descent(&[1, 2], &[1]));
    assert_eq!(world.after(100, &[up(&[1]), down()]), (Some(2), true));
}

#[test]
fn a_card_with_no_copy_takes_a_database_only_if_there_is_no_doubt() {
    let first = |pin, heard: &[Heard]| World::new(&[], pin).after(1, heard).0;
    let empty = || with(&[9], |it| it.level = 0);
    assert_eq!(first(None, &[empty(), down()]), Some(9));
    assert_eq!(first(None, &[empty(), empty(), alone(&[1])]), Some(1));
    assert_eq!(first(None, &[up(&[1, 2]), alone(&[1])]), Some(1));
    assert_eq!(first(None, &[up(&[1]), up(&[1]), recovered(&[1, 2])]), Some(2));
    assert_eq!(first(None, &[up(&[1]), up(&[9])]), None);
    assert_eq!(first(None, &[up(&[1]), up(&[9]), up(&[9])]), Some(9));
    assert_eq!(first(Some(1), &[up(&[1, 2]), up(&[9]), up(&[9])]), Some(2));
    assert_eq!(first(Some(1), &[empty()]), None);
}

#[test]
fn a_card_leaves_its_preferred_node_while_that_lags_and_returns_once_it_is_steady() {
    let mut world = World::new(&[1], None);
    let (mut nodes, mut followed) = (Nodes::new(2, 1, Some("home".into()), world.now), None);
    let at = |level, site: &str| with(&[1], |it| (it.level, it.site) = (level, site.into()));
    let mut second = |home, away| {
        world.tick(&[at(home, "home"), at(away, "away")]);
        nodes.update(&world.sights, Some(1), false, world.now);
        followed = followed.filter(|node| nodes.reason_to_leave(*node, world.now).is_none());
        *followed.get_or_insert_with(|| nodes.best(world.now).unwrap())
    };
    // Offers are of different ages, so one that is a little behind does not lag.
    assert!((1..20).all(|level| second(level, level + 1) == 0));
    assert_eq!(Vec::from_iter((21..27).map(|level| second(19, level))), [0, 0, 0, 0, 1, 1]);
    assert!((20..30).all(|level| second(level, level * 10) == 1));
    assert_eq!(Vec::from_iter((0..6).map(|_| second(300, 300))), [1, 1, 1, 1, 0, 0]);
}
