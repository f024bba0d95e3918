//! Diameter, SIP and SS7 over TCP: what a second of a server's CPU answers, beside freeDiameter and Kamailio.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use rustix::process::{Pid, Signal, kill_process};

use crate::diameter::{Diameter, S6A, S13, avp};
use crate::knot::write_lines;
use crate::numbers::port;
use crate::ours::{CARD, Cluster, pdba};
use crate::process::{Running, command, host, output, until};
use crate::report::{self, Figure};
use crate::ss7::{self, M3ua};
use crate::tally::median;
use crate::{RUNS, SECONDS};

/// Of each kind: DNs, IMSIs and IMEIs. Kamailio's table is filled by requests, which takes long.
const RECORDS: u64 = 200_000;
/// A client sends so many, and waits for their answers.
const IN_FLIGHT: usize = 64;
const IS_ALONE: &str = "PDBA_BENCH_HAS_OWN_NETWORK";
const PEER: usize = CARD + 1;
/// freeDiameter takes no loopback address for its own. `scripts/in-own-network` has this one.
const RELAY: &str = "198.51.100.7";

fn imsi(place: u64) -> String {
    format!("00101{:010}", place * 7919)
}

fn imei(place: u64) -> String {
    format!("35{:012}", place * 7919)
}

/// The answers for a second of the server's CPU, and for a second. `round` is given random places.
fn measure(server: &Running, mut round: impl FnMut(&[u64]) -> Result<()>) -> Result<String> {
    let mut runs = Vec::new();
    for _ in 0..RUNS {
        let (started, before, mut answers) = (Instant::now(), server.cpu_seconds()?, 0.0);
        while started.elapsed() < Duration::from_secs(SECONDS) {
            round(&[(); IN_FLIGHT].map(|()| rand::random_range(0..RECORDS)))?;
            answers += IN_FLIGHT as f64;
        }
        runs.push(
            [server.cpu_seconds()? - before, started.elapsed().as_secs_f64()]
                .map(|it| answers / it),
        );
    }
    let [of_cpu, of_time] =
        [0, 1].map(|at| Figure::Rate(median(runs.iter().map(|run| run[at]))).text());
    Ok(format!("{of_cpu} ({of_time})"))
}

fn diameter(at: &str, name: &str) -> Result<Diameter> {
    until("it takes a peer", || Diameter::open((at, 3868), name, &[S6A, S13]))
}

fn exchange(
    peer: &mut Diameter,
    (id, command): (u32, u32),
    all: impl Iterator<Item = Vec<u8>>,
) -> Result<()> {
    let requests = Vec::from_iter(all.map(|avps| peer.request(id, command, &[avps]).0));
    peer.socket.get_mut().write_all(&requests.concat())?;
    ensure!(
        requests.iter().all(|_| peer.receive().is_some_and(|it| it.result() == 2001)),
        "a request has failed"
    );
    Ok(())
}

/// A relay is told the server, which the card finds by itself.
fn through(agent: &Running, at: &str, destination: Vec<u8>) -> Result<String> {
    let (mut mme, mut hss) = (diameter(at, "mme")?, diameter(at, "hss")?);
    hss.ask(0, 280, &[]);
    std::thread::spawn(move || {
        let mut answers = Vec::new();
        while let Some(request) = hss.receive() {
            answers.extend(hss.answer(&request, 2001, &[]).0);
            if hss.socket.buffer().is_empty() {
                _ = hss.socket.get_mut().write_all(&std::mem::take(&mut answers));
            }
        }
    });
    let avps = |place: &u64| [&destination, &avp(1, imsi(*place))[..]].concat();
    measure(agent, |places| exchange(&mut mme, (S6A, 318), places.iter().map(avps)))
}

fn free_diameter(cluster: &Cluster) -> Result<String> {
    let at = cluster.path("relay");
    output(pdba("certs --node relay=relay.example.net").arg(&at))?;
    let own = at.join("node-relay").display().to_string();
    let config = format!(
        "Identity = \"relay.example.net\"; Realm = \"relay.example\"; Port = 3868; SecPort = 0; No_SCTP; No_IPv6;\n\
         ListenOn = \"{RELAY}\"; TLS_Cred = \"{own}/cert.pem\", \"{own}/key.pem\"; TLS_CA = \"{own}/ca.pem\";\n\
         LoadExtension = \"acl_wl.fdx\" : \"{own}/peers\";\n"
    );
    fs::write(format!("{own}/peers"), "ALLOW_IPSEC *.example.net\n")?;
    fs::write(format!("{own}/conf"), config)?;
    let relay = Running::start(command("freeDiameterd", "-q -q -q -c").arg(format!("{own}/conf")))?;
    through(&relay, RELAY, avp(293, "hss.example.net"))
}

fn invite(socket: &mut BufReader<TcpStream>, method: &str, places: &[u64]) -> Result<()> {
    let request = |place: &u64| {
        let (dn, rn) = port(*place);
        format!(
            "{method} sip:+{dn}@example.net;user=phone SIP/2.0\r\nVia: SIP/2.0/TCP 192.0.2.1;branch=z9hG4bK{place};rport\r\n\
             Max-Forwards: 70\r\nFrom: <sip:{rn}@example.net>;tag={place}\r\nTo: <sip:+{dn}@example.net>\r\n\
             Call-ID: {place}@example.net\r\nCSeq: 1 {method}\r\nContact: <sip:a@192.0.2.1>\r\nContent-Length: 0\r\n\r\n"
        )
    };
    socket.get_mut().write_all(String::from_iter(places.iter().map(request)).as_bytes())?;
    for place in places {
        let mut reply = String::new();
        while !reply.ends_with("\r\n\r\n") {
            ensure!(socket.read_line(&mut reply)? > 0, "the connection has ended");
        }
        ensure!(reply.contains(&format!(";rn={};", port(*place).1)), "the reply is {reply}");
    }
    Ok(())
}

fn sip_socket(at: usize) -> Result<BufReader<TcpStream>> {
    let socket = until("it takes a connection", || TcpStream::connect((host(at), 5060)).ok())?;
    socket.set_nodelay(true)?;
    Ok(BufReader::new(socket))
}

fn kamailio(cluster: &Cluster) -> Result<String> {
    let modules =
        ["sl", "pv", "htable", "textops"].map(|it| format!("loadmodule \"{it}.so\"\n")).concat();
    let config = format!(
        "debug=-1\nlisten=tcp:{}:5060\nchildren=1\ntcp_children=1\nauto_aliases=no\ntcp_rd_buf_size=65536\n{modules}\
         modparam(\"htable\", \"htable\", \"rn=>size=18;\")\n\
         request_route {{\n if (method == \"PUBLISH\") {{ $sht(rn=>$rU) = $fU; }}\n\
         append_to_reply(\"Contact: <sip:$rU;npdi;rn=$sht(rn=>$rU);rn-context=e164.arpa@$rd;user=phone>\\r\\n\");\n\
         sl_send_reply(\"302\", \"Moved Temporarily\");\n}}\n",
        host(PEER)
    );
    fs::write(cluster.path("kamailio.cfg"), config)?;
    let mut start = command("/usr/sbin/kamailio", "-DD -m 256 -f");
    let mut server =
        Running::start(start.arg(cluster.path("kamailio.cfg")).arg("-Y").arg(cluster.path("")))?;
    let measured = sip_socket(PEER).and_then(|mut socket| {
        Vec::from_iter(0..RECORDS)
            .chunks(IN_FLIGHT)
            .try_for_each(|it| invite(&mut socket, "PUBLISH", it))?;
        measure(&server, |places| invite(&mut socket, "INVITE", places))
    });
    // It ends its own children only if it is asked.
    _ = (kill_process(Pid::from_child(&server.0), Signal::TERM), server.0.wait());
    measured
}

fn sris(card: &Running) -> Result<String> {
    let mut peer = until("it takes a link", || M3ua::open((host(CARD), 2905)))?;
    let question = |place: u64| {
        let dn = port(place).0.to_string();
        ss7::data(&ss7::udt(&ss7::titled(6, 1, &dn), &ss7::sri(place as u32, &dn)))
    };
    let questions = Vec::from_iter((0..RECORDS).map(question));
    measure(card, |places| {
        peer.send(&Vec::from_iter(places.iter().flat_map(|it| &questions[*it as usize]).copied()));
        let has_result = |heard: ss7::Heard| heard.0.windows(4).any(|it| it == [2, 1, 22, 0xa3]);
        ensure!(places.iter().all(|_| peer.receive().is_some_and(has_result)), "an SRI has failed");
        Ok(())
    })
}

/// freeDiameter listens on every address, so this runs itself again in a network of its own.
pub fn run() -> Result<()> {
    if std::env::var_os(IS_ALONE).is_none() {
        let mut again = command("scripts/in-own-network", "");
        again.arg(std::env::current_exe()?).arg("signalling").env(IS_ALONE, "1");
        ensure!(again.status()?.success(), "the part signalling has failed");
        return Ok(());
    }
    let cluster = Cluster::of(1)?;
    cluster.import(RECORDS)?;
    let import = |name: &str, lines: &mut dyn Iterator<Item = String>| {
        write_lines(&cluster.path(name), lines)?;
        output(pdba(&format!("import --host {}", host(0))).arg(cluster.path(name)))
    };
    let start = ["# destination", "U,HSS,ltehss,hss.example.net", "# imsi"].map(String::from);
    import(
        "sds.csv",
        &mut start.into_iter().chain((0..RECORDS).map(|it| format!("U,{},,HSS", imsi(it)))),
    )?;
    import(
        "handsets.pdbi",
        &mut (0..RECORDS).map(|it| format!("ent_eir(imei {}, black yes)", imei(it))),
    )?;
    // A routing number and a whole DN of these lengths would not fit into a roaming number.
    fs::write(cluster.path("ss7.toml"), "[gport]\ndigits = 'rn-national'")?;
    let (node, own) = (host(0), host(CARD));
    let args = format!(
        "dsm --from {node} --clli net --cardloc 1 --listen {own} --sip-port 5060 --diameter-port 3868 \
         --diameter-route proxy --point-code 200 --global-title 447700900010 --m3ua-port 2905 --m3ua-transport tcp --ss7-config"
    );
    let card = Running::start(pdba(&args).arg(cluster.path("ss7.toml")))?;

    report::header(&["for a second of CPU (and of time)", "pdba", "peer"]);
    report::row(&["SRIs answered", &sris(&card)?, ""]);
    let (mut mme, terminal) =
        (diameter(&own, "eir")?, |place: &u64| avp(1401, avp(1402, imei(*place))));
    report::row(&[
        "S13 checks",
        &measure(&card, |it| exchange(&mut mme, (S13, 324), it.iter().map(terminal)))?,
        "",
    ]);
    let (ours, theirs) = (through(&card, &own, Vec::new())?, free_diameter(&cluster)?);
    report::row(&[
        "S6a requests carried, with their answers",
        &ours,
        &format!("freeDiameter {theirs}"),
    ]);
    let mut socket = sip_socket(CARD)?;
    let ours = measure(&card, |places| invite(&mut socket, "INVITE", places))?;
    report::row(&["SIP redirects", &ours, &format!("Kamailio {}", kamailio(&cluster)?)]);
    Ok(())
}
