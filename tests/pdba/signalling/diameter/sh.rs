//! Sh on a node.

use std::time::{Duration, SystemTime};

use serde_json::json;

use super::{PORT, SH, open};
use crate::harness::diameter::{Diameter, Message, avp, number};
use crate::harness::http::request;
use crate::harness::ss7::octets;
use crate::harness::{Cluster, Node, eventually, pdba, run};

const PROFILE: &str = "CamiantUserData";
const QUOTA: &str = "CamiantQuotaData";
pub(super) const FLAGS: [&str; 4] = ["--sh-port", "3868", "--diameter-realm", "example.net"];

pub(super) fn provision(node: &Node, requests: &str) {
    node.cli_with_input(&["import", "--format", "ixml", "-"], requests.as_bytes()).ok();
}

pub(super) fn create(node: &Node) {
    let content = format!("<![CDATA[{}]]>", profile("bronze"));
    let entity = format!(
        "<entity><data><name>Subscriber</name><interface>XMLIMPORT</interface><xpath/></data><content>{content}</content></entity>"
    );
    provision(
        node,
        &format!(
            "<createSubscriber><key><MSISDN>447700900200</MSISDN></key>{entity}</createSubscriber>"
        ),
    );
}

fn started() -> Node {
    let mut node = Node::new(&FLAGS);
    node.start();
    create(&node);
    node
}

fn profile(tier: &str) -> String {
    let keys =
        r#"<field name="MSISDN">447700900200</field><field name="IMSI">001010000000001</field>"#;
    format!(r#"<subscriber>{keys}<field name="Tier">{tier}</field></subscriber>"#)
}

fn quota(time: u32) -> String {
    format!(r#"<usage><version>3</version><quota name="day"><time>{time}</time></quota></usage>"#)
}

fn about() -> Vec<u8> {
    [avp(700, avp(701, octets("447700092000"))), number(703, 0)].concat()
}

fn update(name: &str, sequence: u32, xml: &str) -> [Vec<u8>; 2] {
    let data =
        if xml.is_empty() { String::new() } else { format!("<ServiceData>{xml}</ServiceData>") };
    let names = format!(
        "<ServiceIndication>{name}</ServiceIndication><SequenceNumber>{sequence}</SequenceNumber>"
    );
    [
        about(),
        avp(
            702,
            format!(
                "<?xml version=\"1.0\"?>\n<Sh-Data><RepositoryData>{names}{data}</RepositoryData></Sh-Data>"
            ),
        ),
    ]
}

fn write(peer: &mut Diameter, name: &str, sequence: u32, xml: &str) -> i64 {
    peer.ask(SH, 307, &update(name, sequence, xml)).result()
}

fn sequence_in(message: &Message) -> Option<u32> {
    message.text(702).split_once("<SequenceNumber>")?.1.split('<').next()?.parse().ok()
}

fn read(peer: &mut Diameter, name: &str) -> Message {
    peer.ask(SH, 306, &[about(), avp(704, name)])
}

fn subscribe(peer: &mut Diameter, name: &str, kind: u32) -> i64 {
    peer.ask(SH, 308, &[about(), avp(704, name), number(705, kind)]).result()
}

fn change(node: &Node, method: &str, body: &str) {
    edit(node, method, "profile/MSISDN=447700900200", body);
}

fn edit(node: &Node, method: &str, record: &str, body: &str) {
    let reply = request(method, &node.url(&format!("/v1/records/{record}")), &[], body.as_bytes());
    assert!(reply.as_ref().unwrap().status().is_success(), "{reply:?}");
}

#[test]
pub(super) fn an_update_needs_the_next_sequence_number_whoever_wrote_last() {
    let node = started();
    let mut peer = open(node.ip, "pcrf", &[SH]);
    let first = read(&mut peer, PROFILE);
    assert!(
        first.text(702).contains(r#"<field name="Tier">bronze</field>"#)
            && sequence_in(&first) == Some(0)
    );
    assert_eq!(
        [0, 2, 1, 1, 2].map(|it| write(&mut peer, PROFILE, it, &profile("gold"))),
        [-5105, -5105, 2001, -5105, 2001]
    );
    assert!(node.cli(&["profile", "IMSI=001010000000001"]).ok().contains("gold"));
    assert!(node.cli(&["log"]).ok().contains("pcrf.example.net"));
    change(&node, "PATCH", r#"{"Tier": "tin"}"#);
    assert_eq!(write(&mut peer, PROFILE, 3, &profile("gold")), -5105);
    assert_eq!(
        write(&mut peer, PROFILE, 4, &format!("<![CDATA[{}]]>", profile("a &amp; b"))),
        2001
    );

    let absent = read(&mut peer, QUOTA);
    assert_eq!((absent.result(), absent.all(702).len()), (2001, 0));
    assert_eq!(
        [(1, quota(5)), (0, String::new())].map(|it| write(&mut peer, QUOTA, it.0, &it.1)),
        [-5105, -5101]
    );
    // Those that are sent together are carried out in order.
    let requests =
        Vec::from_iter((0..50).map(|it| peer.request(SH, 307, &update(QUOTA, it, &quota(it))).0));
    peer.send(&Message(requests.concat()));
    assert!((0..50).all(|_| peer.receive().unwrap().result() == 2001));
    let both = peer.ask(SH, 306, &[about(), avp(704, "Quota"), avp(704, PROFILE)]).text(702);
    assert!(both.contains("<time>49</time>") && both.contains("a &amp; b"), "{both}");
    assert_eq!(
        [(50, String::new()), (0, quota(1))].map(|it| write(&mut peer, QUOTA, it.0, &it.1)),
        [2001; 2]
    );

    let level = node.status()["dblevel"].clone();
    let large =
        format!("<usage>{}</usage>", format!(r#"<quota name="{}"/>"#, "x".repeat(200)).repeat(900));
    for (name, sequence, xml, result) in [
        (QUOTA, 1, "<usage><nothing/></usage>", -5100),
        (QUOTA, 1, "<usage>", -5100),
        (QUOTA, 70_000, "<usage/>", -5100),
        (QUOTA, 1, &large, -5008),
        (PROFILE, 5, "", -5101),
        ("CamiantPoolQuotaData", 0, "<usage/>", -5101),
        ("MnpDataSPRN", 0, "<a/>", -5106),
    ] {
        assert_eq!(write(&mut peer, name, sequence, xml), result, "{name} {xml:.50}");
    }
    let stranger = [avp(700, avp(601, "tel:+447700900999")), number(703, 0), avp(704, PROFILE)];
    assert_eq!(peer.ask(SH, 306, &stranger).result(), -5001);
    assert_eq!(peer.ask(SH, 306, &[about(), number(703, 10), avp(704, PROFILE)]).result(), -5102);
    assert_eq!(peer.ask(SH, 306, &[about()]).result(), 5005);
    node.set("allow", "127.0.0.0/8=read");
    assert_eq!(write(&mut peer, QUOTA, 1, &quota(2)), -5103);
    assert_eq!(node.status()["dblevel"], level);
    node.cli(&["verify"]).ok();

    let args =
        ["lookup", "--over", "sh", "--card", &node.ip.to_string(), "--imsi", "001010000000001"];
    assert!(run(pdba().args(args).args(["--entity", QUOTA]), b"").ok().contains("<time>1</time>"));
}

#[test]
pub(super) fn a_subscriber_is_told_of_other_peoples_changes_until_it_answers() {
    let node = started();
    let [mut pcrf, mut other] = ["pcrf", "other"].map(|it| open(node.ip, it, &[SH]));
    assert_eq!([QUOTA, PROFILE].map(|it| subscribe(&mut pcrf, it, 0)), [-5106, 2001]);
    assert_eq!(write(&mut pcrf, PROFILE, 1, &profile("own")), 2001);
    assert_eq!(write(&mut other, QUOTA, 0, &quota(1)), 2001);
    assert_eq!(write(&mut other, PROFILE, 2, &profile("gold")), 2001);
    let told = pcrf.serve(3004);
    assert_eq!(
        (told.command(), told.text(293), sequence_in(&told)),
        (309, pcrf.host.clone(), Some(2))
    );
    assert_eq!(avp(700, told.all(700)[0]), about()[..32]);
    drop(pcrf);
    let mut pcrf = open(node.ip, "pcrf", &[SH]);
    assert!(pcrf.serve(2001).text(702).contains("gold"));

    assert_eq!([(QUOTA, 0), (PROFILE, 1)].map(|it| subscribe(&mut pcrf, it.0, it.1)), [2001; 2]);
    change(&node, "PATCH", r#"{"Tier": "tin"}"#);
    change(&node, "DELETE", "");
    let gone = pcrf.serve(2001).text(702);
    assert!(gone.contains(QUOTA) && !gone.contains("ServiceData"), "{gone}");
}

#[test]
fn a_late_answer_to_the_news_of_a_deletion_ends_no_newer_subscription() {
    let node = started();
    let mut pcrf = open(node.ip, "pcrf", &[SH]);
    assert_eq!(subscribe(&mut pcrf, PROFILE, 0), 2001);
    change(&node, "DELETE", "");
    let gone = pcrf.receive().unwrap();
    create(&node);
    assert_eq!(subscribe(&mut open(node.ip, "pcrf", &[SH]), PROFILE, 0), 2001);
    pcrf.send(&pcrf.answer(&gone, 2001, &[]));
    change(&node, "PATCH", r#"{"Tier": "tin"}"#);
    while !pcrf.serve(2001).text(702).contains("tin") {}
}

#[test]
fn hosts_that_are_away_hold_up_no_other() {
    let node = started();
    let numbers = Vec::from_iter((0..40).map(|it| format!("4477009010{it:02}")));
    let put_all = |tier: &str| {
        let put = |it| json!({ "op": "put", "kind": "profile", "key": format!("MSISDN={it}"), "fields": { "Tier": tier } });
        let body = serde_json::to_vec(&Vec::from_iter(numbers.iter().map(put))).unwrap();
        assert_eq!(
            request("POST", &node.url("/v1/transactions"), &[], &body).unwrap().status(),
            200
        );
    };
    put_all("tin");
    for host in 0..9 {
        let mut away = open(node.ip, &format!("away{host}"), &[SH]);
        for msisdn in &numbers {
            let user = avp(700, avp(601, format!("tel:+{msisdn}")));
            let asked = [user, number(703, 0), avp(704, PROFILE), number(705, 0)];
            assert_eq!(away.ask(SH, 308, &asked).result(), 2001);
        }
    }
    let mut pcrf = open(node.ip, "pcrf", &[SH]);
    assert_eq!(subscribe(&mut pcrf, PROFILE, 0), 2001);
    put_all("gold");
    change(&node, "PATCH", r#"{"Tier": "own"}"#);
    assert!(pcrf.serve(2001).text(702).contains("own"));
}

#[test]
fn a_restart_loses_no_notification_and_repeats_only_the_latest() {
    let mut node = started();
    change(&node, "PATCH", r#"{"Quota": {"rows": [{"name": "day"}]}}"#);
    assert_eq!(subscribe(&mut open(node.ip, "absent", &[SH]), PROFILE, 0), 2001);
    let mut pcrf = open(node.ip, "pcrf", &[SH]);
    assert_eq!([PROFILE, QUOTA].map(|it| subscribe(&mut pcrf, it, 0)), [2001; 2]);
    change(&node, "PATCH", r#"{"Tier": "tin"}"#);
    assert!(pcrf.serve(2001).text(702).contains("tin"));

    let mut round = 0;
    eventually("the host that has been told is not told again", || {
        node.kill();
        node.start();
        (round, pcrf) = (round + 1, open(node.ip, "pcrf", &[SH]));
        let marker = format!("round{round}");
        change(&node, "PATCH", &format!(r#"{{"Quota": {{"rows": [{{"name": "{marker}"}}]}}}}"#));
        let mut told = Vec::new();
        while !told.iter().any(|it: &String| it.contains(&marker)) {
            told.push(pcrf.serve(2001).text(702));
        }
        // Meanwhile the node notes how far it has told, and repeats what found no peer at its start.
        std::thread::sleep(Duration::from_millis(1500));
        let probe = pcrf.request(0, 280, &[]);
        pcrf.send(&probe);
        while let Some(late) = pcrf.receive().filter(|it| it.command() == 309) {
            pcrf.send(&pcrf.answer(&late, 2001, &[]));
            told.push(late.text(702));
        }
        told.iter().all(|it| !it.contains(PROFILE)).then_some(())
    });
    assert!(open(node.ip, "absent", &[SH]).serve(2001).text(702).contains("tin"));
}

#[test]
fn a_host_that_is_owed_a_forgotten_change_is_told_of_those_that_are_kept() {
    let mut node = started();
    change(&node, "PATCH", r#"{"Quota": {"rows": [{"name": "day"}]}}"#);
    let mut pcrf = open(node.ip, "pcrf", &[SH]);
    assert_eq!([PROFILE, QUOTA].map(|it| subscribe(&mut pcrf, it, 0)), [2001; 2]);
    drop(pcrf);
    change(&node, "PATCH", r#"{"Tier": "tin"}"#);
    node.set("history_mib", "1");
    node.import(&String::from_iter(
        (0..200_000).map(|dn| format!("ent_sub(dn 77{dn:06}, rn 1)\n")),
    ));
    let history = || node.cli(&["history", "77000000"]).ok();
    eventually("the oldest are gone", || history().contains("no change is logged").then_some(()));
    change(&node, "PATCH", r#"{"Quota": {"rows": [{"name": "week"}]}}"#);
    node.stop();
    node.start();
    assert!(open(node.ip, "pcrf", &[SH]).serve(2001).text(702).contains("week"));
    node.comes_to_log("they are not kept");
}

#[test]
pub(super) fn a_pool_is_served_under_any_name_until_a_subscription_expires() {
    let mut node = Node::new(&FLAGS);
    let config = "service-data-as-cdata = true\n[service-indications]\nFamily = 'PoolQuota'";
    std::fs::write(node.path("sh.toml"), config).unwrap();
    node.flags.push(format!("--diameter-config={}", node.path("sh.toml").display()));
    node.start();
    create(&node);
    edit(&node, "PUT", "pool/7", "{}");
    change(&node, "PATCH", r#"{"pool": "7"}"#);
    let [mut pcrf, mut other] = ["pcrf", "other"].map(|it| open(node.ip, it, &[SH]));
    assert_eq!(write(&mut other, "CamiantPoolQuotaData", 0, &quota(1)), 2001);
    let text = read(&mut pcrf, "Family").text(702);
    assert!(text.contains("<ServiceData><![CDATA[") && text.contains("<time>1</time>"), "{text}");

    let now_s = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs() + 2_208_988_800;
    for (name, end_s) in [("Family", now_s + 86_400), (PROFILE, now_s - 60)] {
        let asked = [about(), avp(704, name), number(705, 0), number(709, end_s as u32)];
        assert_eq!(pcrf.ask(SH, 308, &asked).all(709), [(end_s as u32).to_be_bytes()]);
    }
    change(&node, "PATCH", r#"{"Tier": "tin"}"#);
    assert_eq!(write(&mut other, "Family", 1, &quota(2)), 2001);
    let told = pcrf.serve(2001).text(702);
    assert!(told.contains(">Family<") && told.contains("<time>2</time>"), "{told}");
    change(&node, "PATCH", r#"{"pool": null}"#);
    let left = pcrf.serve(2001).text(702);
    assert!(left.contains(">Family<") && !left.contains("ServiceData"), "{left}");
}

#[test]
fn no_acknowledged_update_or_subscription_is_lost_with_the_active() {
    let mut cluster = Cluster::new(3, &FLAGS).start();
    let first = cluster.active();
    create(&cluster.nodes[first]);
    let standby = &cluster.nodes[(first + 1) % 3];
    assert_eq!(write(&mut open(standby.ip, "as", &[SH]), QUOTA, 0, &quota(0)), 3004);
    let mut writer = open(cluster.nodes[first].ip, "as", &[SH]);
    assert_eq!(write(&mut writer, QUOTA, 0, &quota(0)), 2001);
    assert_eq!(subscribe(&mut open(cluster.nodes[first].ip, "pcrf", &[SH]), QUOTA, 0), 2001);

    let requests = Vec::from_iter(
        (1..2000).map(|it| writer.request(SH, 307, &update(QUOTA, it, &quota(it))).0),
    );
    writer.send(&Message(requests.concat()));
    let mut acknowledged = 0;
    while writer.receive().is_some_and(|answer| answer.result() == 2001) {
        acknowledged += 1;
        if acknowledged == 200 {
            cluster.nodes[first].kill();
        }
    }
    let second = cluster.nodes[cluster.active_among(&[(first + 1) % 3, (first + 2) % 3])].ip;
    let mut writer = eventually("it takes peers", || Diameter::open((second, PORT), "as", &[SH]));
    let kept = read(&mut writer, QUOTA);
    let sequence = sequence_in(&kept).unwrap();
    assert!(acknowledged >= 200 && sequence >= acknowledged, "{acknowledged} {sequence}");
    assert!(kept.text(702).contains(&format!("<time>{sequence}</time>")));

    let mut pcrf = open(second, "pcrf", &[SH]);
    assert_eq!(sequence_in(&pcrf.serve(2001)), Some(sequence));
    assert_eq!(write(&mut writer, QUOTA, sequence + 1, &quota(7)), 2001);
    assert!((0..3).any(|_| sequence_in(&pcrf.serve(2001)) == Some(sequence + 1)));
}
