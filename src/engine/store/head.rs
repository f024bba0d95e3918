//! Table numbers, and the summary of the tables: level, row counts and checksums.

use std::ops::Range;

use bytes::Bytes;
use prost::Message;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::{Error, Result, feature_level_max};
use crate::proto::internal as pb;

/// The first byte of a key. Its range says what kind of table it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Table(u8);

impl Table {
    const SYSTEM_FIRST: u8 = 0x08;
    const DATA_FIRST: u8 = 0x20;
    const DERIVED_FIRST: u8 = 0x80;

    pub const IDENTITY: Self = Self::system(0);
    pub const SETTINGS: Self = Self::system(1);
    pub const CARDS: Self = Self::system(2);
    // Jobs have 3 to 8, and 11 to 13.
    pub const USERS: Self = Self::system(9);
    pub const RELAY: Self = Self::system(10);
    pub const HOLD: Self = Self::system(14);
    pub const TOKENS: Self = Self::system(15);
    pub const RECEIPTS: Self = Self::system(16);
    pub const RECEIPT_RING: Self = Self::system(17);
    pub const SEQUENCES: Self = Self::system(18);
    pub const SUBSCRIPTIONS: Self = Self::system(19);
    pub const TOLD: Self = Self::system(20);

    /// The keys of an outline, which is all that a witness keeps.
    pub(super) const OUTLINE: Range<[u8; 1]> = [Self::IDENTITY.0]..[Self::SETTINGS.0 + 1];

    /// The keys of all provisioned data.
    pub const DATA: Range<[u8; 1]> = [Self::DATA_FIRST]..[Self::DERIVED_FIRST];

    /// Keys below this one belong to the store itself, and are not counted.
    pub(super) const REPLICATED_FROM: [u8; 1] = [Self::SYSTEM_FIRST];
    pub(super) const REPLICATED_UNTIL: [u8; 1] = [u8::MAX];

    /// Replicated, but not provisioned data: changing it makes no new level.
    pub const fn system(number: u8) -> Self {
        assert!(number < Self::DATA_FIRST - Self::SYSTEM_FIRST);
        Self(Self::SYSTEM_FIRST + number)
    }

    /// Provisioned data.
    pub const fn data(number: u8) -> Self {
        assert!(number < Self::DERIVED_FIRST - Self::DATA_FIRST);
        Self(Self::DATA_FIRST + number)
    }

    /// An index or counter that follows from the provisioned data.
    pub const fn derived(number: u8) -> Self {
        assert!(number < u8::MAX - Self::DERIVED_FIRST);
        Self(Self::DERIVED_FIRST + number)
    }

    pub fn of(key: &[u8]) -> Self {
        Self(key.first().copied().unwrap_or_default())
    }

    pub fn is_system(self) -> bool {
        (Self::SYSTEM_FIRST..Self::DATA_FIRST).contains(&self.0)
    }

    /// Any other system table may hold the pieces of a file.
    pub fn has_small_rows(self) -> bool {
        !self.is_system() || [Self::RECEIPTS, Self::SEQUENCES, Self::SUBSCRIPTIONS].contains(&self)
    }

    pub fn is_data(self) -> bool {
        (Self::DATA_FIRST..Self::DERIVED_FIRST).contains(&self.0)
    }

    pub fn is_in_outline(self) -> bool {
        Self::OUTLINE.contains(&self.start())
    }

    pub fn key(self, rest: &[u8]) -> Vec<u8> {
        [&[self.0], rest].concat()
    }

    /// A key before every row of the table.
    pub fn start(self) -> [u8; 1] {
        [self.0]
    }

    /// A key after every row of the table.
    pub fn end(self) -> [u8; 1] {
        [self.0 + 1]
    }
}

pub(crate) fn row_hash(key: &[u8], value: &[u8]) -> u64 {
    xxh3_64_with_seed(value, xxh3_64(key))
}

#[derive(Clone, Copy, Debug, PartialEq)]
struct Tally {
    table: Table,
    rows: u64,
    checksum: u64,
}

/// Each table's row count and checksum, or a difference in them.
///
/// A checksum is the wrapping sum of the rows' hashes. It therefore depends on the rows alone, not
/// on the order in which they came, and a change moves it without a scan.
#[derive(Clone, Debug, Default)]
pub(crate) struct Tallies(Vec<Tally>);

impl Tallies {
    /// Accounts for a row going from `old` to `new`.
    pub fn change(&mut self, key: &[u8], old: Option<&[u8]>, new: Option<&[u8]>) {
        let hash = |value: Option<&[u8]>| value.map_or(0, |value| row_hash(key, value));
        self.add_tally(Tally {
            table: Table::of(key),
            rows: u64::from(new.is_some()).wrapping_sub(old.is_some().into()),
            checksum: hash(new).wrapping_sub(hash(old)),
        });
    }

    pub fn add(&mut self, difference: &Self) {
        for tally in &difference.0 {
            self.add_tally(*tally);
        }
    }

    pub fn add_to(&mut self, table: Table, rows: u64, checksum: u64) {
        self.add_tally(Tally { table, rows, checksum });
    }

    fn add_tally(&mut self, more: Tally) {
        match self.0.binary_search_by_key(&more.table, |tally| tally.table) {
            Ok(found) => {
                let tally = &mut self.0[found];
                tally.rows = tally.rows.wrapping_add(more.rows);
                tally.checksum = tally.checksum.wrapping_add(more.checksum);
            }
            Err(place) => self.0.insert(place, more),
        }
    }

    pub fn rows(&self, table: Table) -> u64 {
        self.0.iter().find(|tally| tally.table == table).map_or(0, |tally| tally.rows)
    }

    pub fn rows_of(&self, include: impl Fn(Table) -> bool) -> u64 {
        self.0.iter().filter(|tally| include(tally.table)).map(|tally| tally.rows).sum()
    }

    pub fn checksum(&self) -> u64 {
        self.checksum_of(|_| true)
    }

    pub fn checksum_of(&self, include: impl Fn(Table) -> bool) -> u64 {
        let included = self.0.iter().filter(|tally| include(tally.table));
        included.fold(0, |sum, tally| sum.wrapping_add(tally.checksum))
    }

    fn in_use(&self) -> impl Iterator<Item = &Tally> {
        self.0.iter().filter(|tally| tally.rows != 0 || tally.checksum != 0)
    }
}

impl PartialEq for Tallies {
    fn eq(&self, other: &Self) -> bool {
        self.in_use().eq(other.in_use())
    }
}

/// Sums up the tables at one moment.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Head {
    /// The format that the rows may have, which every member can read.
    pub feature_level: u32,
    /// PDBI's `dblevel`: how many transactions have changed the provisioned data.
    pub level: u64,
    /// How many transactions of any kind have been applied.
    pub sequence: u64,
    pub tallies: Tallies,
    /// The cluster's note of where in the log the tables are.
    pub applied: Bytes,
    /// Whether the tables are a witness's, which follow the level but have no data and no history.
    pub is_outline: bool,
}

impl Default for Head {
    fn default() -> Self {
        let (tallies, applied) = Default::default();
        Self { feature_level: 1, level: 0, sequence: 0, tallies, applied, is_outline: false }
    }
}

impl Head {
    pub(super) const KEY: [u8; 1] = [0];

    pub(super) fn outline(&self) -> Self {
        let tallies = self.tallies.0.iter().filter(|tally| tally.table.is_in_outline());
        Self { tallies: Tallies(tallies.copied().collect()), is_outline: true, ..self.clone() }
    }

    pub fn encode(&self) -> Vec<u8> {
        let tally = |tally: &Tally| pb::Tally {
            table: tally.table.0.into(),
            rows: tally.rows,
            checksum: tally.checksum,
        };
        pb::Head {
            format: self.feature_level,
            level: self.level,
            sequence: self.sequence,
            tallies: self.tallies.in_use().map(tally).collect(),
            applied: self.applied.clone(),
            is_outline: self.is_outline,
        }
        .encode_to_vec()
    }

    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let head = pb::Head::decode(bytes)?;
        if head.format > feature_level_max() {
            return Err(Error::NewerFormat(head.format));
        }
        let mut tallies = Tallies::default();
        for &pb::Tally { table, rows, checksum } in &head.tallies {
            let table = table.try_into().map_err(|_| Error::Damaged(format!("table {table}")))?;
            tallies.add_tally(Tally { table: Table(table), rows, checksum });
        }
        let pb::Head { format: feature_level, level, sequence, applied, is_outline, .. } = head;
        Ok(Self { feature_level, level, sequence, tallies, applied, is_outline })
    }
}
