//! Making, replacing, deleting and restoring subscribers, and their profiles' fields.

use super::Udr;
use super::requests::*;

const ANN: &str = "MSISDN=447700900001";
const BEN: &str = "MSISDN=447700900002";
const IMSI: &str = "IMSI=001010000000001";

#[test]
fn a_subscriber_is_made_replaced_and_deleted() {
    let udr = Udr::started();
    let keys = format!("AccountId=A-1 {ANN} {IMSI}");
    udr.does(create(&keys, "BillingDay=1 Tier= Entitlement=Day Entitlement=Night"));
    for key in keys.split(' ') {
        let fields = format!(
            "{ANN} {IMSI} AccountId=A-1 BillingDay=1 Entitlement=Day Entitlement=Night Tier= "
        );
        assert_eq!(
            udr.record(key),
            format!("<subscriberRecord><subscriber>{fields}</subscriber></subscriberRecord>")
        );
    }
    udr.refuses(40, create(&format!("{BEN} {IMSI}"), ""));
    udr.lacks(BEN);

    udr.does(with_content("create", ANN, "State", &state("mcc=234")));
    udr.does(update_as(
        "Subscriber",
        ANN,
        &format!("AccountId=A-2 {ANN}"),
        "BillingDay=6 Tier=Silver",
    ));
    udr.shows(
        ANN,
        &format!("<subscriber>{ANN} AccountId=A-2 BillingDay=6 Tier=Silver </subscriber><state>"),
    );
    [IMSI, "AccountId=A-1"].iter().for_each(|key| udr.lacks(key));
    udr.refuses(39, update_as("Subscriber", IMSI, IMSI, "Tier=Gold"));

    udr.does(transaction(&[create(
        IMSI,
        "lastUN=3G VLR=1 MCC=234 MMER=epc.example.net HSSH_OLD=hss.example.net",
    )]));
    udr.does(with_content(
        "updateSubscriber",
        IMSI,
        "Subscriber",
        &profile("subscriber", &format!("{IMSI} MCC=0")),
    ));
    udr.shows(IMSI, "BillingDay=0 MCC=0 </subscriber>");

    udr.does(bare("deleteSubscriber", ANN, ""));
    udr.lacks("AccountId=A-2");
    udr.refuses(39, bare("deleteSubscriber", ANN, ""));
}

#[test]
fn a_replaced_subscriber_keeps_the_key_that_named_it_and_its_lists_of_keys_must_agree() {
    let udr = Udr::started();
    udr.does(create(&format!("{ANN} {IMSI}"), ""));
    udr.does(update_as("Subscriber", ANN, IMSI, "Tier=Gold"));
    udr.shows(IMSI, &format!("<subscriber>{ANN} {IMSI} "));
    let listed = update_as("Subscriber", IMSI, &format!("{BEN} {IMSI}"), "");
    udr.refuses(21, listed.replacen("447700900002", "447700900003", 1));
    udr.does(listed);
    udr.lacks(ANN);
}

#[test]
fn a_state_may_be_of_version_1_or_3() {
    let udr = Udr::started();
    let of_version = |it: &str| state("mcc=234").replace(">1<", &format!(">{it}<"));
    udr.does(create(ANN, ""));
    udr.refuses(22, with_content("create", ANN, "State", &of_version("2")));
    udr.does(with_content("create", ANN, "State", &of_version("3")));
    udr.shows(ANN, &of_version("3"));
}

#[test]
fn keys_and_values_are_checked() {
    let udr = Udr::started();
    for key in [
        "MSISDN=+447700900001",
        "MSISDN=1234567",
        "IMSI=123456789",
        "IMEI=123456789012345",
        "NAI=a@b@c",
        "AccountId=é",
    ] {
        udr.refuses(51, create(key, ""));
    }
    udr.refuses(51, create(ANN, "IMSI=1"));
    udr.refuses(19, create(ANN, "NAI=a NAI=b NAI=c NAI=d"));
    udr.refuses(19, create(ANN, "Tier=1 Tier=2"));
    udr.refuses(18, create(ANN, "BillingDay=32"));
    udr.refuses(30, create(ANN, "Colour=red"));
    udr.refuses(17, with_content("createSubscriber", ANN, "Subscriber", "<person/>"));
    udr.refuses(21, with_content("createSubscriber", ANN, "Subscriber", "<subscriber>"));
    udr.refuses(52, create(ANN, "").replace("XMLIMPORT", "SOAP"));
    udr.refuses(8, create(ANN, &format!("Tier={}", "x".repeat(130 << 10))));

    udr.does(create(ANN, "NAI=ann@example.net") + &create(BEN, IMSI));
    let delete_tier =
        |keys: &str| with_fields("deleteField", keys, "Subscriber /subscriber", "Tier");
    udr.does(delete_tier(&format!("{ANN} NAI=ann@example.net")));
    udr.refuses(63, delete_tier(&format!("{ANN} {IMSI}")));
    udr.refuses(39, delete_tier(&format!("{ANN} IMSI=001019999999999")));
    udr.refuses(21, delete_tier(&format!("{ANN} PoolID=1")));
}

#[test]
fn letter_case_counts_in_requests_values_and_paths_but_not_in_names() {
    let udr = Udr::started();
    udr.does(create_as("SUBSCRIBER", "nai=Ann@example.net", "TIER=Gold entitlement=Day"));
    udr.shows("NAI=Ann@example.net", "NAI=Ann@example.net BillingDay=0 Entitlement=Day Tier=Gold ");
    udr.refuses(39, bare("deleteSubscriber", "NAI=ann@example.net", ""));
    let key = "NAI=Ann@example.net";
    udr.refuses(6, bare("deletesubscriber", key, ""));
    udr.refuses(6, bare("deleteSubscriber", key, "").replace("key>", "KEY>"));
    udr.does(with_fields("deleteField", key, "Subscriber", "Entitlement=DAY"));
    udr.shows(key, "Entitlement=Day ");
    udr.does(with_content("create", key, "quota", &usage(&[quota("Q1", "INPUTVOLUME=4")])));
    udr.shows(key, "<inputVolume>4<");
    udr.refuses(28, bare("reset", key, "Quota /usage/quota[@NAME='Q1']"));
}

#[test]
fn fields_of_a_profile_are_set_added_to_and_deleted() {
    let udr = Udr::started();
    udr.does(create(ANN, "Entitlement=Day Entitlement=Weekend Custom1=x Custom5=y"));
    let edit = |head: &str, text: &str| with_fields(head, ANN, "Subscriber /subscriber", text);
    let (set, add, delete) = ("updateField clearAll", "updateField", "deleteField");

    udr.does(edit(set, "BillingDay=23 Tier=Gold"));
    udr.shows(ANN, "BillingDay=23 *Tier=Gold ");
    udr.refuses(18, edit(set, "Tier=Tin BillingDay=55"));
    udr.refuses(27, edit(add, "Tier=Tin"));
    udr.refuses(26, edit(add, "Entitlement=Day"));
    udr.does(edit(add, "Entitlement=Evening"));
    udr.shows(ANN, "Entitlement=Day Entitlement=Weekend Entitlement=Evening Tier");
    udr.does(edit(delete, "Entitlement=Evening"));
    udr.shows(ANN, "Entitlement=Day Entitlement=Weekend Tier");
    udr.does(edit(set, "Entitlement=Weekend"));
    udr.shows(ANN, "BillingDay=23 Entitlement=Weekend Tier");

    udr.does(edit(add, "MSISDN=447700900000 MSISDN=447700900003 IMSI=0010100001 IMSI=0010100002 IMSI=0010100003 NAI=a NAI=b"));
    udr.does(edit(set, "IMSI=0010100004"));
    udr.shows(
        "IMSI=0010100004",
        &format!("{ANN} MSISDN=447700900000 MSISDN=447700900003 IMSI=0010100004 NAI"),
    );
    udr.lacks("IMSI=0010100001");
    udr.does(edit(
        set,
        &format!("{IMSI} -MSISDN=447700900000 -NAI BillingDay=9 -Tier=Gold -Custom5"),
    ));
    udr.shows(IMSI, &format!("<subscriber>{ANN} MSISDN=447700900003 {IMSI} BillingDay=9 Entitlement=Weekend Custom1=x </"));

    udr.does(edit(delete, "Tier Custom1 BillingDay MSISDN=447700900003"));
    udr.shows(IMSI, &format!("<subscriber>{ANN} {IMSI} BillingDay=0 Entitlement=Weekend </"));
    udr.refuses(30, edit(delete, "message"));
    udr.does(edit(delete, "MSISDN"));
    udr.lacks(ANN);
    udr.refuses(64, with_fields(delete, IMSI, "Subscriber /subscriber", "IMSI"));
    udr.does(create(BEN, ""));
    udr.refuses(40, with_fields(add, BEN, "Subscriber", IMSI));
}

#[test]
fn a_transaction_is_whole_or_nothing_and_lines_apply_in_order() {
    let udr = Udr::started();
    let tier = |key, tier: u32| {
        with_fields("updateField clearAll", key, "Subscriber /subscriber", &format!("Tier={tier}"))
    };
    udr.refuses(39, transaction(&[create(ANN, ""), tier(ANN, 1), tier(BEN, 1)]));
    udr.does(transaction(&[create(ANN, ""), create(BEN, ""), tier(BEN, 1)]));
    udr.shows(BEN, "Tier=1 ");
    udr.refuses(6, transaction(&vec![tier(ANN, 1); 51]));
    udr.refuses(
        6,
        transaction(&[format!(
            "<restoreSubscriber>{}</restoreSubscriber>",
            subscriber_data("", IMSI, &[])
        )]),
    );
    udr.does(String::from_iter((0..=1000).map(|count| tier(ANN, count))));
    udr.shows(ANN, "Tier=1000 ");
}

#[test]
fn a_subscriber_is_restored_whole() {
    let udr = Udr::started();
    let restore = |marks, text, entities: &[_]| {
        format!("<restoreSubscriber>{}</restoreSubscriber>", subscriber_data(marks, text, entities))
    };
    let member = restore("poolId=7 ae=false", ANN, &[("Quota", usage(&[quota("Q1", "cid=5")]))]);
    udr.refuses(39, &member);
    udr.does(create_pool(7, "") + &member);
    udr.shows(ANN, "<subscriberRecord><poolId>7</poolId>*<quota name=\"Q1\"><cid>5<");
    udr.refuses(40, &member);
    udr.refuses(13, restore("", BEN, &[("Location", "<location/>".into())]));
    udr.does(restore("poolId= ae=true", BEN, &[]));
    udr.shows(BEN, "<subscriberRecord autoEnrolled=\"true\"><subscriber>");
}
