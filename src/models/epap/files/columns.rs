//! The sections of raw delimited text: their columns, and the letters that stand for keywords.

use crate::models::epap::records::Kind;

const ENTITY: &[&str] = &[
    "id", "type", "pctype", "pc", "gc", "ri", "ssn", "ccgt", "ntt", "nnai", "nnp", "da", "srfimsi",
];
const DN: &[&str] =
    &["dn", "imsi", "pt", "sp", "rn", "vms", "grn", "asd", "st", "nsdn", "cgbl", "cdbl", "lsblset"];
const DN_BLOCK: &[&str] = &[
    "bdn", "edn", "pt", "sp", "rn", "vms", "grn", "asd", "st", "nsdn", "cgbl", "cdbl", "lsblset",
    "split",
];
const IMEI: &[&str] = &[
    "imei", "svn", "white", "gray", "black", "imsi", "imsi", "imsi", "imsi", "imsi", "imsi",
    "imsi", "imsi",
];

/// How many columns DNs and blocks had in 2007.
pub(super) const OF_2007: usize = 5;

/// The verb that makes such a record, and the parameter that each column holds.
pub(super) fn of(kind: Kind) -> (&'static str, &'static [&'static str]) {
    match kind {
        Kind::Entity => ("ent_entity", ENTITY),
        Kind::Imsi => ("ent_sub", &["imsi", "sp"]),
        Kind::ImsiRange => ("ent_sub", &["bimsi", "eimsi", "sp"]),
        Kind::Dn => ("ent_sub", DN),
        Kind::DnBlock => ("ent_sub", DN_BLOCK),
        Kind::Imei => ("ent_eir", IMEI),
        Kind::ImeiBlock => ("ent_eir", &["bimei", "eimei", "white", "gray", "black"]),
    }
}

/// Each keyword of a column with its letter.
fn letters(label: &str) -> &'static [(&'static str, &'static str)] {
    match label {
        "type" => &[("SP", "s"), ("RN", "r"), ("VMS", "v"), ("GRN", "g")],
        "pctype" => &[("none", ""), ("intl", "i"), ("natl", "n"), ("ansi", "a")],
        "ri" => &[("GT", "g"), ("SSN", "s")],
        "da" => &[
            ("replace", "r"),
            ("prefix", "p"),
            ("insert", "i"),
            ("delcc", "4"),
            ("delccprefix", "5"),
            ("spare1", "6"),
            ("spare2", "7"),
        ],
        "ccgt" | "cgbl" | "cdbl" | "split" | "white" | "gray" | "black" => {
            &[("yes", "y"), ("no", "n")]
        }
        _ => &[],
    }
}

pub(super) fn letter<'a>(label: &str, word: &'a str) -> &'a str {
    letters(label).iter().find(|(known, _)| *known == word).map_or(word, |(_, letter)| letter)
}

pub(super) fn word<'a>(label: &str, letter: &'a str) -> &'a str {
    let found = letters(label).iter().find(|(_, known)| known.eq_ignore_ascii_case(letter));
    found.map_or(letter, |(word, _)| word)
}
