//! For random data, every protocol gives the same route and the same verdict.

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use serde_json::Value;

use super::ss7;
use super::vectors::card_of;
use crate::harness::{Card, Node, pdba, run};

const PORTS: &str = "--enum-port 5353 --sip-port 5060 --eir-port 8080 --diameter-port 3868 --enum-rn-context global";
const SIM: &str = "001010000000001";

fn random_data(random: &mut StdRng) -> String {
    let mut lines = vec!["ent_entity(id 1, type SP, pctype natl, pc 5)".to_owned()];
    let routes = ["rn 701, pt 1", "rn d02, pt 2", "rn 7003", "sp 1", "pt 0"];
    let lists =
        ["black yes", "gray yes", "white yes", "black yes, gray yes", "white yes, black yes"];
    for start in (0..100).step_by(10) {
        let (end, [route, list]) = (
            start + random.random_range(0..10),
            [routes, lists].map(|it| *it.choose(random).unwrap()),
        );
        lines.push(format!("ent_sub(bdn 4477009000{start:02}, edn 4477009000{end:02}, {route})"));
        lines.push(format!(
            "ent_eir(bimei 350000000000{start:02}, eimei 350000000000{end:02}, {list})"
        ));
    }
    for at in 0..100 {
        let [route, list] = [routes, lists].map(|it| *it.choose(random).unwrap());
        let sim = if random.random() { format!(", imsi {SIM}") } else { String::new() };
        lines.extend(
            random.random_ratio(1, 3).then(|| format!("ent_sub(dn 4477009000{at:02}, {route})")),
        );
        lines.extend(
            random
                .random_ratio(1, 3)
                .then(|| format!("ent_eir(imei 350000000000{at:02}, {list}{sim})")),
        );
    }
    lines.join("\n")
}

fn answers(card: &Card, (over, port): (&str, u16), asked: &[String]) -> Vec<Value> {
    let mut command = pdba();
    command.args(["lookup", "--json", "--over", over, "--card", &format!("{}:{port}", card.ip)]);
    let said =
        run(command.args(["--transport", "tcp", "--point-code", "200"]).args(asked), b"").ok();
    said.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

#[test]
fn all_protocols_agree_on_random_data() {
    let node = Node::started();
    node.import(&random_data(&mut StdRng::seed_from_u64(23)));
    let flags =
        format!("{} {PORTS} --eir-unlisted unknown", ss7::FLAGS.replace("447700900010", "44"));
    let card = card_of(&node, "east 0001", &flags, "");
    node.has_cards_in_step(1);
    let text =
        |answer: &Value, label: &str| answer[label].as_str().unwrap_or_default().to_lowercase();

    let dns = Vec::from_iter((0..100).map(|at| format!("4477009000{at:02}")));
    let wanted =
        Vec::from_iter(answers(&card, ("grpc", 5890), &dns).iter().map(|it| text(it, "rn")));
    assert!((20..90).contains(&wanted.iter().filter(|rn| !rn.is_empty()).count()));
    for (way, label) in [
        (("enum", 5353), "uri"),
        (("sip", 5060), "contact"),
        (("sri", 2905), "roaming-number"),
        (("ati", 2905), "rn"),
        (("cap", 2905), "number"),
        (("inap", 2905), "number"),
    ] {
        let rn = |(answer, dn): (&Value, &String)| match (text(answer, label), label) {
            (uri, "uri" | "contact") => {
                uri.split(";rn=+").nth(1).unwrap_or("").split('@').next().unwrap().into()
            }
            (digits, _) => digits.trim_end_matches(dn).to_owned(),
        };
        assert_eq!(
            Vec::from_iter(answers(&card, way, &dns).iter().zip(&dns).map(rn)),
            wanted,
            "{way:?}"
        );
    }

    let handsets = Vec::from_iter((0..100).map(|at| format!("--imei=350000000000{at:02}")));
    for sim in [None, Some(format!("--imsi={SIM}"))] {
        let asked = [&handsets, sim.as_slice()].concat();
        let verdicts = [("5g", 8080), ("s13", 3868), ("check-imei", 2905)].map(|way| {
            Vec::from_iter(
                answers(&card, way, &asked)
                    .iter()
                    .map(|it| text(it, "status").replace("listed", "")),
            )
        });
        assert!(
            ["white", "black", "grey", ""].iter().all(|it| verdicts[0].contains(&it.to_string()))
        );
        assert_eq!([&verdicts[1], &verdicts[2]], [&verdicts[0]; 2]);
    }
}
