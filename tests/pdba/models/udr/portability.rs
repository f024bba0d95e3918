//! MNP and EIR profiles are the records that PDBI and the cards have.

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::Udr;
use super::files::{convert, export};
use super::requests::*;
use crate::harness::Card;

pub const MNP: &str = "Subscriber <inputType>mnpSubscriber</inputType>";
pub const RANGE: &str = "Subscriber <type>range</type><inputType>mnpSubscriber</inputType>";
const ENDS: &str = "MSISDN=447700900000 MSISDN=447700900999";
const HANDSET: &str = "IMEI=35000000000001";
const HANDSETS: &str = "IMEI=35100000000000 IMEI=35100000009999";

pub fn sprn(id: &str, text: &str) -> String {
    let (key, marks) = (format!("SPRNID={id}"), "<inputType>mnpSprnId</inputType>");
    let data = format!("<?xml version=\"1.0\"?><MnpSPRN>{}</MnpSPRN>", elements(text));
    let data =
        with_content("create createEntityIfNotExist", &key, &format!("MnpDataSPRN {marks}"), &data);
    transaction(&[create_as(&format!("Subscriber {marks}"), &key, ""), data])
}

/// It is first made as an account.
pub fn grn(id: &str) -> String {
    let data = with_content(
        "updateFieldSet create",
        &format!("GRNID={id}"),
        "MnpDataGRN",
        "<MnpGRN><EDigit>7e</EDigit></MnpGRN>",
    );
    transaction(&[create(&format!("AccountId={id}"), ""), data])
}

#[test]
fn numbers_ranges_and_entities_are_seen_by_pdbi_and_served_by_cards() {
    let udr = Udr::started();
    let (card, routing) = (
        Card::start(&[&udr.0], "east 1101", &[]),
        "CLDBL=1 CLNBL=1 PType=1 ASD=abcd SPRNID=7001 GRNID=g1",
    );
    udr.refuses(39, create_as(MNP, "MSISDN=447700900123", routing));
    udr.does(sprn("7001", "Type=RN EDigit=7001 RI=0 PC=211-222-444 PCDom=ansi SSN=3") + &grn("g1"));
    udr.does(sprn("491", "Type=SP RI=1 PC=1-2-3 PCDom=intl SSN=6"));
    udr.shows("SPRNID=7001", &elements("Type=RN EDigit=7001 RI=0 PC=211-222-444 PCDom=ansi SSN=3"));
    udr.lacks("AccountId=g1");

    udr.does(transaction(&[create_as(
        MNP,
        "MSISDN=447700901123",
        &format!("MSISDN=447700901124 {routing}"),
    )]));
    udr.does(
        create_as(RANGE, ENDS, &format!("{routing} Split=1"))
            + &create_as(MNP, "IMSI=0010100001 MSISDN=447700902000", "SPRNID=491"),
    );
    let export = udr.0.export().join("\n");
    for part in [
        "id 491, type SP, pctype intl, pc 1-2-3",
        "dn 447700901124, pt 1",
        "bdn 447700900000, edn 447700900999",
        "imsi 0010100001",
    ] {
        assert!(export.contains(part), "{part} in {export}");
    }
    let says = |dn: &str, part: &str| {
        crate::harness::eventually(part, || card.lookup(&[dn]).stdout.contains(part).then_some(()))
    };
    ["447700901124", "447700900500"].iter().for_each(|dn| says(dn, "rn 7001"));
    says("447700902000", "sp 491");
    udr.refuses(40, create_as(MNP, "MSISDN=447700901124", "PType=2"));
    udr.refuses(50, bare("deleteSubscriber", "SPRNID=7001", ""));

    udr.does(update_as(RANGE, ENDS, ENDS, "CLDBL=0 CLNBL=0 PType=2 SPRNID=491"));
    says("447700900500", "sp 491");
    udr.does(with_fields("updateField clearAll", "MSISDN=447700901123", "Subscriber", "PType=2"));
    assert!(udr.0.connect().ask("rtrv_sub(dn 447700901123)").contains("pt 2"));
    udr.does(
        bare("deleteSubscriber", ENDS, RANGE)
            + &bare("deleteSubscriber", "MSISDN=447700901123", MNP),
    );
    ["447700901123", "447700900500"].iter().for_each(|dn| says(dn, "not found"));
}

#[test]
fn handsets_are_seen_by_pdbi_and_served_by_cards() {
    let udr = Udr::started();
    let (card, keys) =
        (Card::start(&[&udr.0], "east 1101", &[]), format!("{HANDSET} IMSI=001010000000001"));
    let says = |imei: &str, part: &str| {
        crate::harness::eventually(part, || {
            card.lookup(&["--imei", imei]).stdout.contains(part).then_some(())
        })
    };
    udr.does(create(&keys, "WL=1 BL=0 GL=0 SV=00") + &create(HANDSETS, "WL=1 BL=0 GL=0"));
    ["35000000000001", "35100000000005"].iter().for_each(|imei| says(imei, "white"));
    udr.does(
        update_as("Subscriber", HANDSET, &keys, "WL=0 BL=1 GL=0 SV=07")
            + &update_as("Subscriber", HANDSETS, HANDSETS, "WL=0 BL=1 GL=0"),
    );
    ["35000000000001", "35100000000005"].iter().for_each(|imei| says(imei, "black"));
    let reply = udr.0.connect().ask("rtrv_eir(imei 35000000000001)");
    assert!(reply.contains("black yes") && reply.contains("001010000000001"), "{reply}");
    udr.shows(HANDSET, "WL=0 BL=1 GL=0 SV=07 ");
    udr.refuses(18, create("IMEI=35000000000002", "WL=0 BL=0 GL=0"));
    udr.does(bare("deleteSubscriber", HANDSET, "") + &bare("deleteSubscriber", HANDSETS, ""));
    assert_eq!(udr.0.export(), [""; 0]);
}

#[test]
fn a_number_or_a_range_keeps_its_enum_entity() {
    let udr = Udr::started();
    let naptr =
        "<enum><EnumData><naptr1_domain>!^.*$!sip:a@example.net!</naptr1_domain></EnumData></enum>";
    for (data, keys) in [(MNP, "MSISDN=447700901123"), (RANGE, ENDS)] {
        udr.does(transaction(&[
            create_as(data, keys, "PType=1"),
            with_content("create", keys, &data.replace("Subscriber <", "Enum <"), naptr),
        ]));
    }
    assert_eq!(udr.0.cli(&["export", "--format", "exml"]).ok().matches(naptr).count(), 2);

    // It belongs to the record, and not to the number.
    udr.0.import("dlt_sub(dn 447700901123)\nent_sub(dn 447700901123)");
    assert!(!udr.record("MSISDN=447700901123").contains("enum"));
}

#[test]
fn what_pdbi_wrote_is_exported_and_keeps_its_other_fields_through_an_update() {
    let udr = Udr::started();
    udr.0.import(
        "ent_entity(id 491, type SP, pctype natl, pc 1)\nent_entity(id a1, type VMS, pctype none)\n\
         ent_sub(imsi 0010100001, dn 447700902000, sp 491)\nent_sub(dn 447700900123, rn 7002, pt 1, vms a1)\n\
         ent_sub(bdn 447700900000, edn 447700900999, rn 7002)\nent_eir(imei 35000000000001, black yes)",
    );
    udr.shows("MSISDN=447700900123", "MSISDN=447700900123 PType=1 SPRNID=7002 ");
    udr.shows("MSISDN=447700902000", "MSISDN=447700902000 IMSI=0010100001 SPRNID=491 ");
    for (range, records) in [
        ("MSISDN", 2),
        ("MSISDN:447700900000-447700900999", 1),
        ("IMSI", 1),
        ("MSISDN_RANGE", 1),
        ("IMEI", 1),
        ("SPRNID", 2),
        ("GRNID", 0),
    ] {
        let export = udr.0.cli(&["export", "--format", "exml", "--range", range]).ok();
        assert_eq!(export.matches("<subscriberRecord").count(), records, "{range}: {export}");
    }
    udr.does(update_as(MNP, "MSISDN=447700900123", "MSISDN=447700900123", "PType=2 SPRNID=7002"));
    let reply = udr.0.connect().ask("rtrv_sub(dn 447700900123)");
    assert!(reply.contains("pt 2") && reply.contains("vms a1"), "{reply}");
}

#[test]
fn a_change_of_keys_or_of_an_entity_loses_nothing() {
    let udr = Udr::started();
    udr.0.import(
        "ent_entity(id 491, type SP, pctype natl, pc 1, ssn 0)\nent_entity(id 604, type RN, pctype natl, pc 2, ri SSN, ssn 6, ccgt yes)\n\
         ent_sub(imsi 0010100001, dn 447700900001, dn 447700900002, sp 491)\nupd_sub(dn 447700900002, pt 1)\n\
         ent_sub(dn 447700900003, lsblset 4)",
    );
    udr.shows("MSISDN=447700900002", "MSISDN=447700900002 PType=1 *OnIMSI=0010100001 ");
    udr.does(with_fields("updateField", "IMSI=0010100001", MNP, "MSISDN=447700900008"));
    udr.does(with_fields("updateField", "MSISDN=447700900003", MNP, "MSISDN=447700900009"));
    udr.shows(
        "MSISDN=447700900008",
        "MSISDN=447700900001 MSISDN=447700900008 IMSI=0010100001 SPRNID=491 ",
    );
    let mut client = udr.0.connect();
    let reply = client.ask("rtrv_sub(dn 447700900002)");
    assert!(reply.contains("imsi 0010100001") && reply.contains("pt 1"), "{reply}");
    assert!(client.ask("rtrv_sub(dn 447700900009)").contains("lsblset 4"));

    udr.shows("SPRNID=604", "<CCGT>1</CCGT>");
    udr.refuses(18, with_fields("updateField clearAll", "SPRNID=604", "MnpDataSPRN", "PC=9-9-9"));
    udr.does(with_fields("updateField clearAll", "SPRNID=491", "MnpDataSPRN", "PC=3"));

    udr.0.import("ent_sub(dn 447700900005, rn 491)");
    udr.refuses(50, create_as(MNP, "MSISDN=447700900006", "SPRNID=491"));
    udr.does(create_as(MNP, "MSISDN=447700900006", "SPRNID=491(SP)"));
    udr.does(with_fields("updateField clearAll", "MSISDN=447700900005", MNP, "PType=1"));
    udr.shows("MSISDN=447700900005", "PType=1 SPRNID=491(RN) ");
}

#[test]
fn the_fields_of_udr_14_are_those_of_pdbi() {
    let udr = Udr::started();
    udr.does(sprn("7001", "Type=RN RI=0 PC=1-2-3 PCDom=ansi NNP=1 NTT=2 NNAI=3"));
    udr.does(sprn("7002", "Type=RN RI=1 PC=1-2-3 PCDom=ansi SSN=6 CCGT=1 MXSETID=9"));
    udr.does(create_as(MNP, "MSISDN=447700900001", "SPRNID=7001 LSBLSET=5"));
    udr.does(create_as(MNP, "MSISDN=447700900002", "NSC=1"));
    udr.does(create_as(MNP, "MSISDN=447700900003", "NSC=0 NSA=447700900002"));
    let export = udr.0.export().join("\n");
    for part in ["ntt 2", "nnai 3", "nnp 1", "ccgt yes", "lsblset 5", "st 1", "nsdn 44770090000"] {
        assert!(export.contains(part), "{part} in {export}");
    }
    udr.shows("SPRNID=7002", "<CCGT>1</CCGT><MXSETID>9</MXSETID>");
    udr.shows("MSISDN=447700900002", "NSC=1 ");
    udr.shows("MSISDN=447700900003", "NSA=447700900002 ");
    udr.refuses(18, create_as(MNP, "MSISDN=447700900004", "LSBLSET=256"));
}

#[test]
fn a_ported_number_or_a_handset_may_have_a_subscribers_fields_and_be_restored() {
    let udr = Udr::started();
    udr.does(create_as(MNP, "MSISDN=447700900001", "PType=1 BillingDay=3"));
    udr.does(create(HANDSET, "BL=1 BillingDay=0"));
    let data = subscriber_data("poolId=", "MSISDN=447700900002 PType=2", &[]);
    udr.does(format!("<restoreSubscriber>{data}</restoreSubscriber>\n"));
    udr.shows("MSISDN=447700900001", "PType=1 *BillingDay=3 ");
    let mut client = udr.0.connect();
    assert!(client.ask("rtrv_sub(dn 447700900002)").contains("pt 2"));
    assert!(client.ask("rtrv_eir(imei 35000000000001)").contains("black yes"));
}

#[test]
fn values_are_kept_as_they_were_given() {
    let udr = Udr::started();
    udr.does(sprn("ABC1", "Type=RN"));
    udr.does(create_as(MNP, "MSISDN=447700900001", "SPRNID=ABC1 ASD=AbCd"));
    udr.does(create("MSISDN=447700900002", "Custom1=@").replace('@', " a\u{a0}b "));
    udr.shows("SPRNID=ABC1", "SPRNID=ABC1 ");
    udr.shows("MSISDN=447700900001", "ASD=AbCd SPRNID=ABC1 ");
    udr.shows("MSISDN=447700900002", "Custom1= a&#160;b  ");

    // A spelling holds only as long as its value.
    udr.0.import("upd_sub(dn 447700900001, asd 12ef)");
    udr.shows("MSISDN=447700900001", "ASD=12ef ");
}

#[test]
fn a_dn_keeps_its_enum_entity_when_it_joins_an_imsi() {
    let (udr, dn) = (Udr::started(), "MSISDN=447700900001");
    let data = MNP.replace("Subscriber <", "Enum <");
    udr.does(create_as(MNP, dn, "") + &with_content("create", dn, &data, "<enum><a>1</a></enum>"));
    udr.0.import(
        "ent_entity(id 491, type SP, pctype natl, pc 1)\nent_sub(imsi 0010100001, sp 491)\n\
         upd_sub(dn 447700900001, imsi 0010100001)",
    );
    udr.shows(dn, "IMSI=0010100001 *<enum><a>1</a></enum>");
    assert_eq!(export(&udr, &[]).matches("<enum>").count(), 1);
    udr.refuses(21, with_content("updateFieldSet", dn, &data, "<enum><p:a/></enum>"));
}

/// Many of these commands fail, and the rest leave records in every form that PDBI can give them.
fn random_commands(seed: u64) -> String {
    let mut random = StdRng::seed_from_u64(seed);
    let mut text = String::from(
        "#pdba nesting yes\n\
         ent_entity(id 491, type SP, pctype natl, pc 1, gc ab, ntt 1, nnai 2, nnp 3, da insert)\n\
         ent_entity(id 492, type SP, pctype ansi, pc 1-2-3, ri SSN, ssn 6, ccgt yes)\n\
         ent_entity(id 491, type RN, pctype intl, pc s-1-2-3, srfimsi 00101)\n\
         ent_entity(id a1, type VMS, pctype none)\nent_entity(id a1, type GRN, pctype none)\n\
         ent_sub(bimsi 0020200000, eimsi 0020200999, sp 492)\n\
         ent_eir(imei 35000000000001, svn 7, gray yes, imsi 0010100001, imsi 0010100002)\n\
         ent_eir(bimei 35100000000000, eimei 35100000000999, black yes)\n",
    );
    let fields = [
        "sp 491",
        "sp 492",
        "rn 491",
        "rn 7002",
        "sp none",
        "pt 1",
        "pt none",
        "vms a1",
        "grn a1",
        "asd 0f",
        "cgbl yes",
        "cdbl yes",
        "lsblset 3",
        "st 1",
        "st 1",
    ];
    for _ in 0..150 {
        let [dn, other] = [(); 2].map(|()| format!("4477009000{:02}", random.random_range(0..14)));
        let imsi = format!("001010000{}", random.random_range(0..4));
        let [field, more] = [(); 2].map(|()| *fields.choose(&mut random).unwrap());
        let (first, size) = (random.random_range(10..50), random.random_range(1..40));
        text += &match random.random_range(0..9) {
            0 => format!("ent_sub(imsi {imsi}, dn {dn}, sp 491)\n"),
            1 => format!("ent_sub(dn {dn}, {field})\n"),
            2 => format!("upd_sub(dn {dn}, imsi {imsi})\n"),
            3 => format!("upd_sub(imsi {imsi}, {field})\n"),
            4 => format!("upd_sub(dn {dn}, nsdn {other})\n"),
            5 => format!("ent_sub(bdn 4477008{first}00, edn 4477008{}99, {field})\n", first + size),
            6 => format!("dlt_sub(dn {dn})\nent_sub(dn {dn}, st 1)\nent_sub(dn {other})\n"),
            _ => format!("upd_sub(dn {dn}, {field}, {more})\n"),
        };
    }
    text
}

#[test]
fn whatever_pdbi_wrote_comes_back_from_an_export_of_profiles() {
    for seed in 0..4 {
        let (udr, copy) = (Udr::started(), Udr::started());
        udr.0.cli_with_input(&["import", "-"], random_commands(seed).as_bytes());
        assert!(udr.0.export().len() > 20, "seed {seed}");
        copy.0.import(&convert(&export(&udr, &[]), &[]).ok());
        assert_eq!(copy.0.export(), udr.0.export(), "seed {seed}");
    }
}

#[test]
fn nested_ranges_are_named_and_exported_as_they_were_entered() {
    let (udr, copy, inner) =
        (Udr::started(), Udr::started(), "MSISDN=447700900500 MSISDN=447700900599");
    [&udr, &copy].iter().for_each(|it| it.0.set("self_healing", "on"));
    udr.does(create_as(RANGE, ENDS, "PType=1 Split=1") + &create_as(RANGE, inner, "PType=2"));
    udr.does(update_as(RANGE, ENDS, ENDS, "PType=3"));
    assert_eq!(
        export(&udr, &["--range", "MSISDN_RANGE:447700900600-447700900700"])
            .matches("<subscriberRecord")
            .count(),
        1
    );
    copy.0.import(&convert(&export(&udr, &[]), &[]).ok());
    assert_eq!(copy.0.status()["checksum"], udr.0.status()["checksum"]);
    copy.does(bare("deleteSubscriber", inner, RANGE));
    assert!(copy.0.connect().ask("rtrv_sub(dn 447700900555)").contains("pt 3"));
}
