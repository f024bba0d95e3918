//! Clients that write, read and look up through any fault, and record it all.

use std::net::Ipv4Addr;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::thread::sleep;
use std::time::{Duration, Instant};

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use serde_json::json;

use super::history::{Action, Event, KEYS, Outcome, Value, Values, key_dn, marker_dn};
use crate::harness::http::request_within;
use crate::harness::{Pdbi, field, pdba, run};

/// A client gives a silent node this long.
const REPLY_WAIT: Duration = Duration::from_millis(1500);
const READ_KEYS: &str = "rtrv_sub(bdn 10000, edn 10009)";
/// A padded transaction has this many more commands, each of about 250 bytes in the log.
pub const PADDING_COMMANDS: usize = 60;

/// What all clients of a run share.
pub struct Clients {
    nodes: Vec<Ipv4Addr>,
    started: Instant,
    values: AtomicU64,
    pub history: Mutex<Vec<Event>>,
    pub acknowledged: AtomicU64,
    /// How many commands pad each transaction, so that the log is soon purged or its entries are large.
    pub padding: AtomicUsize,
    /// While this is set, the writers begin nothing.
    pub paused: AtomicBool,
    pub stopped: AtomicBool,
}

fn outcome(reply: Option<String>) -> Outcome {
    let Some(reply) = reply else { return Outcome::Unknown };
    match field(&reply, "rc").unwrap() {
        "0" => Outcome::Acknowledged { level: field(&reply, "dblevel").unwrap().parse().unwrap() },
        // 1005 and 1009 say that it got no turn, or that its transaction had been broken off.
        "1008" | "1030" | "1005" | "1009" | "1031" => Outcome::NotWritten,
        "1024" => Outcome::Unknown,
        _ => panic!("a write got {reply}"),
    }
}

fn succeeds(pdbi: &mut Pdbi) -> Option<String> {
    pdbi.try_receive().filter(|reply| field(reply, "rc") == Some("0"))
}

fn read_keys(pdbi: &mut Pdbi) -> Option<Values> {
    pdbi.send(READ_KEYS);
    let reply =
        pdbi.try_receive().filter(|reply| matches!(field(reply, "rc"), Some("0" | "1013")))?;
    Some(std::array::from_fn(|key| {
        let record = reply.split("dn (").find(|item| field(item, "id") == Some(&key_dn(key)));
        record.map_or(0, |record| field(record, "rn").unwrap().parse().unwrap())
    }))
}

fn enter(dns: impl IntoIterator<Item = String>, value: Value, more: &str) -> String {
    let dns = String::from_iter(dns.into_iter().map(|dn| format!("dn {dn}, ")));
    format!("ent_sub({dns}rn {value}, force yes{more})")
}

fn dns(value: Value, keys: [bool; KEYS]) -> impl Iterator<Item = String> {
    (0..KEYS).filter(move |key| keys[*key]).map(key_dn).chain([marker_dn(value)])
}

impl Clients {
    pub fn new(nodes: Vec<Ipv4Addr>) -> Self {
        Self {
            nodes,
            started: Instant::now(),
            values: AtomicU64::new(1),
            history: Mutex::default(),
            acknowledged: AtomicU64::default(),
            padding: AtomicUsize::default(),
            paused: AtomicBool::default(),
            stopped: AtomicBool::default(),
        }
    }

    pub fn now(&self) -> i64 {
        self.started.elapsed().as_micros() as i64
    }

    fn record(&self, called: i64, action: Action) {
        if let Action::Write { outcome: Outcome::Acknowledged { .. }, .. } = action {
            self.acknowledged.fetch_add(1, Ordering::Relaxed);
        }
        let mut history = self.history.lock().unwrap();
        history.push(Event { called, returned: self.now(), action });
    }

    /// Of the writes that have been acknowledged, and of the card's answers.
    pub fn highest_levels(&self) -> (u64, u64) {
        let history = self.history.lock().unwrap();
        history.iter().fold((0, 0), |(written, served), event| match event.action {
            Action::Write { outcome: Outcome::Acknowledged { level }, .. } => {
                (written.max(level), served)
            }
            Action::Lookup { level, .. } => (written, served.max(level)),
            _ => (written, served),
        })
    }

    /// Waits a little, to leave the processors to the nodes.
    fn goes_on(&self, milliseconds: u64) -> bool {
        sleep(Duration::from_millis(milliseconds));
        !self.stopped.load(Ordering::Relaxed)
    }

    /// Also says whether the node is the active. It closes the connection when that changes.
    fn connect(&self, node: usize, mode: &str) -> Option<(Pdbi, bool)> {
        let mut pdbi = Pdbi::open(Ipv4Addr::LOCALHOST, self.nodes[node]).ok()?;
        pdbi.stream().set_read_timeout(Some(REPLY_WAIT / 5)).ok()?;
        pdbi.send(&format!("connect(txnmode {mode}, switchactn close)"));
        let is_active = succeeds(&mut pdbi)?.contains("side active");
        pdbi.stream().set_read_timeout(Some(REPLY_WAIT)).ok()?;
        Some((pdbi, is_active))
    }

    pub fn is_active(&self, node: usize) -> bool {
        self.connect(node, "single").is_some_and(|(_, is_active)| is_active)
    }

    /// Writes to whichever node says that it is the active.
    pub fn write(&self, seed: u64, is_single: bool) {
        let mut random = StdRng::seed_from_u64(seed);
        let mode = if is_single { "single" } else { "normal" };
        while self.goes_on(40) {
            let node = random.random_range(0..self.nodes.len());
            let Some((mut pdbi, true)) = self.connect(node, mode) else { continue };
            let step = if is_single { Self::write_pipelined } else { Self::write_in_transaction };
            while self.goes_on(random.random_range(5..120))
                && (self.paused.load(Ordering::Relaxed) || step(self, &mut pdbi, &mut random))
            {
            }
        }
    }

    /// Makes one write if the node is the active, after `before`, and says whether it was acknowledged.
    pub fn write_once(&self, node: usize, before: impl FnOnce()) -> bool {
        let Some((mut pdbi, true)) = self.connect(node, "single") else { return false };
        let (value, keys) = (self.values.fetch_add(1, Ordering::Relaxed), [true; KEYS]);
        before();
        let called = self.now();
        pdbi.send(&enter(dns(value, keys), value, ", timeout 1"));
        let outcome = outcome(pdbi.try_receive());
        self.record(called, Action::Write { value, keys, read_first: None, outcome });
        matches!(outcome, Outcome::Acknowledged { .. })
    }

    fn new_write(&self, random: &mut StdRng) -> (Value, [bool; KEYS]) {
        let mut keys = [(); KEYS].map(|()| random.random_ratio(1, 4));
        keys[random.random_range(0..KEYS)] = true;
        (self.values.fetch_add(1, Ordering::Relaxed), keys)
    }

    /// Says whether the connection is still of use.
    fn write_pipelined(&self, pdbi: &mut Pdbi, random: &mut StdRng) -> bool {
        let writes: Vec<_> =
            (0..random.random_range(1..=3)).map(|_| self.new_write(random)).collect();
        let called = self.now();
        for (value, keys) in &writes {
            pdbi.send(&enter(dns(*value, *keys), *value, ", timeout 1"));
        }
        let (mut is_open, mut all_well) = (true, true);
        for (value, keys) in writes {
            let reply = is_open.then(|| pdbi.try_receive()).flatten();
            is_open = reply.is_some();
            let outcome = outcome(reply);
            all_well &= matches!(outcome, Outcome::Acknowledged { .. });
            self.record(called, Action::Write { value, keys, read_first: None, outcome });
        }
        all_well
    }

    fn write_in_transaction(&self, pdbi: &mut Pdbi, random: &mut StdRng) -> bool {
        let (called, (value, keys)) = (self.now(), self.new_write(random));
        pdbi.send("begin_txn(type write, timeout 1)");
        let Some(saw) = succeeds(pdbi).and_then(|_| read_keys(pdbi)) else { return false };
        self.record(called, Action::Read(saw));

        let padding = self.padding.load(Ordering::Relaxed);
        let pad = |line| enter((0..8).map(|dn| format!("3{line:04}{dn}")), value, "");
        let commands: Vec<_> = dns(value, keys)
            .map(|dn| enter([dn], value, ""))
            .chain((0..padding).map(pad))
            .collect();
        commands.iter().for_each(|command| pdbi.send(command));
        let all_well = commands.iter().all(|_| succeeds(pdbi).is_some());
        let (outcome, is_usable) = if !all_well || random.random_ratio(1, 8) {
            pdbi.send("abort_txn()");
            (Outcome::NotWritten, all_well && succeeds(pdbi).is_some())
        } else {
            pdbi.send("end_txn()");
            let outcome = outcome(pdbi.try_receive());
            (outcome, matches!(outcome, Outcome::Acknowledged { .. }))
        };
        // One that is larger than the usual is enough, once it may have been committed.
        if padding > PADDING_COMMANDS && outcome != Outcome::NotWritten {
            self.padding.store(0, Ordering::Relaxed);
        }
        self.record(called, Action::Write { value, keys, read_first: Some(saw), outcome });
        is_usable
    }

    /// Sends each transaction to one node after another, with one key, until it has an answer.
    ///
    /// Its marker must be new, so a repeat that ran a second time would be refused.
    pub fn write_over_http(&self, seed: u64) {
        let mut random = StdRng::seed_from_u64(seed);
        while self.goes_on(random.random_range(5..120)) {
            if self.paused.load(Ordering::Relaxed) {
                continue;
            }
            let (called, (value, keys)) = (self.now(), self.new_write(&mut random));
            let put = |dn: String| {
                let is_new = (dn == marker_dn(value)).then_some("*");
                json!({ "op": "put", "kind": "dn", "key": dn, "fields": { "rn": value }, "if_none_match": is_new })
            };
            let (body, key) =
                (json!(Vec::from_iter(dns(value, keys).map(put))).to_string(), value.to_string());
            let mut outcome = Outcome::NotWritten;
            while !matches!(outcome, Outcome::Acknowledged { .. }) && self.goes_on(20) {
                let node = self.nodes[random.random_range(0..self.nodes.len())];
                let (url, headers) =
                    (format!("http://{node}:5880/v1/transactions"), [("idempotency-key", &*key)]);
                let reply = request_within(REPLY_WAIT, "POST", &url, &headers, body.as_bytes());
                let reply = reply.map(|it| it.body().parse::<serde_json::Value>().unwrap());
                outcome = match reply {
                    // Now and then a reply is lost on its way.
                    _ if random.random_ratio(1, 4) => Outcome::Unknown,
                    Some(it) if it["changed"] == true => {
                        Outcome::Acknowledged { level: it["level"].as_u64().unwrap() }
                    }
                    Some(it) if it["status"].as_u64() < Some(500) => {
                        panic!("write {value} got {it}")
                    }
                    Some(it) if it["may_have_happened"] == false => outcome,
                    _ => Outcome::Unknown,
                };
            }
            self.record(called, Action::Write { value, keys, read_first: None, outcome });
        }
    }

    /// Reads from one node, whichever side it has.
    pub fn read(&self, node: usize) {
        while self.goes_on(60) {
            let Some((mut pdbi, is_active)) = self.connect(node, "single") else { continue };
            while self.goes_on(if is_active { 30 } else { 100 }) {
                let called = self.now();
                let Some(saw) = read_keys(&mut pdbi) else { break };
                let action =
                    if is_active { Action::Read(saw) } else { Action::StandbyRead { node, saw } };
                self.record(called, action);
            }
        }
    }

    pub fn look_up(&self, card: Ipv4Addr) {
        let mut command = pdba();
        command.args(["lookup", "--json", "--card", &card.to_string()]).args((0..KEYS).map(key_dn));
        while self.goes_on(400) {
            let (called, printed) = (self.now(), run(&mut command, b"").stdout);
            let answers = printed.lines().map(|line| serde_json::from_str(line).unwrap());
            if let Ok(answers) = <[serde_json::Value; KEYS]>::try_from(Vec::from_iter(answers)) {
                let level = answers[0]["level"].as_u64().unwrap();
                let saw =
                    answers.map(|answer| answer["rn"].as_str().map_or(0, |rn| rn.parse().unwrap()));
                self.record(called, Action::Lookup { level, saw });
            }
        }
    }
}
