//! A card's copy of the data tables.
//!
//! It holds only what look-ups read. Of the rest it keeps hashes, so that it has the stream's checksum
//! all the same, and knows what a change takes away from that.

mod edit;
#[cfg(test)]
mod tests;
mod walk;

use std::collections::BTreeMap;

use bytes::Bytes;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::packed::{Packed, Totals};
use crate::engine::store::{self, Read, Result, Rows, Table};
use crate::models::{is_served, single_number_tables};
pub(super) use walk::Place;

/// What stands for the rows that are not served. No row of the stream is in it.
const UNSERVED: Table = Table::derived(0);

pub(crate) struct Copy {
    pub level: u64,
    /// Kept up as rows change. The checksum is for comparing with the stream's.
    totals: Totals,
    /// The tables of single numbers, and last the hashes of the rows that are not served.
    packed: Vec<Packed>,
    /// Blocks, entities, and tables that only a later version knows. Each value has its row's hash.
    others: BTreeMap<Bytes, (Bytes, u64)>,
    /// Chosen at random for each load.
    seed: u64,
}

impl Copy {
    pub fn new(level: u64) -> Self {
        let packed = single_number_tables().chain([UNSERVED]).map(Packed::new).collect();
        let (totals, others) = Default::default();
        Self { level, totals, packed, others, seed: rand::random() }
    }

    pub fn rows(&self) -> u64 {
        self.totals.rows
    }

    pub fn checksum(&self) -> u64 {
        self.totals.checksum
    }

    pub fn bytes(&self) -> usize {
        self.totals.bytes
    }

    /// While this stays the same, so do the rows and their codes.
    pub fn version(&self) -> (u64, u64) {
        (self.seed, self.level)
    }

    /// Which table of single numbers a key is in, and its number there.
    fn place(&self, key: &[u8]) -> Option<(usize, u64)> {
        let (_, of_numbers) = self.packed.split_last()?;
        let table = of_numbers.iter().position(|packed| packed.table == Table::of(key))?;
        Some((table, u64::from_be_bytes(key[1..].try_into().ok()?)))
    }

    /// Where the hash of a row is, if it is not served. Keys that differ only at their ends stay close,
    /// and so pack well. Should two keys ever get one number, the checksum fails, and the next load has
    /// another seed.
    fn place_of_hash(&self, key: &[u8]) -> Option<(usize, u64)> {
        let (start, end) = key.split_last_chunk().unwrap_or((key, &[0; 8]));
        let seed = self.seed.wrapping_add(key.len() as u64);
        let number = || xxh3_64_with_seed(start, seed).wrapping_add(u64::from_be_bytes(*end));
        (!is_served(key)).then(|| (self.packed.len() - 1, number()))
    }

    /// DNs that get the same code have the same record.
    pub fn shared_codes_of_dns(&self, dns: &[u64]) -> Vec<Option<u16>> {
        self.packed[0].shared_codes(dns)
    }

    pub fn shared_code_of_dn(&self, dn: u64) -> Option<u16> {
        self.packed[0].shared_code(dn)
    }

    pub fn flip_a_bit(&mut self) {
        if !self.packed.iter_mut().any(Packed::flip_a_bit) {
            self.others.values_mut().take(1).for_each(|(_, hash)| *hash ^= 1);
        }
    }
}

impl Read for Copy {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        debug_assert!(is_served(key), "a look-up reads a row that a card does not hold");
        Ok(match self.place(key) {
            Some((table, number)) => self.packed[table].get(number),
            None => self.others.get(key).map(|(value, _)| value.clone()),
        })
    }

    fn scan<'a>(&'a self, from: &[u8], until: &[u8]) -> Rows<'a> {
        assert!(
            self.packed.iter().all(|packed| packed.table != Table::of(from)),
            "a card does not list single numbers"
        );
        Box::new(
            self.others
                .range::<[u8], _>(store::bounds(from, until))
                .map(|(key, (value, _))| Ok((key.clone(), value.clone()))),
        )
    }
}
