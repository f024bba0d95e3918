//! SS7, from peers on plain sockets.

mod interop;
mod links;
mod relays;
mod services;

use super::vectors::{card_of, provisioned};
use crate::harness::ss7::{M3ua, Sccp};
use crate::harness::{Card, Node, eventually};

const PORT: u16 = 2905;
pub(super) const FLAGS: &str = "--point-code 0-25-0 --global-title 447700900010 --m3ua-port 2905 --m3ua-transport tcp --ss7-config CONFIG";

/// With the data of the worked messages, and `more`.
fn loaded(more: &str, flags: &str, config: &str) -> (Node, Card, M3ua) {
    let node = provisioned();
    node.import(&format!("ent_sub(dn 99999)\n{more}"));
    let card = card_of(&node, "east 0001", &format!("{FLAGS} {flags}"), config);
    node.has_cards_in_step(1);
    let peer = open(&card);
    (node, card, peer)
}

pub(super) fn open(card: &Card) -> M3ua {
    eventually("the card takes a link", || M3ua::open((card.ip, PORT)))
}

impl Sccp {
    /// It is an answer, and its TCAP ends with this hex.
    #[track_caller]
    fn ends_with(&self, wanted: &str) {
        assert!(
            self.destination == 100 && self.data.ends_with(&wanted.replace(' ', "")),
            "{wanted}: {self:?}"
        );
    }
}
