//! The result log, exports and `pdba convert`.

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::Udr;
use super::portability::{MNP, RANGE, grn, sprn};
use super::requests::*;
use crate::harness::{Ran, eventually, pdba, run};
use crate::models::epap::transcripts::matches;

pub fn export(udr: &Udr, more: &[&str]) -> String {
    udr.0.cli(&[&["export", "--format", "exml"], more].concat()).ok()
}

fn records(export: &str) -> Vec<&str> {
    export.lines().filter(|line| !line.starts_with("<!--")).collect()
}

pub fn convert(export: &str, args: &[&str]) -> Ran {
    run(pdba().args(["convert", "-", "-"]).args(args), export.as_bytes())
}

#[test]
fn the_sample_imports_to_its_export() {
    let udr = Udr::started();
    udr.0.cli(&["import", "tests/samples/udr/sample.ixml"]).ok();
    assert_eq!(
        records(&export(&udr, &[])),
        records(&std::fs::read_to_string("tests/samples/udr/sample.exml").unwrap())
    );
    udr.0.cli(&["import", "tests/samples/udr/sample.exml"]).fails_with(&["pdba convert"]);
}

#[test]
fn bad_lines_are_logged_and_the_others_apply() {
    let udr = Udr::started();
    let (file, log) = (udr.0.path("day.ixml"), udr.0.path("day.ixml.log"));
    let lines = [
        "<?xml version=\"1.0\"?>\n<!-- a comment -->\n\n<removeSubscriber/>\n".into(),
        bare("deleteSubscriber", "MSISDN=447700900001", ""),
        create("MSISDN=447700900001", "Tier=a&amp;b"),
        "<!DOCTYPE a [<!ENTITY b SYSTEM \"day.ixml\">]><a>&b;</a>\n".into(),
        format!("{}\n{}\n", "<a>".repeat(1000), "x".repeat(300 << 10)),
    ];
    std::fs::write(&file, lines.concat()).unwrap();
    assert!(
        !udr.0.cli(&["import", file.to_str().unwrap(), "--log", log.to_str().unwrap()]).success
    );
    let log = std::fs::read_to_string(log).unwrap();
    let expected = "* Started (0 of 9) 0% complete\n\n<removeSubscriber/>\n[error 6 InvalidXml : line 4]*\
        </deleteSubscriber>\n[error 39 KeyNotFound : line 5] [MSISDN:447700900001]\n*[error 6 InvalidXml : line 7]*\
        [error 6 InvalidXml : line 8]*[error 8 TooBigMessage : line 9]* Completed (9 of 9) 100% complete\n\n\
        Successful: 1 Failures: 5 Total: 6\n";
    assert!(matches(expected, &log), "{log}");
    udr.shows("MSISDN=447700900001", "Tier=a&amp;b ");
}

#[test]
fn a_range_has_its_subscribers_once_and_their_pools_and_can_be_scheduled() {
    let udr = Udr::started();
    udr.does(
        create("MSISDN=447700900001 MSISDN=447700900002", "")
            + &create("MSISDN=447700900003 IMSI=0010100001", "")
            + &create("NAI=a", ""),
    );
    udr.does(
        create_pool(7, "")
            + &create_pool(8, "")
            + &members("add", 7, "MSISDN=447700900002")
            + &members("add", 8, "NAI=a"),
    );
    for (range, count) in [
        ("MSISDN", 3),
        ("msisdn:447700900002-447700900002", 2),
        ("MSISDN:447700900003-447700900009", 1),
        ("IMSI", 1),
        ("IMEI", 0),
    ] {
        assert_eq!(records(&export(&udr, &["--range", range])).len(), count, "{range}");
    }
    for range in ["PoolID", "MSISDN:2-1", "GRNID:1-2"] {
        udr.0.cli(&["export", "--format", "exml", "--range", range]).fails_with(&["range"]);
    }
    udr.0.cli(&["export", "--range", "MSISDN"]).fails_with(&["only exml"]);

    let folder = udr.0.path("out");
    std::fs::create_dir(&folder).unwrap();
    udr.0
        .cli(&[
            "schedule",
            "add",
            "once",
            folder.to_str().unwrap(),
            "--at",
            "now",
            "--format",
            "exml",
            "--range",
            "IMSI",
        ])
        .ok();
    let files = || std::fs::read_dir(&folder).unwrap().map(|it| it.unwrap().path());
    let file = eventually("it is written", || {
        files().find(|path| path.extension().is_some_and(|it| it == "exml"))
    });
    assert_eq!(records(&std::fs::read_to_string(file).unwrap()).len(), 1);
}

/// Requests of every kind about a few keys, so that they meet. Many are refused.
fn random_file(seed: u64) -> String {
    let (mut random, mut file) = (
        StdRng::seed_from_u64(seed),
        sprn("491", "Type=SP RI=1 PC=1-2-3 PCDom=intl SSN=6 DigAct=prefix"),
    );
    file += &(sprn("7001", "Type=RN EDigit=12 PC=odd") + &grn("g1"));
    for _ in 0..500 {
        let [number, other, pool] = [40, 40, 4].map(|most| random.random_range(10..10 + most));
        let mut key = |number| {
            let all = [
                format!("MSISDN=447700{number}"),
                format!("IMSI=00101000{number}"),
                format!("NAI=u'{number}@x"),
                format!("AccountId=&lt;{number}"),
            ];
            all.choose(&mut random).unwrap().clone()
        };
        let (own, second) = (key(number), key(other));
        let text = *["plain", "é&amp;&lt;\"'", "]]&gt;", "", "a&#10;b", "--&gt;"]
            .choose(&mut random)
            .unwrap();
        let (holder, of) = if random.random_bool(0.3) {
            (format!("PoolID={pool}"), "Pool")
        } else {
            (own.clone(), "")
        };
        let set = |data: &str, row: &str| {
            with_content(
                "updateFieldSet create createEntityIfNotExist",
                &holder,
                &format!("{of}{data}"),
                row,
            )
        };
        file += &match random.random_range(0..15) {
            0..3 => create(&own, &format!("Tier={text} Entitlement={text} Entitlement=x")),
            3 => with_fields("updateField", &own, "Subscriber", &second),
            4 => create_pool(
                pool,
                &format!("Custom1={text} Type={}", ["", "enterprise"][number as usize % 2]),
            ),
            5 | 6 => members(["add", "add", "delete"][other as usize % 3], pool, &own),
            7 => set(
                "Quota /usage",
                &quota(&format!("Q{}", other % 3), &format!("cid={other} Type={text}")),
            ),
            8 => set("State /state", &property(&format!("p{}", other % 3), text)),
            9 => set(
                "DynamicQuota /definition",
                &pass(&format!("&quot;{}", other % 3), &format!("Priority={other}")),
            ),
            10 => bare("deleteSubscriber", &own, ""),
            11 => format!(
                "<restoreSubscriber>{}</restoreSubscriber>\n",
                subscriber_data("ae=true", &own, &[("State", state("a=b"))])
            ),
            12 => create_as(
                MNP,
                &format!("MSISDN=447700{number}"),
                ["SPRNID=7001 GRNID=g1 PType=3", "IMSI=0010199999 SPRNID=491", "CLDBL=1"]
                    [other as usize % 3],
            ),
            13 => create_as(
                RANGE,
                &format!("MSISDN=4478{number}00 MSISDN=4478{number}99"),
                &format!("SPRNID=7001 Split={}", other % 2),
            ),
            _ => create(&format!("IMEI=350000000000{number}"), &format!("BL=1 SV={other}")),
        };
    }
    file
}

#[test]
fn export_convert_and_import_give_the_same_data() {
    for seed in 1..=4 {
        let (udr, copy) = (Udr::started(), Udr::started());
        udr.0.cli_with_input(&["import", "-"], random_file(seed).as_bytes());
        let exported = export(&udr, &[]);
        for part in [
            "<poolId>",
            "</pool><",
            "</subscriber><usage>",
            "<definition>",
            "autoEnrolled",
            "type=\"range\"",
            "name=\"BL\"",
        ] {
            assert!(exported.contains(part), "seed {seed} makes no {part}");
        }
        copy.0.import(&convert(&exported, &["create"]).ok());
        assert_eq!(records(&export(&copy, &[])), records(&exported), "seed {seed}");
        assert_eq!(copy.0.status()["checksum"], udr.0.status()["checksum"], "seed {seed}");
        copy.0.import(&convert(&exported, &["update"]).ok());
        assert_eq!(copy.0.status()["checksum"], udr.0.status()["checksum"], "seed {seed}");
    }
}

#[test]
fn an_export_of_the_original_converts_and_one_that_is_cut_short_does_not() {
    let (udr, fields) = (Udr::started(), |text| profile("subscriber", text));
    let member = format!(
        "<subscriberRecord><poolId>7</poolId>{}{}</subscriberRecord>\n",
        fields("MSISDN=447700900001"),
        state("a=b")
    );
    let pool = format!("<poolRecord>{}</poolRecord>\n", profile("pool", "PoolID=7"));
    udr.0.import(&convert(&format!("{member}{pool}{pool}"), &["create"]).ok());
    udr.shows("MSISDN=447700900001", "<poolId>7</poolId>*<state>");
    udr.0.import(&convert(&member.replace("<value>b", "<value>c"), &["update"]).ok());
    udr.shows("MSISDN=447700900001", &state("a=c"));

    let entity = format!(
        "<subscriberRecord>{}<MnpSPRN><Type>RN</Type></MnpSPRN></subscriberRecord>",
        fields("AccountId=7001")
    );
    let range = format!(
        "<subscriberRecord>{}</subscriberRecord>",
        fields("MSISDN=447700900000 MSISDN=447700900999 SPRNID=7001")
    );
    udr.0.import(&convert(&entity, &["create", "mnpSprnGrn"]).ok());
    udr.0.import(&convert(&range, &["create", "range", "mnpSubscriber"]).ok());
    assert!(udr.0.connect().ask("rtrv_sub(dn 447700900500)").contains("rn 7001"));

    let exported = export(&udr, &[]);
    let cut = |text: &str| text[..text.rfind("<!--").unwrap()].to_owned();
    convert(&cut(&exported), &[]).fails_with(&["cut short"]);
    run(pdba().args(["convert", "-", "-"]), b"<poolRecord>caf\xe9</poolRecord>")
        .fails_with(&["not in UTF-8"]);
    convert(&format!("{pool}<poolRecord>"), &[]).fails_with(&["line 2"]);
    udr.0
        .cli_with_input(&["import", "-"], cut(&convert(&exported, &[]).ok()).as_bytes())
        .fails_with(&["cut short"]);
}

#[test]
fn every_entity_comes_back_to_its_own_record() {
    let (udr, copy, imei) = (Udr::started(), Udr::started(), "IMEI=35000000000001");
    [&udr, &copy].iter().for_each(|it| {
        it.0.set("udr_entities", "Roaming:root=trips:row=trip,PoolRoaming:root=trips:row=trip:pool")
    });
    let quotes = format!("<enum>&lt;]]&gt;<![CDATA[{}]]></enum>", "\"".repeat(50_000));
    let opaque =
        |text: &str| with_content("create", imei, "Enum", &text.replace("]]>", "]]]]><![CDATA[>"));
    udr.does(create(imei, "BL=1"));
    udr.refuses(21, opaque(&format!("<enum>{}{}</enum>", "<a>".repeat(15), "</a>".repeat(15))));
    udr.refuses(21, opaque("<enum><!-- a -- b --></enum>"));
    udr.does(opaque(&quotes) + &create(imei, "Tier=Gold") + &create_pool(7, ""));
    udr.does(
        with_content("create", imei, "Roaming", "<trips><trip/></trips>")
            + &with_content("create", "PoolID=7", "PoolRoaming", "<trips/>"),
    );
    copy.0.import(&convert(&export(&udr, &[]), &[]).ok());
    assert_eq!(copy.0.status()["checksum"], udr.0.status()["checksum"]);

    udr.does(with_fields("updateField", imei, "Subscriber", "NAI=new"));
    copy.0.import(&convert(&export(&udr, &[]), &["update"]).ok());
    assert_eq!(copy.0.status()["checksum"], udr.0.status()["checksum"]);
}
