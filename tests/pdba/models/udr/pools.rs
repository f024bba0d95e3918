//! Basic, enterprise and remote pools.

use super::Udr;
use super::requests::*;

fn keys(numbers: std::ops::Range<u32>) -> String {
    Vec::from_iter(numbers.map(|number| format!("MSISDN=4477009000{number:02}"))).join(" ")
}

fn with_subscribers() -> Udr {
    let udr = Udr::started();
    udr.does(String::from_iter(keys(0..30).split(' ').map(|key| create(key, ""))));
    udr
}

fn members_of(udr: &Udr, pool: u32) -> String {
    let found: serde_json::Value =
        serde_json::from_str(&udr.0.cli(&["profile", "--json", &format!("PoolID={pool}")]).ok())
            .unwrap();
    let each = found["members"].as_array().unwrap().iter();
    Vec::from_iter(
        each.map(|key| {
            format!("{}={}", key["type"].as_str().unwrap(), key["value"].as_str().unwrap())
        }),
    )
    .join(" ")
}

#[test]
fn members_join_and_leave_a_pool_that_can_be_deleted_once_it_is_empty() {
    let udr = with_subscribers();
    udr.does(
        create_pool(7, "BillingDay=1 Entitlement=Day Entitlement=Night") + &create_pool(70, ""),
    );
    udr.shows("PoolID=7", "<poolRecord><pool>PoolID=7 BillingDay=1 Entitlement=Day Entitlement=Night </pool></poolRecord>");
    udr.refuses(40, create_pool(7, ""));
    udr.refuses(51, create_pool(0, ""));
    udr.refuses(31, with_fields("updateField clearAll", "PoolID=7", "Pool", "PoolID=8"));

    udr.does(
        members("add", 7, &keys(0..1))
            + &members("add", 7, &keys(1..4))
            + &members("add", 70, &keys(9..10)),
    );
    udr.shows(&keys(0..1), "<poolId>7</poolId>");
    udr.refuses(39, members("add", 7, &keys(29..31)));
    udr.refuses(53, members("add", 8, &keys(5..6)));
    udr.refuses(43, members("add", 70, &keys(0..1)));
    udr.refuses(41, bare("deleteSubscriber", &keys(0..1), ""));
    udr.refuses(42, bare("deletePool", "PoolID=7", ""));

    // A member stays one when its first key changes.
    udr.does(with_fields("updateField clearAll", &keys(3..4), "Subscriber", &keys(50..51)));
    assert_eq!(members_of(&udr, 7), format!("{} {}", keys(0..3), keys(50..51)));
    udr.refuses(45, members("delete", 7, &keys(9..10)));
    udr.refuses(53, members("delete", 8, &keys(0..1)));
    udr.does(
        members("delete", 7, &keys(50..51))
            + &members("delete", 7, &keys(0..3))
            + &bare("deletePool", "PoolID=7", ""),
    );
    udr.refuses(39, bare("deletePool", "PoolID=7", ""));
    assert_eq!(members_of(&udr, 70), keys(9..10));
}

#[test]
fn only_an_enterprise_pool_has_more_than_25_members() {
    let udr = with_subscribers();
    udr.does(create_pool(7, ""));
    udr.refuses(6, members("add", 7, &keys(0..26)));
    udr.does(members("add", 7, &keys(0..24)));
    udr.refuses(68, members("add", 7, &keys(24..26)));
    udr.refuses(18, with_fields("updateField", "PoolID=7", "Pool /pool", "Type=large"));
    udr.does(
        with_fields("updateField", "PoolID=7", "Pool /pool", "Type=Enterprise")
            + &members("add", 7, &keys(24..26)),
    );
    let make_basic = with_fields("deleteField", "PoolID=7", "Pool /pool", "Type");
    udr.refuses(69, &make_basic);
    udr.does(members("delete", 7, &keys(0..1)) + &make_basic);
    udr.refuses(68, members("add", 7, &keys(0..1)));
}

fn restore(attributes: &str, text: &str, members: &[String]) -> String {
    let entities = [
        ("PoolProfile", profile("pool", text)),
        ("PoolQuota", usage(&[quota("All", "cid=1")])),
        ("PoolState", state("mcc=234")),
    ];
    format!(
        "<restorePool{attributes}><poolData>{}{}</poolData></restorePool>",
        stored(&entities),
        members.concat()
    )
}

#[test]
fn a_pool_is_restored_with_its_members() {
    let udr = Udr::started();
    let member = |number| {
        subscriber_data(
            "poolId=8 ae=false",
            &keys(number..number + 1),
            &[("Quota", usage(&[quota("Own", "")]))],
        )
    };
    udr.does(restore("", "PoolID=7", &[]));
    udr.shows("PoolID=7", "</pool><usage>*</usage><state>");
    udr.refuses(40, restore("", "PoolID=7", &[]));
    udr.refuses(68, restore("", "PoolID=8", &Vec::from_iter((0..26).map(member))));
    udr.does(restore("", "PoolID=8 Type=enterprise", &[member(0), member(1)]));
    udr.shows(&keys(1..2), "<poolId>8</poolId>*<quota name=\"Own\">");
    udr.does(restore(" ignoreExists=\"true\"", "PoolID=8", &Vec::from_iter((1..30).map(member))));
    assert_eq!(members_of(&udr, 8), keys(0..30));
}

#[test]
fn of_a_pool_that_another_instance_hosts_only_the_profile_is_kept() {
    let udr = with_subscribers();
    udr.0.set("udr_remote_pools", "900-999");
    let state =
        with_content("create createEntityIfNotExist", "PoolID=900", "PoolState", &state("mcc=234"));
    udr.does(
        transaction(&[create_pool(900, "Custom10=x"), state]) + &restore("", "PoolID=901", &[]),
    );
    udr.refuses(50, create_pool(902, "Type=Enterprise"));
    udr.refuses(50, restore("", "PoolID=902 Type=enterprise", &[]));
    udr.refuses(50, bare("reset", "PoolID=901", "PoolQuota /usage/quota[@name='All']"));
    udr.does(members("add", 900, &keys(0..25)) + &members("add", 900, &keys(25..30)));
    udr.0.set("udr_remote_pools", "none");
    ["PoolID=900", "PoolID=901"].iter().for_each(|key| udr.shows(key, "</pool></poolRecord>"));
}
