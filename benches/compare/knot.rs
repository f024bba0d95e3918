//! ENUM under dnsperf: a card beside Knot DNS, with the same records and the same queries.

use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::net::UdpSocket;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use hickory_proto::op::{Message, Query};
use hickory_proto::rr::{Name, RData, RecordType};

use crate::numbers::port;
use crate::ours::{CARD, Cluster, pdba};
use crate::process::{Running, command, host, output, until};
use crate::report::Figure::Rate;
use crate::report::{Comparison, rounded};
use crate::tally::median;
use crate::{RUNS, SECONDS};

const NUMBERS: u64 = 1_000_000;
const PORT: u16 = 5353;
const KNOT: usize = CARD + 1;
/// Enough sockets to reach each of a server's threads.
const CLIENTS: usize = 16;

fn name(dn: u64) -> String {
    String::from_iter(dn.to_string().chars().rev().flat_map(|digit| [digit, '.'])) + "e164.arpa."
}

pub fn write_lines(path: &Path, mut lines: impl Iterator<Item = String>) -> Result<()> {
    let mut file = BufWriter::new(File::create(path)?);
    lines.try_for_each(|line| writeln!(file, "{line}"))?;
    Ok(file.flush()?)
}

fn start_knot(folder: &Path) -> Result<Running> {
    let apex = ["@ 0 SOA ns @ 1 3600 600 86400 0", "@ 3600 NS ns", "ns 3600 A 127.0.0.1"];
    let record = |(dn, rn)| {
        let uri = format!("tel:+{dn};npdi;rn={rn};rn-context=e164.arpa");
        format!(r#"{} 0 NAPTR 100 20 "u" "E2U+pstn:tel" "!^.*$!{uri}!" ."#, name(dn))
    };
    let records = apex.map(String::from).into_iter().chain((0..NUMBERS).map(port).map(record));
    fs::create_dir(folder)?;
    write_lines(&folder.join("e164.arpa.zone"), records)?;
    let (at, settings) = (folder.display(), folder.join("knot.conf"));
    let text = format!(
        "server:\n  listen: {}@{PORT}\n  rundir: {at}\ndatabase:\n  storage: {at}\n\
         zone:\n  - domain: e164.arpa\n    storage: {at}\n    journal-content: none\n",
        host(KNOT)
    );
    fs::write(&settings, text)?;
    Running::start(command("/usr/sbin/knotd", "--config").arg(settings))
}

fn record_of(server: usize, dn: u64) -> Option<RData> {
    let (socket, mut query) = (UdpSocket::bind((host(server), 0)).ok()?, Message::query());
    query.queries.push(Query::query(Name::from_ascii(name(dn)).ok()?, RecordType::NAPTR));
    socket.set_read_timeout(Some(Duration::from_secs(1))).ok()?;
    socket.send_to(&query.to_vec().ok()?, (host(server), PORT)).ok()?;
    let mut reply = [0; 512];
    let length = socket.recv(&mut reply).ok()?;
    Some(Message::from_vec(&reply[..length]).ok()?.answers.pop()?.data)
}

/// The answers for a second of the server's CPU, and for a second.
fn load((at, server): &(usize, Running), queries: &Path) -> Result<[f64; 2]> {
    let args = format!("-s {} -p {PORT} -c {CLIENTS} -l {SECONDS} -d", host(*at));
    let (before, said) = (server.cpu_seconds()?, output(command("dnsperf", &args).arg(queries))?);
    let figure = |label: &str| {
        let figure = said.split_once(label).and_then(|(_, rest)| rest.split_whitespace().next());
        anyhow::Ok(figure.with_context(|| format!("dnsperf has said {said}"))?.parse::<f64>()?)
    };
    let answers = figure("NOERROR")?;
    ensure!(answers == figure("Queries completed:")?, "some queries have failed: {said}");
    Ok([answers / (server.cpu_seconds()? - before), figure("Queries per second:")?])
}

pub fn run() -> Result<Vec<Comparison>> {
    let cluster = Cluster::of(1)?;
    let (knot, queries) = (start_knot(&cluster.path("knot"))?, cluster.path("queries"));
    cluster.import(NUMBERS)?;
    let (node, own) = (host(0), host(CARD));
    let args =
        format!("dsm --from {node} --clli enum --cardloc 1 --listen {own} --enum-port {PORT}");
    let servers = [(CARD, Running::start(&mut pdba(&args))?), (KNOT, knot)];
    let query = |_| format!("{} NAPTR", name(port(rand::random_range(0..NUMBERS)).0));
    write_lines(&queries, (0..NUMBERS).map(query))?;
    for (dn, _) in (0..NUMBERS).step_by(1000).map(port) {
        let [ours, theirs] = [CARD, KNOT].map(|at| until("both answer", || record_of(at, dn)));
        ensure!(ours? == theirs?, "the records of {dn} differ");
    }
    let mut runs = [Vec::new(), Vec::new()];
    for _ in 0..RUNS {
        for (server, runs) in servers.iter().zip(&mut runs) {
            runs.push(load(server, &queries)?);
        }
    }
    let [ours, theirs] = runs.map(|runs| [0, 1].map(|at| median(runs.iter().map(|run| run[at]))));
    let [card, knot] = [ours[1], theirs[1]].map(rounded);
    println!("\ndnsperf gets {card} answers a second from the card, and {knot} from Knot DNS.");
    let (work, peers) = ("ENUM answers for a second of CPU", vec![("Knot DNS", Rate(theirs[0]))]);
    Ok(vec![Comparison { work, ours: Rate(ours[0]), peers }])
}
