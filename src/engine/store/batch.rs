//! The transactions of a log entry, read where they lie.

use std::ops::Range;

use bytes::Bytes;

use super::fields::{Field, each_field};
use super::{Creations, Result, Table};
use crate::proto::internal as pb;

/// A `Change` of `store.proto`.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Change<'a> {
    pub key: &'a [u8],
    pub value: Option<&'a [u8]>,
    pub is_new: bool,
}

impl<'a> From<&'a pb::Change> for Change<'a> {
    fn from(change: &'a pb::Change) -> Self {
        Self { key: &change.key, value: change.value.as_deref(), is_new: change.is_new }
    }
}

impl<'a> Change<'a> {
    pub(super) fn read(encoded: &'a [u8]) -> Result<Self> {
        let mut change = Self::default();
        each_field(encoded, |tag, field| {
            match (tag, field) {
                (1, Field::Bytes(key)) => change.key = key,
                (2, Field::Bytes(value)) => change.value = Some(value),
                (3, Field::Number(is_new)) => change.is_new = is_new != 0,
                _ => {}
            }
            Ok(())
        })?;
        Ok(change)
    }
}

/// A `Txn` of `store.proto`.
#[derive(Default)]
pub(crate) struct Txn<'a> {
    /// Among those of its batch.
    changes: Range<usize>,
    pub checksum: u64,
    pub system: bool,
    pub note: &'a [u8],
    pub replaced_bytes: u64,
    pub creations: Option<Box<Creations>>,
}

impl Txn<'_> {
    /// How many transactions it stands for.
    pub fn count(&self) -> u64 {
        self.creations.as_ref().map_or(1, |creations| creations.levels())
    }
}

/// A transaction, and whether this very process computed it on these tables.
#[derive(Clone, Copy)]
pub(crate) struct Committed<'a> {
    pub txn: &'a Txn<'a>,
    pub changes: &'a [Change<'a>],
    pub is_own: bool,
}

/// A `Batch` of `log.proto`.
#[derive(Default)]
pub(crate) struct Batch<'a> {
    pub term: u64,
    pub predecessor: u64,
    txns: Vec<Txn<'a>>,
    changes: Vec<Change<'a>>,
}

impl<'a> Batch<'a> {
    /// For an outline, it leaves out the changes to all other tables.
    pub fn read(encoded: &'a Bytes, for_outline: bool) -> Result<Self> {
        let mut batch = Self::default();
        each_field(encoded, |tag, field| {
            match (tag, field) {
                (1, Field::Number(term)) => batch.term = term,
                (2, Field::Number(predecessor)) => batch.predecessor = predecessor,
                (3, Field::Bytes(txn)) => batch.read_txn(txn, encoded, for_outline)?,
                _ => {}
            }
            Ok(())
        })?;
        Ok(batch)
    }

    fn read_txn(&mut self, encoded: &'a [u8], whole: &Bytes, for_outline: bool) -> Result<()> {
        let (mut txn, first) = (Txn::default(), self.changes.len());
        each_field(encoded, |tag, field| {
            match (tag, field) {
                (1, Field::Bytes(change)) => {
                    let change = Change::read(change)?;
                    if !for_outline || Table::of(change.key).is_in_outline() {
                        self.changes.push(change);
                    }
                }
                (2, Field::Number(checksum)) => txn.checksum = checksum,
                (3, Field::Number(system)) => txn.system = system != 0,
                (4, Field::Bytes(note)) => txn.note = note,
                (5, Field::Number(bytes)) => txn.replaced_bytes = bytes,
                (6, Field::Bytes(creations)) => {
                    txn.creations = Some(Creations::read(whole.slice_ref(creations))?.into())
                }
                _ => {}
            }
            Ok(())
        })?;
        self.txns.push(Txn { changes: first..self.changes.len(), ..txn });
        Ok(())
    }

    /// One transaction that comes from no log, and makes no level.
    pub(super) fn of_changes(changes: &'a [pb::Change]) -> Self {
        let txn = Txn { changes: 0..changes.len(), system: true, ..Txn::default() };
        let changes = changes.iter().map(Change::from).collect();
        Self { txns: vec![txn], changes, ..Self::default() }
    }

    pub fn txns(&self, is_own: bool) -> impl Iterator<Item = Committed<'_>> {
        let changes = |txn: &Txn| &self.changes[txn.changes.clone()];
        self.txns.iter().map(move |txn| Committed { txn, changes: changes(txn), is_own })
    }
}

#[cfg(test)]
mod tests {
    use prost::Message;
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    fn bytes(random: &mut StdRng) -> Bytes {
        let length = [0, 1, 9, 127, 128, 300][random.random_range(0..6)];
        (0..length).map(|_| random.random::<u8>()).collect()
    }

    fn txn(random: &mut StdRng) -> pb::Txn {
        let change = |random: &mut StdRng| pb::Change {
            key: bytes(random),
            value: random.random_bool(0.7).then(|| bytes(random)),
            is_new: random.random(),
        };
        pb::Txn {
            changes: (0..random.random_range(0..4)).map(|_| change(random)).collect(),
            checksum: random.random(),
            system: random.random(),
            note: bytes(random),
            replaced_bytes: random.random::<u64>() >> random.random_range(0..64),
            creations: Bytes::new(),
        }
    }

    #[test]
    fn it_reads_what_the_generated_code_does_and_refuses_what_is_cut() {
        let mut random = StdRng::seed_from_u64(1);
        for _ in 0..500 {
            let txns = (0..random.random_range(1..4)).map(|_| txn(&mut random)).collect();
            let sent = pb::Batch { term: random.random(), predecessor: random.random(), txns };
            let encoded = Bytes::from(sent.encode_to_vec());
            let batch = Batch::read(&encoded, false).unwrap();
            assert_eq!((batch.term, batch.predecessor), (sent.term, sent.predecessor));
            assert_eq!(batch.txns.len(), sent.txns.len());
            for (Committed { txn, changes, .. }, sent) in batch.txns(false).zip(&sent.txns) {
                assert_eq!(changes, Vec::from_iter(sent.changes.iter().map(Change::from)));
                assert_eq!(
                    (txn.checksum, txn.system, txn.note, txn.replaced_bytes),
                    (sent.checksum, sent.system, &*sent.note, sent.replaced_bytes)
                );
            }
            let cut = encoded.slice(..random.random_range(0..encoded.len()));
            assert_eq!(Batch::read(&cut, false).is_ok(), pb::Batch::decode(cut.clone()).is_ok());
        }
    }
}
