//! Random databases that use every field of a DN, and nest their blocks.

use std::collections::BTreeMap;

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::harness::{Card, Node, Pdbi, field};

const SINGLES: std::ops::Range<u32> = 0x10000..0x10008;
/// Across a carry, since blocks are cut in hex.
const IN_BLOCKS: std::ops::Range<u32> = 0x200f4..0x2010c;

fn node() -> Node {
    let node = Node::started();
    node.set("self_healing", "on");
    node
}

fn fields(random: &mut StdRng, of_block: bool) -> String {
    let nsdn = format!("{:x}", random.random_range(SINGLES));
    let choices: [(&str, &[&str]); 11] = [
        ("pt", &["0", "36", "none"]),
        ("rn", &["d1", "d2"]),
        ("vms", &["a1", "none"]),
        ("grn", &["a1", "none"]),
        ("asd", &["0", "00ffffffff", "none"]),
        ("st", &["0", "1"]),
        ("nsdn", &[&nsdn, &nsdn, "none"]),
        ("cgbl", &["yes", "no"]),
        ("cdbl", &["yes", "no"]),
        ("lsblset", &["0", "255", "none"]),
        ("split", &["yes", "yes", "no"]),
    ];
    let count = random.random_range(1..=3);
    let chosen: Vec<_> = choices[..10 + usize::from(of_block)].sample(random, count).collect();
    chosen
        .iter()
        .map(|(label, values)| format!(", {label} {}", values.choose(random).unwrap()))
        .collect()
}

fn succeeds(pdbi: &mut Pdbi, request: &str) -> bool {
    let reply = pdbi.ask(request);
    assert!(
        !["1004", "1012", "1031"].contains(&field(&reply, "rc").unwrap()),
        "{request}: {reply}"
    );
    field(&reply, "rc") == Some("0")
}

/// Gives the blocks that are left, each with the `rn` that it was last given.
fn provision(pdbi: &mut Pdbi, random: &mut StdRng) -> BTreeMap<(u32, u32), Option<String>> {
    let mut blocks = BTreeMap::<_, Option<String>>::new();
    for _ in 0..600 {
        let (dn, of_dn, of_block) =
            (random.random_range(SINGLES), fields(random, false), fields(random, true));
        let request = match random.random_range(0..8) {
            0 | 1 => format!("ent_sub(dn {dn:x}{of_dn}, force yes)"),
            2 => format!("dlt_sub(dn {dn:x})"),
            3 => format!("upd_sub(dn {dn:x}, imsi 99999)"),
            _ => format!("upd_sub(dn {dn:x}{of_dn})"),
        };
        succeeds(pdbi, &request);

        let first = random.random_range(IN_BLOCKS);
        let new = (first, random.random_range(first..IN_BLOCKS.end));
        let old = Vec::from_iter(blocks.keys().copied()).choose(random).copied().unwrap_or(new);
        let name = |(first, last)| format!("bdn {first:x}, edn {last:x}");
        let rn = field(&of_block, "rn").map(String::from);
        match random.random_range(0..10) {
            0 if succeeds(pdbi, &format!("dlt_sub({})", name(old))) => {
                _ = blocks.remove(&old).unwrap()
            }
            1 | 2
                if succeeds(pdbi, &format!("upd_sub({}{of_block})", name(old))) && rn.is_some() =>
            {
                blocks.insert(old, rn).unwrap();
            }
            3.. if succeeds(pdbi, &format!("ent_sub({}{of_block})", name(new))) => {
                assert_eq!(blocks.insert(new, rn), None);
            }
            _ => {}
        }
    }
    blocks
}

#[test]
fn the_innermost_block_answers_on_a_node_and_on_a_card() {
    let mut exports = String::new();
    for seed in 0..6 {
        let node = node();
        let mut pdbi = node.connect();
        pdbi.ok("ent_entity(id 1, type SP, pctype natl, pc 1)");
        pdbi.ok("ent_sub(imsi 99999, sp 1)");
        pdbi.ok("ent_entity(id a1, type VMS, pctype none)");
        pdbi.ok("ent_entity(id a1, type GRN, pctype none)");
        let mut blocks = provision(&mut pdbi, &mut StdRng::seed_from_u64(seed));

        let card = Card::start(&[&node], "east 0001", &[]);
        node.sees_cards(1, "coherent", node.status()["dblevel"].as_u64().unwrap());
        let numbers: Vec<_> = SINGLES.chain(IN_BLOCKS).map(|dn| format!("{dn:x}")).collect();
        let answers = card.lookup(&Vec::from_iter(numbers.iter().map(String::as_str))).ok();
        for (dn, answer) in SINGLES.chain(IN_BLOCKS).zip(answers.lines()) {
            let reply = pdbi.ask(&format!("rtrv_sub(dn {dn:x})"));
            let answer = answer.replace(": ", ", ").replace("true", "yes");
            for label in "pt sp rn vms grn asd st nsdn cgbl cdbl lsblset".split(' ') {
                assert_eq!(field(&answer, label), field(&reply, label), "{answer} and {reply}");
            }
            if IN_BLOCKS.contains(&dn) {
                let around =
                    blocks.iter().filter(|((first, last), _)| (*first..=*last).contains(&dn));
                let innermost = around.min_by_key(|((first, last), _)| last - first);
                let found = reply.contains("dnblock").then(|| field(&reply, "rn"));
                assert_eq!(found, innermost.map(|(_, rn)| rn.as_deref()), "{dn:x}");
            }
        }

        exports += &node.cli(&["export"]).ok();

        // Taken out from the inside, the blocks leave nothing behind.
        while let Some((first, last)) =
            blocks.keys().copied().min_by_key(|(first, last)| last - first)
        {
            pdbi.ok(&format!("dlt_sub(bdn {first:x}, edn {last:x})"));
            blocks.remove(&(first, last));
        }
        assert!(node.export().iter().all(|command| !command.contains("bdn")));
        assert!(
            !pdbi.ok("status()").contains("dnblock")
                && !pdbi.ok("rtrv_entity()").contains("dnblock")
        );
    }
    for used in "Nested nsdn vms grn asd cgbl cdbl lsblset split".split(' ') {
        assert!(exports.contains(used), "no database has used {used}");
    }
}
