//! Random databases that use every field of every dialect, through an export and an import.

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::harness::{Node, field};

const FORMATS: [&[&str]; 6] = [
    &["--format", "pdbi"],
    &["--format", "comma", "--gzip"],
    &["--format", "pipe", "--mode", "blocking"],
    &["--format", "space", "--mode", "real-time"],
    &["--format", "comma", "--columns", "2007"],
    &["--format", "space", "--columns", "2007"],
];

const IDS: &str = "1 00a1 ffffffffffffffff #x =1+2 'a|b;\" 1.5 Zz";
const DNS: &str = "1000 10001 10002 010002 10003 1000f 10004 10005 fffffffffffffff";
const IMSIS: &str = "26201 26202 26203 262040000000001";
const IMEIS: &str = "35000000000001 35000000000002 a0000000000003";
const BLOCKS: &str = "2000-2999 20000-29999 21000-21999 21100-21199 22000-22000 30000-3ffff";
const YES_NO: &str = "yes no";

const ROUTING: &[(&str, &str)] = &[
    ("pt", "0 36 40 none"),
    ("sp", IDS),
    ("rn", IDS),
    ("vms", IDS),
    ("grn", IDS),
    ("asd", "0 00ffffffff -Text 4E+1 none"),
    ("st", "0 1 1"),
    ("st", "0 1 1"),
    ("nsdn", DNS),
    ("nsdn", DNS),
    ("cgbl", YES_NO),
    ("cdbl", YES_NO),
    ("lsblset", "0 255"),
    ("split", YES_NO),
];
const TRANSLATION: &[(&str, &str)] = &[
    ("gc", "ab"),
    ("ri", "GT SSN"),
    ("ssn", "0 255"),
    ("ri", "SSN,ccgt=yes"),
    ("ntt", "0 255"),
    ("nnai", "0 127"),
    ("nnp", "0 15"),
    ("da", "replace prefix insert delcc delccprefix spare1 spare2"),
    ("srfimsi", IMSIS),
];
const HANDSET: &[(&str, &str)] = &[
    ("white", YES_NO),
    ("gray", YES_NO),
    ("black", "yes"),
    ("svn", "0 99"),
    ("imsi", IMSIS),
    ("imsi", IMSIS),
];

fn pick<'a>(random: &mut StdRng, words: &'a str) -> &'a str {
    Vec::from_iter(words.split(' ')).choose(random).unwrap()
}

fn some(random: &mut StdRng, choices: &[(&str, &str)]) -> String {
    let count = random.random_range(0..=3);
    let chosen = Vec::from_iter(choices.sample(random, count));
    chosen
        .iter()
        .map(|(label, values)| format!(", {label} {}", pick(random, values).replace("t=", "t ")))
        .collect()
}

fn request(random: &mut StdRng) -> String {
    let [id, dn, imsi, imei, block] =
        [IDS, DNS, IMSIS, IMEIS, BLOCKS].map(|words| pick(random, words));
    let (first, last) = block.split_once('-').unwrap();
    let [routing, translation, handset] =
        [ROUTING, TRANSLATION, HANDSET].map(|choices| some(random, choices));
    let (verb, kind) = (pick(random, "ent upd"), pick(random, "SP RN VMS GRN"));
    let pc = pick(random, "none intl,pc=s-1-2-3 natl,pc=7 nl24,pc=1-2-3 ansi,pc=1-2-3")
        .replace('=', " ");
    match random.random_range(0..16) {
        0..3 => format!("{verb}_entity(id {id}, type {kind}, pctype {pc}{translation})"),
        3..8 => format!("{verb}_sub(dn {dn}{routing})"),
        8 => format!("{verb}_sub(imsi {imsi}{routing})"),
        9 => format!("{verb}_sub(imsi {imsi}, dn {dn})"),
        10..13 => format!("{verb}_sub(bdn {first}, edn {last}{routing})"),
        13 => format!("{verb}_sub(bimsi {first}, eimsi {last}, sp {id})"),
        14 => format!("ent_eir(imei {imei}{handset}, force yes)"),
        _ => format!("{verb}_eir(bimei {imei}, eimei {imei}{handset})"),
    }
}

#[test]
fn an_export_in_any_format_makes_the_same_database() {
    let mut commands = String::new();
    for seed in 0..4 {
        let (node, mut random) = (Node::started(), StdRng::seed_from_u64(seed));
        node.set("self_healing", "on");
        let mut connections = ["epap", "udr", "full", "full"].map(|dialect| {
            let mut pdbi = node.socket();
            pdbi.ok(&format!("connect(txnmode single, dialect {dialect})"));
            pdbi
        });
        for turn in 0..1500 {
            let request = request(&mut random);
            assert_ne!(
                field(&connections[turn % 4].ask(&request), "rc"),
                Some("1031"),
                "{request}"
            );
        }
        commands += &node.cli(&["export"]).ok();
        for format in FORMATS {
            let (copy, path) = (Node::started(), node.path("export").display().to_string());
            node.cli(&[&["export", "--output", &path], format].concat()).ok();
            copy.cli(&["import", &path]).ok();
            assert_eq!(copy.export(), node.export(), "seed {seed}, {format:?}");
            assert_eq!(copy.status()["checksum"], node.status()["checksum"]);
        }
    }
    let labels = [ROUTING, TRANSLATION, HANDSET].concat().into_iter().map(|(label, _)| label);
    for used in
        labels.chain(["Nested", "bimsi", "bimei", "ccgt yes", "nl24", "pt 40", "dn 1000,", "'a|b"])
    {
        assert!(commands.contains(used), "no database has used {used}");
    }
}
