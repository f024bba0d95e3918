//! The faults that take from a node what it had synced, or make two of it.

use super::run::{Run, VOTERS};
use crate::harness::{Harm, eventually, flip_byte};

impl Run {
    fn healings(&self, node: usize) -> usize {
        self.cluster[node].log().matches("has healed").count()
    }

    /// Starts a node whose files have been changed.
    fn launch_harmed(&mut self, node: usize) {
        self.harms += 1;
        self.cluster[node].sync_all();
        self.cluster[node].launch();
    }

    fn comes_to_heal(&self, node: usize, healings_before: usize) {
        let is_trusting = self.plan.planted.contains(&"trusting-log");
        eventually("the node heals", || {
            (is_trusting || self.healings(node) > healings_before).then_some(())
        });
    }

    /// Damages the first record of each file, which the node reads as it starts.
    pub(super) fn flip(&mut self, node: usize, part: &str, extension: &str) {
        let before = self.healings(node);
        // Stopping flushes the tables, so that there is a file.
        if part == "tables" {
            _ = self.cluster[node].stop()
        } else {
            self.cluster[node].kill()
        }
        self.cluster[node].files(part, extension).iter().for_each(|file| flip_byte(file, 10));
        self.launch_harmed(node);
        if part == "log" {
            self.comes_to_heal(node, before);
        } else {
            self.comes_to_be_sound(node);
        }
    }

    /// Damaged tables may be made again from the log, or may be found out only when they are read.
    fn comes_to_be_sound(&self, node: usize) {
        eventually("all are sound", || self.cluster[node].cli(&["verify"]).success.then_some(()));
    }

    /// The loss is of writes that only this standby and the active have, and the active then goes.
    pub(super) fn lose_log_file(&mut self, active: usize, harm: Harm) {
        let victim = self.other_than(active);
        let behind = VOTERS - active - victim;
        self.cluster[victim].copy_while_running();
        self.cluster[behind].kill();
        // The first may have been on their way already.
        (0..2).for_each(|_| self.writes_go_on());
        [active, victim].into_iter().for_each(|node| self.cluster[node].kill());
        let node = &self.cluster[victim];
        let file = node.files("log", "log").pop().unwrap();
        node.harm(&file, harm);
        self.launch_harmed(victim);
        self.cluster[behind].launch();
        self.hold(1500..2000);
        self.cluster[active].launch();
    }

    pub(super) fn lose_tables(&mut self, node: usize, harm: Harm) {
        self.cluster[node].copy_while_running();
        let purges = |run: &Self| run.cluster[node].log().matches("purged the log").count();
        let before = purges(self);
        self.pad_until("the log is purged", |run| purges(run) > before + 1);
        self.cluster[node].stop();
        let tables = self.cluster[node].path("data/tables");
        match (harm, self.cluster[node].files("tables", "sst").pop()) {
            (Harm::Shortened | Harm::Zeroed, Some(file)) => self.cluster[node].harm(&file, harm),
            _ => std::fs::remove_dir_all(&tables).unwrap(),
        }
        if harm == Harm::Older {
            let older = self.cluster[node].path("copy/tables");
            crate::harness::run(
                std::process::Command::new("cp").arg("-r").args([older, tables]),
                b"",
            )
            .ok();
        }
        self.launch_harmed(node);
        self.comes_to_be_sound(node);
    }

    pub(super) fn put_folder_back(&mut self, node: usize) {
        let (copy, before) = (self.cluster[node].copy_while_running(), self.healings(node));
        (0..2).for_each(|_| self.writes_go_on());
        // By then the others have seen what it has synced since.
        self.all_serve();
        self.cluster[node].kill();
        self.cluster[node].put_back(&copy);
        self.launch_harmed(node);
        self.comes_to_heal(node, before);
    }

    pub(super) fn run_a_clone(&mut self, node: usize, active: usize) {
        let mut clone = self.cluster.clone_of(node);
        clone.launch();
        self.hold(0..1000);
        self.crash(&[active], |run, _| run.hold(500..1500));
        self.writes_go_on();
        assert!(!clone.log().contains("this node is the active"), "a clone has been the active");
    }
}
