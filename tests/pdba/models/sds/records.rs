//! Keeping records from the command line, and resolving them on a card.

use super::{files, import, route, started};
use crate::harness::{Card, Wire, eventually};

#[test]
fn what_has_no_request_of_its_own_is_kept_with_pdba_records() {
    let node = started();
    let records =
        |words: &str| node.cli(&[&["records"], &Vec::from_iter(words.split('|'))[..]].concat());
    for words in [
        "add|destination|name=hss 5|type=ltehss|fqdn=a.example|realm=example",
        "change|destination|name=hss 5|fqdn=",
        "add|destinationmap|name=hss 5|e164=4477000001",
        "add|wcnaiuser|user=u|host=example.com|ltehss=hss 5",
        "add|subscriber|imsi=0010100001 0010100002|accountId=77|ltehss=hss 5|aaa=AAA_4",
        "change|subscriber|accountId=77|msisdn=+44770001|aaa=",
    ] {
        records(words).ok();
    }
    assert_eq!(
        records("find|hss 5").ok(),
        "destination: name hss 5, type ltehss, realm example, used_by 5\ndestinationmap: name hss 5, e164 4477000001\n"
    );
    assert_eq!(
        records("find|u1@example.com").ok(),
        "wcnaiuser: user u, host example.com, ltehss hss 5\n"
    );
    let subscriber =
        "subscriber: imsi 0010100001 0010100002, msisdn 44770001, accountId 77, ltehss hss 5\n";
    assert_eq!(
        records("find|+44 770001").ok(),
        format!("msisdn 44770001, ltehss hss 5, subscriber 0010100001\n{subscriber}")
    );
    assert_eq!([records("find|77").ok(), records("list|subscriber|00101").ok()], [subscriber; 2]);
    assert_eq!(records("list|destination|LTE").ok().lines().count(), 3);
    for (words, why) in [
        ("add|destination|name=hss 5|type=ltehss", "1014"),
        ("change|destination|name=hss 6|fqdn=a", "2006"),
        ("add|destinationmap|name=hss 6|e164=4477000001", "2006"),
        ("change|destinationmap|name=hss 5|e164=1", "1012"),
        ("delete|destination|name=hss 5", "1066"),
        ("delete|naihost|host=example.com", "1066"),
        ("change|subscriber|accountId=78|aaa=AAA_4", "2022"),
    ] {
        records(words).fails_with(&[why]);
    }
    records("delete|subscriber|imsi=0010100002").ok();
    records("find|44770001").fails_with(&["no such record"]);
}

#[test]
fn a_card_resolves_by_the_exact_match_then_the_blacklist_then_the_longest_prefix() {
    let node = started();
    files::fill(&node);
    import(&node, "imsiprefix", "U,001010,IMS_1").ok();
    import(&node, "wcnaiuser", "U,ué,example.org,,,PCRF_1").ok();
    let card = Card::start(&[&node], "east 1101", &[]);
    let says = |args: &str, answer: &str| {
        let args = Vec::from_iter(args.split(' '));
        let level = node.status()["dblevel"].clone();
        let said = eventually("the card is at the level", || {
            Some(card.lookup(&args).stdout).filter(|it| it.ends_with(&format!("level {level}\n")))
        });
        assert_eq!(said, format!("{}: {answer}, level {level}\n", args.last().unwrap()));
    };
    says(
        "--sds --imsi 0010100001",
        "ltehss LTE_1 (lte1.example.net in example.net), by imsi 0010100001",
    );
    says("--sds --imsi 0010100666", "blacklisted");
    says(
        "--sds --imsi 0010100007",
        "imshss IMS_1 (ims1.example.net in example.net), by imsiprefix 001010",
    );
    says("--sds --imsi 0010110007", "ltehss LTE_4 (example.net), by imsiprefix 00101");
    says("--sds --imsi 0010200007", "not found");
    says("--sds +49151000", "imshss IMS_1 (ims1.example.net in example.net), by msisdnprefix 4");
    says("--nai u1@example.org", "pcrf PCRF_1, by naiuser u1@example.org");
    says("--nai u12@example.org", "aaa AAA_4, by wcnaiuser u@example.org");
    says("--nai uéé@example.org", "pcrf PCRF_1, by wcnaiuser ué@example.org");
    says("--nai u1@example.com", "not found");
    says(
        "--external-id vin1@car.example",
        "ltehss LTE_2 (lte2.example.net in example.org), by externalidentifier vin1@car.example",
    );
    says("--external-id m9@iot.example", "mtchss MTC_1, by domainidentifier iot.example");
    node.sds(Wire::Xml).gets(0, &route("imsi", "0010100666", "LTE_4"));
    says("--sds --imsi 0010100666", "ltehss LTE_4 (example.net), by imsi 0010100666");
    assert_eq!(node.cli(&["records", "list", "imsiblacklist"]).ok(), "");
    let json: serde_json::Value =
        serde_json::from_str(&card.lookup(&["--sds", "44770012", "--json"]).ok()).unwrap();
    assert_eq!(
        (&json["found"], &json["destinations"]["ltehss"]["fqdn"]),
        (&true.into(), &"lte1.example.net".into())
    );
    card.lookup(&["--nai", "nobody"]).fails_with(&["NAME@DOMAIN"]);
}
