//! A card's state: its copy, its status, and what each fault does to them.

use std::borrow::Cow;
use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use parking_lot::{Mutex, RwLock, RwLockUpgradableReadGuard};
use tokio::sync::watch;

use super::copy::{Copy, Place};
use super::freshness::{Freshness, USUAL_AGE};
use super::memo::Memo;
use super::packed::Totals;
use crate::engine::store::blocking;
use crate::front::Roster;
use crate::models::{self, Directions, Identity, Question};
use crate::net::tls::folders;
use crate::proto::v1::{self as pb, Answer, Descent, Destination, Level};
use crate::rtdb::{PEERS_MAX, Status};

const AGE_LOG_INTERVAL_MAX: Duration = Duration::from_secs(600);

/// Why a card must load again.
pub(super) enum Fault {
    Unreadable(String),
    /// The rows at which it ran out of memory, and how many bytes they took.
    Full {
        rows: u64,
        bytes: usize,
    },
    Inconsistent,
    Corrupt,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum NoAnswer {
    #[error("the card has no copy of the database that it can trust")]
    NoCopy,
    #[error("the card's copy may be {0} s old, which is more than --refuse-after allows")]
    TooOld(u64),
    #[error("the card's copy may be old, and another card with its name is counted in its place")]
    OldTwin,
}

/// Clones share the card.
#[derive(Clone)]
pub(crate) struct Card {
    /// `None` while it has none that it can trust.
    pub(super) copy: Arc<RwLock<Option<Copy>>>,
    /// What it tells the node.
    pub(super) report: watch::Sender<pb::Card>,
    pub(super) freshness: Arc<Freshness>,
    /// The name of the one that it has served.
    pub(super) database: Arc<Mutex<Option<String>>>,
    /// Why a network cannot find it, if it cannot.
    pub(super) unregistered: Arc<Mutex<Option<String>>>,
    pub(super) has_read_disk: Arc<AtomicBool>,
    pub roster: Roster,
}

impl Card {
    /// It refuses look-ups while its level may be older than `age_max`.
    pub fn new(clli: String, cardloc: u32, age_max: Option<Duration>) -> Self {
        let report = pb::Card { clli, cardloc, instance: rand::random(), ..Default::default() };
        let (report, freshness) = (watch::Sender::new(report), Freshness::new(age_max).into());
        Self {
            copy: Arc::default(),
            report,
            freshness,
            database: Arc::default(),
            unregistered: Arc::default(),
            has_read_disk: Arc::default(),
            roster: Roster::default(),
        }
    }

    pub fn name(&self) -> String {
        self.report.borrow().label()
    }

    /// The level that it tells its node of.
    pub fn reported_level(&self) -> u64 {
        self.report.borrow().level
    }

    pub fn answers(&self) -> bool {
        self.readiness().is_ok()
    }

    pub(super) fn readiness(&self) -> Result<(), NoAnswer> {
        self.to_answer_from(&self.copy.read()).map(drop)
    }

    fn to_answer_from<'a>(&self, copy: &'a Option<Copy>) -> Result<&'a Copy, NoAnswer> {
        match copy {
            None => Err(NoAnswer::NoCopy),
            Some(copy) if !self.freshness.is_too_old() => Ok(copy),
            Some(_) if self.freshness.has_twin() => Err(NoAnswer::OldTwin),
            Some(_) => Err(NoAnswer::TooOld(self.freshness.age().as_secs())),
        }
    }

    pub(super) fn level(&self) -> Option<u64> {
        self.copy.read().as_ref().map(|copy| copy.level)
    }

    pub fn take(&self, copy: Copy) {
        let _dropped_outside_the_lock = self.copy.write().replace(copy);
    }

    /// All answers are from one level.
    pub fn answer(&self, questions: &[Question]) -> Result<Vec<Answer>, NoAnswer> {
        let copy = self.copy.read();
        let copy = self.to_answer_from(&copy)?;
        // Every row was readable when it came, so one that is not now is for the audit to find.
        let answer = |question: &Question| {
            Ok(Answer {
                level: copy.level,
                found: models::answer(*question, copy).or(Err(NoAnswer::NoCopy))?,
            })
        };
        questions.iter().map(answer).collect()
    }

    /// With the level. With no question, there is no record.
    pub(super) fn directions(
        &self,
        question: Option<Question>,
    ) -> Result<(u64, Option<Directions>), NoAnswer> {
        let copy = self.copy.read();
        let copy = self.to_answer_from(&copy)?;
        let found = question.map_or(Ok(None), |question| models::directions(question, copy));
        Ok((copy.level, found.or(Err(NoAnswer::NoCopy))?))
    }

    pub fn resolve(&self, identities: &[Identity]) -> Result<Vec<pb::Resolution>, NoAnswer> {
        let copy = self.copy.read();
        let copy = self.to_answer_from(&copy)?;
        identities
            .iter()
            .map(|identity| identity.resolve(copy, copy.level).or(Err(NoAnswer::NoCopy)))
            .collect()
    }

    /// Each value that DNs share is given only once.
    pub fn route(&self, dns: &[u64], memo: &mut Memo) -> Result<pb::Routes, NoAnswer> {
        let copy = self.copy.read();
        let copy = self.to_answer_from(&copy)?;
        let mut routes = pb::Routes {
            level: copy.level,
            found: Vec::with_capacity(dns.len()),
            ..Default::default()
        };
        let mut places = Vec::new();
        for (&dn, code) in dns.iter().zip(copy.shared_codes_of_dns(dns)) {
            let mut unshared = 0;
            let place = code.map(usize::from).map_or(&mut unshared, |code| {
                places.resize(places.len().max(code + 1), 0);
                &mut places[code]
            });
            if *place == 0
                && let Some(found) = memo.destination(copy, dn, code).ok_or(NoAnswer::NoCopy)?
            {
                routes.destinations.push(found.into_owned());
                *place = routes.destinations.len() as u32;
            }
            routes.found.push(*place);
        }
        Ok(routes)
    }

    /// It fails for a number that is no DN, too.
    pub fn destination<'a>(
        &self,
        dn: u64,
        memo: &'a mut Memo,
    ) -> Result<Option<Cow<'a, Destination>>, NoAnswer> {
        let copy = self.copy.read();
        let copy = self.to_answer_from(&copy)?;
        memo.destination(copy, dn, copy.shared_code_of_dn(dn)).ok_or(NoAnswer::NoCopy)
    }

    pub(super) fn status(&self) -> Status {
        self.report.borrow().state()
    }

    pub(super) fn set_status(&self, status: Status, loadperc: u32) {
        self.report_status(status, loadperc, "");
    }

    /// `problem` says why it has the status, if that is a fault.
    pub(super) fn report_status(&self, status: Status, loadperc: u32, problem: &str) {
        let (level, bytes) =
            self.copy.read().as_ref().map(|copy| (copy.level, copy.bytes())).unzip();
        if status != self.status() {
            tracing::info!(dblevel = level, "card {} is {status}", self.name());
        }
        self.report.send_if_modified(|report| {
            // A card that has dropped a damaged copy still says how far that had come.
            let level = if status == Status::Loading { 0 } else { level.unwrap_or(report.level) };
            let new = pb::Card {
                status: status as i32,
                level,
                loadperc,
                problem: problem.into(),
                memory_bytes: bytes.unwrap_or(0) as u64,
                ..report.clone()
            };
            std::mem::replace(report, new) != *report
        });
    }

    pub(super) fn set_database(&self, descent: &Descent) {
        *self.database.lock() = Some(descent.name());
        let id = descent.database_id;
        self.report.send_if_modified(|report| std::mem::replace(&mut report.database_id, id) != id);
    }

    pub(super) fn set_refusal(&self, refusal: String) {
        if refusal != self.report.borrow().refusal {
            match &*refusal {
                "" => tracing::info!("card {} no longer refuses any node", self.name()),
                refusal => tracing::error!("card {} {refusal}", self.name()),
            }
            self.report.send_modify(|report| report.refusal = refusal);
        }
    }

    pub fn set_unregistered(&self, why: Option<String>) {
        *self.unregistered.lock() = why;
    }

    pub(super) fn set_twin(&self, has_twin: bool) {
        if has_twin && !self.freshness.has_twin() {
            tracing::error!("card {}: another card has this CLLI and location", self.name());
        }
        self.freshness.set_twin(has_twin);
    }

    pub(super) fn why_old(&self) -> String {
        let why = match self.freshness.node() {
            Ok(node) => format!("node {node} has no active, or the card has not caught up with it"),
            Err(time) => format!("it has followed no node for {} s", time.as_secs()),
        };
        format!("its data may be old, by {} s or more: {why}", self.freshness.age().as_secs())
    }

    /// Logs that the level may be old, less and less often.
    pub(super) async fn log_age(&self) -> Infallible {
        let mut next = USUAL_AGE;
        loop {
            tokio::time::sleep(Duration::from_secs(1)).await;
            let age = self.freshness.age();
            if age >= next && self.level().is_some() {
                tracing::warn!(dblevel = self.level(), "card {}: {}", self.name(), self.why_old());
                next = age + age.min(AGE_LOG_INTERVAL_MAX);
            } else if age < USUAL_AGE && next > USUAL_AGE {
                tracing::info!(dblevel = self.level(), "card {} has caught up", self.name());
                next = USUAL_AGE;
            }
        }
    }

    /// Keeps its node told of its peers, and of what is wrong with its certificates.
    pub(super) async fn report_surroundings(&self) -> Infallible {
        loop {
            let problem =
                Vec::from_iter(folders::troubles().into_iter().map(|it| it.text)).join("; ");
            let mut peers = self.roster.list();
            peers.sort_by_key(|peer| (!peer.is_listed, peer.is_open()));
            peers.truncate(PEERS_MAX);
            self.report.send_if_modified(|report| {
                let new = pb::Card { certificate_problem: problem, peers, ..report.clone() };
                std::mem::replace(report, new) != *report
            });
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
    }

    /// Applies all of a level or none of it. Look-ups go on until it is ready to be put in place.
    pub(super) fn apply(&self, level: &Level, bytes_max: usize) -> Result<(), Fault> {
        let slot = self.copy.upgradable_read();
        let Some(copy) = slot.as_ref() else { return Err(Fault::Corrupt) };
        let mut patch =
            copy.prepare(&level.changes).map_err(|error| Fault::Unreadable(error.to_string()))?;
        let Totals { rows, checksum, bytes } = patch.totals;
        if bytes > bytes_max {
            return Err(Fault::Full { rows, bytes });
        }
        let follows = checksum == level.checksum && copy.level + 1 == level.level;
        let mut slot = RwLockUpgradableReadGuard::upgrade(slot);
        let Some(copy) = slot.as_mut().filter(|_| follows) else {
            *slot = None;
            return Err(Fault::Inconsistent);
        };
        copy.apply(&mut patch);
        copy.level = level.level;
        // The old chunks are freed outside the lock.
        drop(slot);
        Ok(())
    }

    /// Audits the copy over and over. Returns once it has found it damaged, and dropped it.
    pub(super) async fn audit(&self, interval: Duration) {
        loop {
            tokio::time::sleep(interval).await;
            let copy = self.copy.clone();
            let is_damaged = move || {
                let (mut is_sound, mut place) = (true, Some(Place::START));
                while let (true, Some(from), Some(copy)) = (is_sound, &place, &*copy.read()) {
                    (is_sound, place) = copy.audit(from);
                }
                !is_sound
            };
            if blocking(is_damaged).await {
                *self.copy.write() = None;
                return;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use prost::Message;

    use super::*;
    use crate::models::Kind;
    use crate::proto::v1::answer::Found;

    #[test]
    fn a_batch_of_routes_says_what_the_single_answers_do() {
        let (card, mut copy) = (Card::new("east".into(), 1, None), Copy::new(7));
        let dn = |digits: u64| 5 << 60 | digits;
        let mut put = |kind: Kind, digits, record: pb::DnRecord| {
            let key = kind.table().key(&dn(digits).to_be_bytes()).into();
            copy.change(&[pb::Row { key, value: Some(record.encode_to_vec().into()) }]).unwrap();
        };
        for digits in (0..3000).step_by(3) {
            let imsi = if digits % 5 == 0 { dn(digits) } else { 0 };
            put(
                Kind::Dn,
                digits,
                pb::DnRecord { imsi, pt: Some(digits as u32 % 7), ..Default::default() },
            );
        }
        put(
            Kind::DnBlock,
            2000,
            pb::DnRecord { first: dn(1000), rn: "d1".into(), ..Default::default() },
        );
        *card.copy.write() = Some(copy);

        let dns = Vec::from_iter((0..3100).rev().map(dn));
        let pb::Routes { level, found, destinations } =
            card.route(&dns, &mut Memo::default()).unwrap();
        let answer = |place: u32| Answer {
            level,
            found: place
                .checked_sub(1)
                .map(|it| Found::Destination(destinations[it as usize].clone())),
        };
        let questions = Vec::from_iter(dns.iter().map(|dn| Question::of_dn(*dn).unwrap()));
        assert_eq!(Vec::from_iter(found.into_iter().map(answer)), card.answer(&questions).unwrap());
    }
}
