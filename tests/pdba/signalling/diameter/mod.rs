//! Diameter, from peers on plain sockets.

mod base;
mod interop;
mod proxy;
mod routing;
mod sh;

use std::net::{Ipv4Addr, TcpStream};

use super::vectors;
use crate::harness::diameter::{Diameter, Message, S13, SH, avp};
use crate::harness::{Card, Node, eventually};

const PORT: u16 = 3868;
const CX: u32 = 16_777_216;
const GX: u32 = 16_777_238;
const FLAGS: &str =
    "--diameter-port 3868 --diameter-host card.example.net --diameter-config CONFIG";

fn loaded(flags: &str, config: &str) -> (Node, Card) {
    vectors::loaded(&format!("{FLAGS} {flags}"), config)
}

#[track_caller]
fn open(ip: Ipv4Addr, name: &str, applications: &[u32]) -> Diameter {
    eventually("the port takes a peer", || Diameter::open((ip, PORT), name, applications))
}

fn unopened(ip: Ipv4Addr, name: &str) -> Diameter {
    Diameter::new(eventually("the port is open", || TcpStream::connect((ip, PORT)).ok()), name)
}

fn terminal(imei: &str) -> Vec<u8> {
    avp(1401, avp(1402, imei))
}

#[track_caller]
fn check(peer: &mut Diameter, imei: &str) -> Message {
    peer.ask(S13, 324, &[terminal(imei)])
}
