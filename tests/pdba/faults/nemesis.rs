//! The faults. Each is inflicted, held for a while, and then mended.

use std::net::IpAddr;
use std::sync::atomic::Ordering;
use std::thread::sleep;
use std::time::{Duration, Instant};

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rustix::process::Signal;

use super::cards::{self, Stranger};
use super::clients::PADDING_COMMANDS;
use super::run::{LEASE, Run, VOTERS};
use crate::harness::{Fate, Harm, WITNESS, eventually, this_build};

pub const CRASH_POINTS: [&str; 9] = [
    "before-listing",
    "before-append",
    "before-sync",
    "after-append",
    "after-apply",
    "before-purge",
    "after-purge",
    "before-install",
    "after-install",
];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    KillOne,
    KillActive,
    KillAll,
    KillCard,
    CardPowerLoss,
    CardCrashAt(&'static str),
    /// The card restarts while it can reach only a node that is behind it.
    StaleNode,
    Beside(Stranger),
    /// Stops the active for longer than its lease.
    Pause,
    PowerLossOne,
    PowerLossAll,
    /// The power of all nodes fails in the middle of their writes.
    TornLogs,
    CrashAt(&'static str),
    /// Cuts the active off.
    Isolate,
    /// A node can send but not hear, or the reverse.
    OneWay,
    /// Two nodes cannot reach one another, but both reach the third.
    Partial,
    Delay,
    /// No more delay than the lease allows for, since healing needs a steady active.
    SlowLinks,
    /// What a node sends arrives only if it is small.
    LargePacketsLost,
    /// A node's requests arrive, but not their answers.
    RepliesLost,
    /// The active's last entry is answered late, and then it is cut off.
    LateReplies,
    HungDisk,
    SlowDisk,
    /// A node's time of day jumps by up to a day, and later back.
    ClockStep,
    LargeTransactions,
    Switchovers,
    TargetDies,
    LostProposal,
    WipedDisk,
    NewReplica,
    FullDisk,
    FlipInTables,
    FlipInLog,
    LostLogFile(Harm),
    LostTables(Harm),
    /// A node's whole folder is put back from a copy.
    OldFolder,
    /// A copy of a node runs beside it while the active fails.
    Cloned,
    /// A fault of the links, a clock or the load, and during it a brief one.
    Mixed,
    /// The same, with damage to a node's files in place of the brief one.
    MixedWithDamage,
    /// Restarts a node with this build, after SIGTERM or a crash.
    Upgrade(usize),
    /// Hands the lead to a node.
    Lead(usize),
    /// No fault: the cluster must come to this feature level.
    FeatureLevel(u32),
}

use Fault::*;

pub const OF_NETWORK: [Fault; 6] = [Isolate, OneWay, Partial, Delay, LargePacketsLost, RepliesLost];
pub const OF_PROCESSES: [Fault; 10] = [
    KillOne,
    KillActive,
    KillAll,
    KillCard,
    Pause,
    PowerLossOne,
    PowerLossAll,
    TornLogs,
    Switchovers,
    TargetDies,
];
const OF_LOAD: [Fault; 2] = [ClockStep, LargeTransactions];
const OF_PACE: [Fault; 2] = [HungDisk, SlowDisk];
const OTHERS: [Fault; 6] = [LostProposal, WipedDisk, NewReplica, FullDisk, LateReplies, Cloned];
/// Of a large transaction, which comes to about 2 MiB with the rows that it replaces.
const LARGE_COMMANDS: usize = 3000;

fn damages(random: &mut StdRng) -> [Fault; 5] {
    let [log, tables] = [(); 2].map(|()| *Harm::ALL.choose(random).unwrap());
    [FlipInTables, FlipInLog, LostLogFile(log), LostTables(tables), OldFolder]
}

pub fn draw(seed: u64, count: usize) -> Vec<Fault> {
    let mut random = StdRng::seed_from_u64(!seed);
    let draw = |_| {
        let crashes = [(); 2].map(|()| CrashAt(CRASH_POINTS.choose(&mut random).unwrap()));
        let crashes =
            [&crashes[..], &[CardCrashAt(cards::CRASH_POINTS.choose(&mut random).unwrap())]]
                .concat();
        let of_cards =
            [CardPowerLoss, StaleNode, Beside(*Stranger::ALL.choose(&mut random).unwrap())];
        // A release build has none.
        let crashes = if std::env::var_os("PDBA_PROGRAM").is_some() { &[][..] } else { &crashes };
        let alone =
            [&OF_NETWORK[..], &OF_PROCESSES, &OF_LOAD, &OF_PACE, &OTHERS, &of_cards, crashes]
                .concat();
        let all = [&alone[..], &damages(&mut random), &[Mixed; 10], &[MixedWithDamage; 2]].concat();
        *all.choose(&mut random).unwrap()
    };
    (0..count).map(draw).collect()
}

fn knob(fault: Fault) -> &'static str {
    if fault == HungDisk { "sync-hangs" } else { "sync-takes" }
}

impl Run {
    fn any(&mut self) -> usize {
        self.random.random_range(0..VOTERS)
    }

    pub(super) fn other_than(&mut self, node: usize) -> usize {
        (node + self.random.random_range(1..VOTERS)) % VOTERS
    }

    fn is_witness(&self, node: usize) -> bool {
        self.plan.has_witness && node == WITNESS
    }

    /// Or any node, if there is none just now.
    pub(super) fn active(&mut self) -> usize {
        let any = self.any();
        (0..VOTERS).find(|node| self.clients.is_active(*node)).unwrap_or(any)
    }

    pub(super) fn hold(&mut self, milliseconds: std::ops::Range<u64>) {
        sleep(Duration::from_millis(self.random.random_range(milliseconds)));
    }

    /// Kills nodes at one instant, and starts them again after `meanwhile`.
    pub(super) fn crash(&mut self, nodes: &[usize], meanwhile: impl Fn(&mut Self, usize)) {
        nodes.iter().for_each(|node| self.cluster[*node].signal(Signal::KILL));
        for node in nodes {
            self.cluster[*node].wait();
            meanwhile(self, *node);
        }
        self.hold(0..800);
        nodes.iter().for_each(|node| self.cluster[*node].launch());
    }

    fn lose_power(&mut self, node: usize) {
        self.cluster[node].lose_unsynced(&mut self.random);
    }

    pub fn inflict(&mut self, fault: Fault) {
        let (any, active) = (self.any(), self.active());
        self.note(fault);
        match fault {
            KillOne => self.crash(&[any], |_, _| ()),
            KillActive => self.crash(&[active], |_, _| ()),
            KillAll => self.crash(&[0, 1, 2], |_, _| ()),
            KillCard => self.card.restart(),
            CardPowerLoss => self.card_loses_power(),
            CardCrashAt(point) => self.crash_card_at(point),
            StaleNode => self.leave_card_a_stale_node(active),
            Beside(stranger) => self.run_a_stranger(stranger),
            PowerLossOne => self.crash(&[any], Self::lose_power),
            PowerLossAll => self.crash(&[0, 1, 2], Self::lose_power),
            TornLogs => {
                self.cluster.nodes[..VOTERS].iter().for_each(|it| it.set_in_shim("sync-hangs", ""));
                self.hold(50..300);
                self.crash(&[0, 1, 2], |run, node| {
                    run.cluster[node].clear_in_shim("sync-hangs");
                    run.lose_power(node);
                });
            }
            Pause => {
                self.cluster[active].signal(Signal::STOP);
                self.hold(600..1600);
                self.cluster[active].signal(Signal::CONT);
            }
            CrashAt(point) => self.crash_at(point, any),
            Isolate | OneWay | Partial | Delay | SlowLinks | LargePacketsLost | RepliesLost
            | ClockStep => self.during(fault, |run| run.hold(900..1800)),
            LargeTransactions => self.during(fault, |run| {
                let padding = || run.clients.padding.load(Ordering::Relaxed);
                eventually("one has been sent", || (padding() == 0).then_some(()));
            }),
            LateReplies => self.answer_late(active),
            HungDisk | SlowDisk => {
                let node = self.stall_disk(fault, active);
                // The other two must carry on by themselves.
                self.cluster.active_among(&Vec::from_iter((0..VOTERS).filter(|it| *it != node)));
                self.writes_go_on();
                self.mend_disk(fault, node);
            }
            Mixed => {
                let first = *[&OF_NETWORK[..], &OF_LOAD].concat().choose(&mut self.random).unwrap();
                let second =
                    *[&OF_PROCESSES[..], &OF_PACE].concat().choose(&mut self.random).unwrap();
                self.during(first, |run| {
                    run.hold(0..700);
                    if OF_PACE.contains(&second) {
                        let node = run.stall_disk(second, active);
                        run.hold(500..2000);
                        run.mend_disk(second, node);
                    } else {
                        run.inflict(second);
                    }
                    run.hold(0..700);
                });
            }
            MixedWithDamage => {
                let first = *[SlowLinks, ClockStep].choose(&mut self.random).unwrap();
                let second = *damages(&mut self.random).choose(&mut self.random).unwrap();
                self.during(first, |run| run.inflict(second));
            }
            Switchovers => {
                for _ in 0..6 {
                    let node =
                        self.random.random_range(0..VOTERS - usize::from(self.plan.has_witness));
                    let _asking = self.ask_to_take_over(node);
                    self.hold(0..200);
                }
            }
            TargetDies => {
                let other = self.other_than(active);
                let target = if self.is_witness(other) { 1 - active } else { other };
                let _asking = self.ask_to_take_over(target);
                self.hold(0..30);
                self.crash(&[target], |_, _| ());
            }
            LostProposal => {
                self.cluster[active].set_fault("lose-proposal");
                self.hold(600..900);
            }
            WipedDisk => self.replace(any, None),
            NewReplica => self.add_and_remove_a_member(),
            FullDisk => {
                self.disks[any].fill();
                self.hold(500..1500);
                if self.random.random() {
                    self.crash(&[any], |_, _| ());
                }
                self.disks[any].make_room();
            }
            FlipInTables => self.flip(any, "tables", "sst"),
            FlipInLog => self.flip(any, "log", "log"),
            LostLogFile(harm) => self.lose_log_file(active, harm),
            LostTables(harm) => self.lose_tables(any, harm),
            OldFolder => self.put_folder_back(any),
            Cloned => self.run_a_clone(any, active),
            Upgrade(node) => {
                if self.random.random() {
                    _ = self.cluster[node].stop()
                } else {
                    self.cluster[node].kill()
                }
                self.cluster[node].program = this_build();
                self.cluster[node].launch();
            }
            FeatureLevel(level) => eventually("the feature level rises", || {
                (self.cluster[any].status()["feature_level"] == level).then_some(())
            }),
            Lead(node) => eventually("it takes over", || {
                self.cluster[node]
                    .cli(&["switchover", "--to", &format!("n{node}")])
                    .success
                    .then_some(())
            }),
        }
    }

    /// Holds a fault of the links, a clock or the load for as long as `meanwhile` takes.
    fn during(&mut self, fault: Fault, meanwhile: impl FnOnce(&mut Self)) {
        let (any, active) = (self.any(), self.active());
        self.note(fault);
        match fault {
            ClockStep => {
                self.cluster[any].set_in_shim("clock", self.random.random_range(-86_400..86_400))
            }
            LargeTransactions => self.clients.padding.store(LARGE_COMMANDS, Ordering::Relaxed),
            _ => self.break_network(fault, active),
        }
        meanwhile(self);
        match fault {
            ClockStep => self.cluster[any].clear_in_shim("clock"),
            _ => self.clients.padding.store(0, Ordering::Relaxed),
        }
        self.cluster.heal();
    }

    fn stall_disk(&mut self, fault: Fault, active: usize) -> usize {
        let node = if self.random.random_ratio(3, 4) { active } else { self.any() };
        self.note(fault);
        self.cluster[node].set_in_shim(knob(fault), self.random.random_range(300..1500));
        node
    }

    fn mend_disk(&self, fault: Fault, node: usize) {
        self.cluster[node].clear_in_shim(knob(fault));
    }

    /// The first answer has the active tell the other standby of the commit. The second must not count
    /// as an answer to that, which never arrives.
    fn answer_late(&mut self, active: usize) {
        self.clients.paused.store(true, Ordering::Relaxed);
        self.hold(150..151);
        let others = [1, 2].map(|step| (active + step) % VOTERS);
        let [of_active, of_first] = [active, others[0]].map(|it| IpAddr::from(self.cluster[it].ip));
        let (clients, proxies) = (&self.clients, &self.cluster.proxies);
        let break_links = || {
            let start = Instant::now();
            proxies.rule(move |way, _| match start.elapsed().div_duration_f32(LEASE) {
                ..0.06 if way.from == of_active => Fate::Passes,
                ..0.3 if way.to == of_active => Fate::Arrives(
                    start + LEASE.mul_f32(if way.from == of_first { 0.78 } else { 0.84 }),
                ),
                _ if [way.from, way.to].contains(&of_active) => Fate::IsHeld,
                _ => Fate::Passes,
            });
        };
        // It renews the lease, which then lasts until the first answer.
        clients.write_once(active, || ());
        sleep(LEASE / 50);
        std::thread::scope(|scope| {
            scope.spawn(|| clients.write_once(active, break_links));
            // The old active believes in its lease for moments only.
            let takes_write = |_| {
                sleep(LEASE / 100);
                others.iter().any(|node| clients.write_once(*node, || ()))
            };
            eventually("another node takes a write", || (0..300).any(takes_write).then_some(()));
        });
        self.hold(200..201);
        self.clients.paused.store(false, Ordering::Relaxed);
        self.cluster.heal();
    }

    fn break_network(&mut self, fault: Fault, active: usize) {
        let one = if self.random.random() { active } else { self.any() };
        let (other, is_deaf) = (self.other_than(one), self.random.random());
        match fault {
            Isolate => self.cluster.isolate(active),
            OneWay if is_deaf => (0..VOTERS).for_each(|from| self.cluster.cut(from, one)),
            OneWay => (0..VOTERS).for_each(|to| self.cluster.cut(one, to)),
            Partial => {
                [(one, other), (other, one)].into_iter().for_each(|(a, b)| self.cluster.cut(a, b))
            }
            SlowLinks => self.cluster.proxies.delay(LEASE / 20),
            LargePacketsLost | RepliesLost => {
                let ip = IpAddr::from(self.cluster[one].ip);
                self.cluster.proxies.rule(move |way, bytes| match fault {
                    LargePacketsLost if way.from == ip && bytes > 400 => Fate::IsHeld,
                    RepliesLost if way.to == ip && way.is_reply => Fate::IsHeld,
                    _ => Fate::Passes,
                })
            }
            _ => {
                self.cluster.proxies.delay(Duration::from_millis(self.random.random_range(5..150)))
            }
        }
    }

    /// The answer is not waited for.
    fn ask_to_take_over(&self, node: usize) -> crate::harness::Pdbi {
        let mut pdbi = self.cluster[node].socket();
        pdbi.send("connect()");
        pdbi.send("switchover(side active, timeout 1)");
        pdbi
    }

    pub(super) fn pad_until(&mut self, what: &str, mut is_enough: impl FnMut(&mut Self) -> bool) {
        self.clients.padding.store(PADDING_COMMANDS, Ordering::Relaxed);
        eventually(what, || is_enough(self).then_some(()));
        self.clients.padding.store(0, Ordering::Relaxed);
    }

    fn crash_at(&mut self, point: &'static str, node: usize) {
        if point.ends_with("install") {
            // Whoever is the active must then send a copy of its tables.
            let has_purged = |node: &crate::harness::Node| node.log().contains("purged the log");
            self.pad_until("all logs are purged", |run| {
                run.cluster.nodes[..VOTERS].iter().all(has_purged)
            });
            return self.replace(node, Some(point));
        }
        self.cluster[node].set_fault(point);
        if point.ends_with("purge") || point.ends_with("listing") {
            self.pad_until(point, |run| run.cluster[node].has_exited());
        }
        self.cluster[node].wait();
        self.lose_power(node);
        self.cluster[node].launch();
    }

    /// Repeats a `pdba member` command until it is done, or says that it had been.
    fn member(&self, args: &[&str], done_already: &str) {
        let hosts =
            Vec::from_iter(self.cluster.nodes[..VOTERS].iter().map(|node| node.ip.to_string()))
                .join(",");
        eventually(&format!("member {args:?} succeeds"), || {
            let ran = crate::harness::run(
                crate::harness::pdba().arg("member").args(args).args(["--host", &hosts]),
                b"",
            );
            (ran.success || ran.stderr.contains(done_already)).then_some(())
        });
    }

    fn replace(&mut self, node: usize, crash_point: Option<&str>) {
        let name = format!("n{node}");
        self.cluster[node].kill();
        self.cluster[node].wipe();
        self.member(&["remove", &name], "there is no member");
        // With the last node of an old release gone, the feature level may rise at any moment.
        if (0..VOTERS).all(|other| other == node || self.cluster[other].program == this_build()) {
            self.cluster[node].program = this_build();
        }
        let add = ["add", &self.cluster.entry(node), "--witness"];
        self.member(&add[..2 + usize::from(self.is_witness(node))], "already");
        self.cluster[node].flags[2] = "--join".into();
        if let Some(point) = crash_point {
            self.cluster[node].set_fault(point);
            let serve = self.cluster[node].serve();
            self.cluster[node].spawn(serve);
            self.cluster[node].wait();
            self.lose_power(node);
        }
        self.cluster[node].launch();
        self.member(&["promote", &name], "a voter already");
    }

    /// It joins as a replica, votes for a while, and leaves.
    fn add_and_remove_a_member(&mut self) {
        let new = self.cluster.grow();
        let name = format!("n{new}");
        self.member(&["add", &self.cluster.entry(new)], "already");
        self.cluster[new].launch();
        self.member(&["promote", &name], "a voter already");
        self.hold(0..300);
        self.cluster[new].kill();
        self.member(&["remove", &name], "there is no member");
    }
}
