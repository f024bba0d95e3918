//! MNP and EIR profiles are the records that PDBI and the cards have.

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
fn what_a_profile_does_not_show_is_not_lost() {
    let udr = Udr::started();
    udr.0.import(
        "ent_entity(id 491, type SP, pctype natl, pc 1, ssn 0)\nent_entity(id 604, type RN, pctype natl, pc 2, ri SSN, ssn 6, ccgt yes)\n\
         ent_sub(imsi 0010100001, dn 447700900001, dn 447700900002, sp 491)\nupd_sub(dn 447700900002, pt 1)\n\
         ent_sub(dn 447700900003, lsblset 4)\nent_sub(imsi 0010100002, dn 447700900004, sp 491)",
    );
    let add_number = |key| with_fields("updateField", key, MNP, "MSISDN=447700900009");
    ["IMSI=0010100001", "MSISDN=447700900002", "MSISDN=447700900003"]
        .iter()
        .for_each(|key| udr.refuses(50, add_number(key)));
    udr.does(add_number("IMSI=0010100002"));
    udr.shows(
        "MSISDN=447700900009",
        "MSISDN=447700900004 MSISDN=447700900009 IMSI=0010100002 SPRNID=491 ",
    );

    for (code, text) in [(50, "RI=0"), (18, "PC=9-9-9")] {
        udr.refuses(code, with_fields("updateField clearAll", "SPRNID=604", "MnpDataSPRN", text));
    }
    udr.does(with_fields("updateField clearAll", "SPRNID=491", "MnpDataSPRN", "PC=3"));

    udr.0.import("ent_sub(dn 447700900005, rn 491)");
    udr.refuses(50, create_as(MNP, "MSISDN=447700900006", "SPRNID=491"));
    udr.does(with_fields("updateField clearAll", "MSISDN=447700900005", MNP, "PType=1"));
    convert(&export(&udr, &[]), &[]).fails_with(&["both an SP and an RN"]);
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
