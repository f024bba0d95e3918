//! The worked messages in `tests/samples/signalling/vectors.txt`, and the data that they assume.

use crate::harness::ss7::octets;
use crate::harness::{Card, Node};

const EPAP: &str = "\
ent_entity(id 447700900001, type SP, pctype natl, pc 300, da replace)
ent_entity(id 7002, type RN, pctype natl, pc 400, da prefix, srfimsi 001020000000000)
ent_sub(dn 447700900123, rn 7002, pt 1)
ent_sub(imsi 001010000000001, dn 447700900200, sp 447700900001)
ent_eir(imei 35000000000001, black yes, imsi 001010000000001)
ent_eir(imei 35000000000002, gray yes)
ent_eir(imei 35000000000003, white yes)
";

const SDS: &str = "\
# destination
U,IMS,imshss,hss1.example.net,example.net
U,LTE,ltehss,hss1.example.net
U,PCRF,pcrf,hss1.example.net
U,OCS,ocs,ocs.example.net
U,MTC,mtchss,mtc.example.net
U,LTE2,ltehss,hss2.example.net
U,POOL,ltehss,,example.net
# naihost
U,example.net
# imsi
U,001010000000001,IMS,LTE,PCRF,OCS,,,,,MTC
U,001010000000002,,LTE2
U,001010000000003,,POOL
# imsiprefix
U,00102,,LTE2
# imsiblacklist
U,001020000000666
# msisdn
U,447700900200,IMS,,PCRF,OCS,,,,,MTC
# naiuser
U,ann,example.net,IMS,,PCRF
# domainidentifier
U,iot.example,,,,,,,,,MTC
";

/// `CONFIG` among the flags stands for a file with `config` in it.
pub fn card_of(node: &Node, name: &str, flags: &str, config: &str) -> Card {
    let path = node.path(&format!("{}.toml", name.replace(' ', "-")));
    std::fs::write(&path, config).unwrap();
    let flags = flags.replace("CONFIG", path.to_str().unwrap());
    Card::start(&[node], name, &Vec::from_iter(flags.split_whitespace()))
}

pub fn provisioned() -> Node {
    let node = Node::started();
    node.import(EPAP);
    node.cli_with_input(&["import", "--format", "sds-csv", "-"], SDS.as_bytes()).ok();
    node
}

impl Node {
    #[track_caller]
    pub fn has_cards_in_step(&self, count: usize) {
        self.sees_cards(count, "coherent", self.status()["dblevel"].as_u64().unwrap());
    }
}

pub fn loaded(flags: &str, config: &str) -> (Node, Card) {
    let node = provisioned();
    let card = card_of(&node, "east 0001", flags, config);
    node.has_cards_in_step(1);
    (node, card)
}

/// Each with its title, its question and a valid reply.
pub fn all() -> Vec<(&'static str, Vec<u8>, Vec<u8>)> {
    let lines = Vec::from_iter(include_str!("../../samples/signalling/vectors.txt").lines());
    let exchanges = lines.windows(3).filter(|it| it[1].starts_with('>'));
    exchanges.map(|it| (&it[0][2..], octets(&it[1][2..]), octets(&it[2][2..]))).collect()
}
