//! NPA splits: the numbers of one exchange, which is a country code, an NPA and an NXX, move to another NPA.
//!
//! Here are the record and how a number finds its twin. The rules have what a user may do to a split, what
//! it does to other writes, and the steps of its two jobs. What they keep true:
//!
//! - An exchange is in at most one split that is not completed, so a number has at most one twin.
//! - From the step that makes a split active, every old number has its twin.
//! - An old number goes only in a transaction after which its twin exists.

use bytes::Bytes;
use prost::Message;

use super::key::{Key, Kind};
use super::{Addresses, DISTINCT_MAX, Value, damaged};
use crate::engine::store::{self, KeyPattern, Read, Result, Table};
use crate::front::catalog::any_number_in;
use crate::process::clock;
use crate::proto::v1::SdsSplitRecord;
use crate::values::{Keyword, keywords};

/// From both exchanges of each split that is not completed to its key.
pub(crate) const EXCHANGES: Table = Table::derived(7);

/// Of an NPA, and of an NXX.
pub(crate) const PART_DIGITS: usize = 3;
/// What a number has after its exchange.
const LINE_DIGITS: usize = 4;
const LINES: u64 = 10_000;

keywords! {
    Phase {
        Pending = "pending", Starting = "starting", Active = "active", Ending = "ending", Completed = "completed",
    }
}

impl Phase {
    /// Whether writes reach both twins.
    pub fn is_under_way(self) -> bool {
        !matches!(self, Self::Pending | Self::Completed)
    }

    /// What users are shown. It changes only once a job has done all its numbers.
    pub fn state(self) -> Self {
        match self {
            Self::Starting => Self::Pending,
            Self::Ending => Self::Active,
            state => state,
        }
    }
}

/// Its key is the old exchange. Times are seconds since 1970.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Split {
    pub new_npa: String,
    pub start: u64,
    pub end: u64,
    pub phase: Phase,
}

/// The country code, NPA and NXX of an exchange.
pub(crate) fn parts(exchange: &Key) -> [String; 3] {
    let mut code = exchange.to_string();
    let nxx = code.split_off(code.len().saturating_sub(PART_DIGITS));
    let npa = code.split_off(code.len().saturating_sub(PART_DIGITS));
    [code, npa, nxx]
}

/// As in `1-919-555`.
pub(crate) fn in_words(exchange: &Key) -> String {
    parts(exchange).join("-")
}

pub(crate) fn time(seconds: u64) -> String {
    clock::utc(seconds).to_string()
}

fn checked(kind: Kind, digits: &str) -> Result<Key> {
    Key::new(kind, digits).map_err(|_| damaged("a split"))
}

/// The exchange that an MSISDN lies in, and its line there.
pub(crate) fn place(number: &Key) -> Option<(Key, u64)> {
    let digits = (number.kind() == Kind::Msisdn).then(|| number.to_string())?;
    let (exchange, line) = digits.split_at_checked(digits.len().checked_sub(LINE_DIGITS)?)?;
    Some((Key::new(Kind::Split, exchange).ok()?, line.parse().ok()?))
}

fn number(exchange: &Key, line: u64) -> Result<Key> {
    checked(Kind::Msisdn, &format!("{exchange}{line:0LINE_DIGITS$}"))
}

/// The lines of an exchange that are MSISDNs, from `first` on.
pub(crate) fn lines(tables: &dyn Read, exchange: &Key, first: u64) -> Result<Vec<u64>> {
    let until = store::key_after(number(exchange, LINES - 1)?.bytes());
    let line = |row: Result<(Bytes, Bytes)>| {
        Ok(place(&Key::decode(&row?.0)?).ok_or_else(|| damaged("an MSISDN"))?.1)
    };
    tables.scan(number(exchange, first)?.bytes(), &until).map(line).collect()
}

/// The splits to look for in the history of an NPA or of an old exchange. A number has a history of its own.
pub(crate) fn pattern(digits: &str) -> Option<KeyPattern> {
    if digits.len() == PART_DIGITS {
        return Some(any_number_in(Kind::Split.table()));
    }
    Some(KeyPattern::Exactly(Key::new(Kind::Split, digits).ok()?.bytes().into()))
}

impl Split {
    pub fn decode(bytes: Bytes) -> Result<Self> {
        let SdsSplitRecord { new_npa, start, end, phase } = Message::decode(bytes)?;
        let phase = Phase::at(phase as usize).ok_or_else(|| damaged("the phase of a split"))?;
        Ok(Self { new_npa, start, end, phase })
    }

    pub fn encode(self) -> Vec<u8> {
        let Self { new_npa, start, end, phase } = self;
        SdsSplitRecord { new_npa, start, end, phase: phase as u32 }.encode_to_vec()
    }

    pub fn find(tables: &dyn Read, key: &Key) -> Result<Option<Self>> {
        Ok(super::find(tables, key)?.and_then(Value::into_split))
    }

    pub fn all(tables: &dyn Read) -> impl Iterator<Item = Result<(Key, Self)>> {
        let table = Kind::Split.table();
        tables.scan(&table.start(), &table.end()).map(|row| {
            let (key, value) = row?;
            Ok((Key::decode(&key)?, Self::decode(value)?))
        })
    }

    /// The one that is not completed, and has this exchange as its old or its new one.
    pub fn of_exchange(tables: &dyn Read, exchange: &Key) -> Result<Option<(Key, Self)>> {
        let Some(key) = tables.get(&EXCHANGES.key(exchange.bytes()))? else { return Ok(None) };
        let key = Key::decode(&key)?;
        let split = Self::find(tables, &key)?.ok_or_else(|| damaged("a link to a split"))?;
        Ok(Some((key, split)))
    }

    pub fn new_exchange(&self, key: &Key) -> Result<Key> {
        let [code, _, nxx] = parts(key);
        checked(Kind::Split, &format!("{code}{}{nxx}", self.new_npa))
    }

    /// Those that no other split may have.
    pub fn exchanges(&self, key: &Key) -> Result<Vec<Key>> {
        let both = [key.clone(), self.new_exchange(key)?];
        Ok(if self.phase == Phase::Completed { Vec::new() } else { both.into() })
    }

    pub fn pair(&self, key: &Key, line: u64) -> Result<Pair> {
        let (old, new) = (number(key, line)?, number(&self.new_exchange(key)?, line)?);
        Ok(Pair { old, new, is_ending: self.phase == Phase::Ending })
    }

    /// Whether these digits are one of its NPAs or exchanges, or a number in those.
    pub fn concerns(&self, key: &Key, digits: &str) -> bool {
        let [code, old_npa, nxx] = parts(key);
        [&old_npa, &self.new_npa].into_iter().any(|npa| {
            let line = digits.strip_prefix(&format!("{code}{npa}{nxx}"));
            digits == npa || line.is_some_and(|line| [0, LINE_DIGITS].contains(&line.len()))
        })
    }

    /// The phase of the job that it needs at this time, if it needs one.
    pub fn due(&self, now: u64) -> Option<Phase> {
        match self.phase {
            Phase::Pending if self.start <= now => Some(Phase::Starting),
            Phase::Active if self.end <= now => Some(Phase::Ending),
            phase @ (Phase::Starting | Phase::Ending) => Some(phase),
            _ => None,
        }
    }
}

/// One line in both exchanges of a split that is under way. Either number may be missing.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Pair {
    pub old: Key,
    pub new: Key,
    is_ending: bool,
}

impl Pair {
    pub fn of(tables: &dyn Read, number: &Key) -> Result<Option<Self>> {
        let Some((exchange, line)) = place(number) else { return Ok(None) };
        let found = Split::of_exchange(tables, &exchange)?;
        let found = found.filter(|(_, split)| split.phase.is_under_way());
        found.map(|(key, split)| split.pair(&key, line)).transpose()
    }

    pub fn other(&self, number: &Key) -> &Key {
        if *number == self.old { &self.new } else { &self.old }
    }

    /// No old number is made once they have begun to go, or the job could leave it behind.
    pub fn may_make(&self, number: &Key) -> bool {
        !(self.is_ending && *number == self.old)
    }
}

/// A subscriber as its limits count it: if it is too large, less each new number whose old twin it has too.
pub(crate) fn within_limits(tables: &dyn Read, subscriber: &Addresses) -> Result<Addresses> {
    let mut counted = subscriber.clone();
    for key in subscriber.of(Kind::Msisdn).take(if subscriber.fit() { 0 } else { DISTINCT_MAX }) {
        if let Some(Pair { old, new, .. }) = Pair::of(tables, key)?
            && old == *key
        {
            counted.routes.retain(|other| *other != new);
        }
    }
    Ok(counted)
}
