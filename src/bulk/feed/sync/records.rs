//! Comparing a dump of records that are not ranges.

use std::collections::HashSet;

use bytes::Bytes;
use xxhash_rust::xxh3::{xxh3_64, xxh3_128_with_seed};

use super::{REMOVE, Steps, Wanted};
use crate::bulk::Result;
use crate::bulk::feed::Overlap;
use crate::bulk::feed::writes::joined;
use crate::bulk::sorter::Sorted;
use crate::engine::store::{self, Read};

const MATCHES_KEPT: usize = 100_000;

/// The key and the value in a removal.
pub(super) fn removed(step: &[u8]) -> (&[u8], &[u8]) {
    let (length, rest) = step
        .split_first_chunk()
        .map_or((0, step), |(length, rest)| (u32::from_le_bytes(*length), rest));
    rest.split_at(length as usize)
}

struct Comparison<'a, 'b, Stored> {
    steps: &'a mut Steps<'b>,
    tables: &'a dyn Read,
    stored: Stored,
    /// The next of those.
    ahead: Option<(Bytes, Bytes)>,
    /// How many of the feed's fields are keys.
    keys: usize,
    /// Pairs of a stored value and a row's values that have been found the same. Millions of numbers share a few.
    matches: HashSet<u128>,
}

pub(super) fn compare(rows: &Sorted, tables: &dyn Read, steps: &mut Steps) -> Result<()> {
    let (feed, mut items) = (steps.feed, rows.items()?);
    let mut stored = feed.scope.iter().flat_map(|range| tables.scan(&range.start, &range.end));
    let (ahead, keys) =
        (stored.next().transpose()?, feed.fields.iter().filter(|field| field.is_key).count());
    let mut comparison = Comparison { steps, tables, stored, ahead, keys, matches: HashSet::new() };
    let (mut key, mut held) = (Vec::new(), None);
    while let Some(item) = items.next()? {
        let row = Wanted::decode(&item.value);
        held = Some(match held.take() {
            Some(earlier) if key == item.key => comparison.merge(earlier, row),
            earlier => {
                earlier.map(|earlier| comparison.take(&key, &earlier)).transpose()?;
                key.clone_from(&item.key);
                row
            }
        });
    }
    held.map(|last| comparison.take(&key, &last)).transpose()?;
    comparison.remove_until(&[u8::MAX])
}

impl<Stored: Iterator<Item = store::Result<(Bytes, Bytes)>>> Comparison<'_, '_, Stored> {
    /// Two rows of one record add to its lists. Where they differ otherwise, `overlap` decides.
    fn merge(&mut self, earlier: Wanted, mut later: Wanted) -> Wanted {
        let (feed, before, mut values) = (self.steps.feed, earlier.values(), later.values());
        let mut differ = earlier.deletes != later.deletes;
        for ((field, before), value) in feed.fields.iter().zip(&before).zip(&mut values) {
            if field.is_list && !earlier.deletes {
                *value = joined(before, value);
            }
            differ |= !field.is_key && !field.is_list && !field.is_same(before, value);
        }
        if differ && feed.overlap == Overlap::Fail {
            let why = format!(
                "line {} has the same key; with overlap = \"later\" the later row would win",
                earlier.line
            );
            self.steps.clash(&later, why);
        }
        later.set_values(&values);
        later
    }

    fn advance(&mut self, is_wanted: impl Fn(&[u8]) -> bool) -> Result<Option<(Bytes, Bytes)>> {
        let Some(row) = self.ahead.take_if(|(key, _)| is_wanted(key)) else { return Ok(None) };
        self.ahead = self.stored.next().transpose()?;
        self.steps.findings.stored += 1;
        Ok(Some(row))
    }

    fn remove_until(&mut self, until: &[u8]) -> Result<()> {
        while let Some((key, value)) = self.advance(|key| key < until)? {
            self.steps.findings.removed += 1;
            self.steps
                .add(REMOVE, &[&(key.len() as u32).to_le_bytes(), &*key, &*value].concat())?;
        }
        Ok(())
    }

    fn take(&mut self, key: &[u8], row: &Wanted) -> Result<()> {
        if row.deletes {
            return Ok(());
        }
        self.remove_until(key)?;
        let Some((_, value)) = self.advance(|stored| stored == key)? else {
            return self.steps.put(row);
        };
        // A record with no key of its own has some of its fields in other rows.
        let pair = (self.keys > 0)
            .then(|| xxh3_128_with_seed(row.after(self.keys).as_bytes(), xxh3_64(&value)));
        if !pair.is_some_and(|pair| self.matches.contains(&pair)) {
            let feed = self.steps.feed;
            let record = feed.catalog.describe_in(self.tables, key, value)?.unwrap_or_default();
            if !feed.is_just_so(&record, &row.values()) {
                return self.steps.put(row);
            }
            self.matches.extend(pair.filter(|_| self.matches.len() < MATCHES_KEPT));
        }
        self.steps.findings.tally.unchanged += 1;
        Ok(())
    }
}
