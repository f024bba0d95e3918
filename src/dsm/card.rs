//! A card's state: its copy, its status, and what each fault does to them.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::RwLock;
use tokio::sync::watch;

use super::copy::{Audit, Copy};
use crate::epap::lookup::Question;
use crate::models;
use crate::proto::v1::answer::Found;
use crate::proto::v1::{self as pb, Answer, Level};
use crate::rtdb::Status;
use crate::sds::resolve::Identity;
use crate::store::blocking;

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
#[error("the card has no copy of the database that it can trust")]
pub(crate) struct NotLoaded;

/// Clones share the card.
#[derive(Clone)]
pub(crate) struct Card {
    /// `None` while the card refuses look-ups.
    pub(super) copy: Arc<RwLock<Option<Copy>>>,
    /// What it tells the node.
    pub(super) report: watch::Sender<pb::Card>,
}

impl Card {
    pub fn new(clli: String, cardloc: u32) -> Self {
        let report = pb::Card { clli, cardloc, instance: rand::random(), ..Default::default() };
        Self { copy: Arc::default(), report: watch::Sender::new(report) }
    }

    pub fn name(&self) -> String {
        let report = self.report.borrow();
        format!("{} {:04}", report.clli, report.cardloc)
    }

    pub fn answers(&self) -> bool {
        self.copy.read().is_some()
    }

    /// All answers are from one level.
    pub fn answer(&self, questions: &[Question]) -> Result<Vec<Answer>, NotLoaded> {
        let copy = self.copy.read();
        let copy = copy.as_ref().ok_or(NotLoaded)?;
        // Every row was readable when it came, so one that is not now is for the audit to find.
        let answer = |question: &Question| {
            Ok(Answer {
                level: copy.level,
                found: models::answer(*question, copy).or(Err(NotLoaded))?,
            })
        };
        questions.iter().map(answer).collect()
    }

    pub fn resolve(&self, identities: &[Identity]) -> Result<Vec<pb::Resolution>, NotLoaded> {
        let copy = self.copy.read();
        let copy = copy.as_ref().ok_or(NotLoaded)?;
        identities
            .iter()
            .map(|identity| identity.resolve(copy, copy.level).or(Err(NotLoaded)))
            .collect()
    }

    /// Each value that DNs share is read only once.
    pub fn route(&self, dns: &[u64]) -> Result<pb::Routes, NotLoaded> {
        let copy = self.copy.read();
        let copy = copy.as_ref().ok_or(NotLoaded)?;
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
                && let Some(Found::Destination(found)) =
                    models::answer(Question::of_dn(dn).or(Err(NotLoaded))?, copy)
                        .or(Err(NotLoaded))?
            {
                routes.destinations.push(found);
                *place = routes.destinations.len() as u32;
            }
            routes.found.push(*place);
        }
        Ok(routes)
    }

    pub(super) fn status(&self) -> Status {
        self.report.borrow().state()
    }

    pub(super) fn set_status(&self, status: Status, loadperc: u32) {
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
                memory_bytes: bytes.unwrap_or(0) as u64,
                ..report.clone()
            };
            std::mem::replace(report, new) != *report
        });
    }

    /// Applies all of a level or none of it.
    pub(super) fn apply(&self, level: &Level, bytes_max: usize) -> Result<(), Fault> {
        let mut slot = self.copy.write();
        let Some(copy) = slot.as_mut() else { return Err(Fault::Corrupt) };
        let mut undo = Vec::with_capacity(level.changes.len());
        let changed =
            level.changes.iter().try_for_each(|row| copy.change(row).map(|old| undo.push(old)));
        let fault = match changed {
            Err(error) => Fault::Unreadable(error.to_string()),
            Ok(()) if copy.bytes() > bytes_max => {
                Fault::Full { rows: copy.rows, bytes: copy.bytes() }
            }
            Ok(()) if copy.checksum != level.checksum || copy.level + 1 != level.level => {
                *slot = None;
                return Err(Fault::Inconsistent);
            }
            Ok(()) => {
                copy.level = level.level;
                return Ok(());
            }
        };
        if undo.iter().rev().any(|old| copy.change(old).is_err()) {
            *slot = None;
        }
        Err(fault)
    }

    /// Audits the copy over and over, and drops it if it is damaged.
    pub(super) async fn audit(&self, interval: Duration) -> Result<Infallible, Fault> {
        loop {
            tokio::time::sleep(interval).await;
            let copy = self.copy.clone();
            let is_damaged = move || {
                let mut audit = Audit::START;
                while let (Audit::Packed { .. } | Audit::Others { .. }, Some(copy)) =
                    (&audit, &*copy.read())
                {
                    audit = copy.audit(audit);
                }
                matches!(audit, Audit::Failed)
            };
            if blocking(is_damaged).await {
                *self.copy.write() = None;
                return Err(Fault::Corrupt);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use prost::Message;

    use super::*;
    use crate::epap::Kind;

    #[test]
    fn a_batch_of_routes_says_what_the_single_answers_do() {
        let (card, mut copy) = (Card::new("east".into(), 1), Copy::new(1, 7));
        let dn = |digits: u64| 5 << 60 | digits;
        let mut put = |kind: Kind, digits, record: pb::DnRecord| {
            let key = kind.table().key(&dn(digits).to_be_bytes()).into();
            copy.change(&pb::Row { key, value: Some(record.encode_to_vec().into()) }).unwrap();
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
        let pb::Routes { level, found, destinations } = card.route(&dns).unwrap();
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
