//! The promises, under faults: seeded runs that break a cluster while clients record a history.

mod cards;
mod check;
mod clients;
mod copies;
mod disks;
mod harm;
mod history;
mod links;
mod losses;
mod main_job;
mod nemesis;
mod overload;
mod run;
mod sites;
mod sizes;
mod stalls;
mod surroundings;
mod upgrade;

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};

use nemesis::Fault;
use run::{Plan, Run};

use crate::harness::Harm;

fn holds(has_witness: bool, seed: u64, faults: &[Fault]) {
    let plan = Plan { seed, has_witness, faults: faults.to_vec(), ..Plan::default() };
    Run::start(plan).finish().unwrap_or_else(|violation| panic!("seed {seed}: {violation}"));
}

macro_rules! through_all_faults {
    ($layout:ident, $has_witness:literal) => {
        mod $layout {
            use super::*;

            #[test]
            fn through_crashes_and_pauses() {
                use Fault::*;
                let of_power = [PowerLossOne, PowerLossAll, TornLogs, KillCard];
                holds($has_witness, 1, &[[KillOne, KillActive, KillAll, Pause], of_power].concat());
            }

            #[test]
            fn through_network_faults_and_switchovers() {
                use Fault::*;
                let others = [Switchovers, TargetDies, LostProposal, Mixed, Mixed];
                holds($has_witness, 2, &[&[Isolate, OneWay, Partial, Delay], &others[..]].concat());
            }

            #[test]
            fn through_disk_faults_and_new_members() {
                use Fault::*;
                holds($has_witness, 3, &[FlipInTables, FlipInLog, FullDisk, WipedDisk, NewReplica]);
            }

            #[test]
            fn through_lost_files_old_folders_and_clones() {
                use Fault::*;
                let faults = [Harm::ALL.map(LostLogFile), Harm::ALL.map(LostTables)].concat();
                let others = [OldFolder, Cloned, MixedWithDamage];
                holds($has_witness, 5, &[&faults[..], &others].concat());
            }

            #[test]
            fn through_stalled_disks_odd_links_and_stepped_clocks() {
                use Fault::*;
                let links = [LargePacketsLost, RepliesLost, LateReplies];
                let others = [HungDisk, SlowDisk, ClockStep, LargeTransactions, Mixed];
                holds($has_witness, 6, &[&links[..], &others].concat());
            }

            #[test]
            #[cfg_attr(not(debug_assertions), ignore = "a release build has no crash points")]
            fn through_a_crash_at_each_named_point() {
                holds($has_witness, 4, &nemesis::CRASH_POINTS.map(Fault::CrashAt));
            }

            #[test]
            fn for_a_card_among_stale_empty_and_foreign_nodes() {
                use Fault::*;
                let strangers = cards::Stranger::ALL.map(Beside);
                let others = [StaleNode, CardPowerLoss, StaleNode];
                holds($has_witness, 7, &[strangers, others].concat());
            }

            #[test]
            #[cfg_attr(not(debug_assertions), ignore = "a release build has no crash points")]
            fn for_a_card_that_is_killed_while_it_saves() {
                holds($has_witness, 8, &cards::CRASH_POINTS.map(Fault::CardCrashAt));
            }
        }
    };
}

through_all_faults!(three_nodes_keep_the_promises, false);
through_all_faults!(a_pair_and_a_witness_keep_the_promises, true);

#[cfg(debug_assertions)]
mod planted {
    use super::*;

    /// A bug shows only if a fault meets it at the right moment, so there are several faults and seeds.
    fn is_caught(planted: &'static [&'static str], fault: Fault, signs: &[&str]) {
        let violation = (0..60).find_map(|seed| {
            Run::start(Plan { seed, faults: vec![fault; 2], planted, ..Plan::default() })
                .finish()
                .err()
        });
        let violation = violation.expect("the bug was not caught");
        assert!(signs.iter().any(|sign| violation.contains(sign)), "{violation}");
    }

    #[test]
    fn acknowledging_before_the_quorum_is_caught() {
        // If no failover loses the write, a read has missed it.
        is_caught(&["no-quorum"], Fault::Isolate, &["is lost", "not strictly serializable"]);
    }

    #[test]
    fn dropping_the_fsync_is_caught() {
        // Otherwise the nodes would notice, and stop.
        is_caught(&["no-fsync", "trusting-log"], Fault::PowerLossAll, &["is lost"]);
    }

    #[test]
    fn reading_without_the_lease_is_caught() {
        is_caught(&["no-lease"], Fault::Isolate, &["not strictly serializable"]);
    }

    #[test]
    fn a_lease_that_counts_requests_which_never_arrived_is_caught() {
        is_caught(&["credulous-lease"], Fault::LateReplies, &["not strictly serializable"]);
    }

    #[test]
    fn a_log_that_does_not_miss_a_file_is_caught() {
        is_caught(&["trusting-log"], Fault::LostLogFile(Harm::Missing), &["is lost"]);
    }

    #[test]
    fn a_card_that_forgets_what_it_has_served_is_caught() {
        is_caught(&["forgetful-card"], Fault::StaleNode, &["is older than"]);
    }

    #[test]
    fn skipping_the_predecessor_check_is_caught() {
        is_caught(&["no-predecessor-check"], Fault::LostProposal, &["not strictly serializable"]);
    }
}

/// Runs with random faults, until `SOAK_FAULTS` have passed. `SOAK_SEED` is the first run's seed.
/// Half of the runs have a witness, or with `SOAK_WITNESS` all (1) or none (0).
#[test]
#[ignore = "takes long: make soak"]
fn soak() {
    const FAULTS_IN_A_RUN: usize = 20;
    let number = |name| std::env::var(name).ok().map(|text| text.parse::<u64>().unwrap());
    let runs = (number("SOAK_FAULTS").unwrap_or(1000) as usize).div_ceil(FAULTS_IN_A_RUN);
    let seeds = AtomicU64::new(number("SOAK_SEED").unwrap_or_else(|| rand::random::<u32>().into()));
    let (begun, passed) = (AtomicUsize::new(0), AtomicUsize::new(0));
    std::thread::scope(|scope| {
        for _ in 0..number("SOAK_CLUSTERS").unwrap_or(2) {
            scope.spawn(|| {
                while begun.fetch_add(1, Ordering::Relaxed) < runs {
                    let seed = seeds.fetch_add(1, Ordering::Relaxed);
                    let has_witness = number("SOAK_WITNESS").map_or(seed % 4 >= 2, |it| it == 1);
                    holds(has_witness, seed, &nemesis::draw(seed, FAULTS_IN_A_RUN));
                    let runs = passed.fetch_add(1, Ordering::Relaxed) + 1;
                    eprintln!("{} faults have passed", runs * FAULTS_IN_A_RUN);
                }
            });
        }
    });
}
