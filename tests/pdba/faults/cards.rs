//! The faults that could mislead a card, or take from it what it has served.

use std::thread::sleep;
use std::time::Duration;

use rand::RngExt;
use rand::seq::IndexedRandom;

use super::run::{Run, VOTERS};
use crate::harness::{Harm, eventually, pdba, run};

pub const CRASH_POINTS: [&str; 3] = ["card-writes-levels", "card-writes-rows", "card-has-rows"];

/// What runs at an address that the card has in its list, beside the cluster.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Stranger {
    Empty,
    /// Another database, which is further.
    Foreign,
    /// A restore of a backup that has just been taken.
    Rehearsal,
}

impl Stranger {
    pub const ALL: [Self; 3] = [Self::Empty, Self::Foreign, Self::Rehearsal];
}

impl Run {
    pub(super) fn card_loses_power(&mut self) {
        self.card.lose_power(&mut self.random);
    }

    pub(super) fn crash_card_at(&mut self, point: &'static str) {
        self.card.machine.set_fault(point);
        if point.ends_with("rows") {
            self.card.machine.set_fault("card-rows-due");
        }
        eventually(point, || self.card.has_exited().then_some(()));
        self.card_loses_power();
    }

    /// The card restarts while the only node that it can reach is behind it, and perhaps without a file.
    pub(super) fn leave_card_a_stale_node(&mut self, active: usize) {
        let stale = self.other_than(active);
        self.cluster.isolate(stale);
        self.writes_go_on();
        self.card_is_asked();
        let others = Vec::from_iter((0..VOTERS).filter(|node| *node != stale));
        self.crash(&others, |run, node| {
            if Some(&node) == others.last() {
                run.card.kill();
                if run.random.random() {
                    run.harm_cards_files();
                }
                run.card.restart();
                run.hold(2500..3500);
            }
        });
        self.cluster.heal();
    }

    fn harm_cards_files(&mut self) {
        let folder = std::fs::read_dir(self.card.machine.path("data/east-0001")).unwrap();
        let mut files = Vec::from_iter(folder.map(|entry| entry.unwrap().path()));
        files.sort();
        let harm = [Harm::Missing, Harm::Shortened, Harm::Zeroed].choose(&mut self.random).unwrap();
        self.card.machine.harm(files.choose(&mut self.random).unwrap(), *harm);
        self.card.machine.sync_all();
    }

    /// Waits until the history has an answer from the level that the cluster has now.
    fn card_is_asked(&self) {
        let level = self.clients.highest_levels().0;
        eventually("the card is asked", || {
            (self.clients.highest_levels().1 >= level).then_some(())
        });
    }

    /// It is then all that the card can reach, for longer than the card waits before it takes a restore.
    pub(super) fn run_a_stranger(&mut self, stranger: Stranger) {
        let (backup, data) = (self.stranger.path("backup"), self.stranger.path("data"));
        _ = std::fs::remove_dir_all(&data);
        self.card_is_asked();
        if stranger == Stranger::Rehearsal {
            let take = ["backup", backup.to_str().unwrap()];
            eventually("a backup is taken", || self.cluster[0].cli(&take).success.then_some(()));
            run(pdba().arg("restore").arg(&backup).arg("--data").arg(&data), b"").ok();
        }
        let warnings = |run: &Self| run.card.log().matches("will not take node").count();
        let before = warnings(self);
        self.stranger.start();
        match stranger {
            Stranger::Empty => {}
            Stranger::Foreign => {
                self.stranger.raise_level_to(self.clients.highest_levels().0 + 500)
            }
            Stranger::Rehearsal => {
                eventually("the card has seen it", || (warnings(self) > before).then_some(()))
            }
        }
        self.crash(&[0, 1, 2], |run, node| {
            if node == VOTERS - 1 {
                if run.random.random() {
                    run.card.restart();
                }
                sleep(Duration::from_secs(4));
            }
        });
        self.stranger.raises("card_refuses");
        self.stranger.kill();
    }
}
