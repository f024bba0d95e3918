//! Uncommitted changes, and reading through them to what lies beneath.

use std::cell::RefCell;
use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;

use super::key::Key;
use super::note::{Author, Note};
use crate::engine::store::{self, Read, Result, Rows, Table, Tallies, View};
use crate::proto::internal as pb;

/// Keeps every log entry within what the transport carries.
const WRITTEN_BYTES_MAX: usize = 8 << 20;
/// With the rows that it replaces, which every node holds as it applies it, and keeps in its history.
const CARRIED_BYTES_MAX: usize = 16 << 20;
const CHANGE_OVERHEAD_BYTES: usize = 8;
/// Rules read a row and then write it. Remembering the last few saves reading it again.
const READS_REMEMBERED: usize = 24;

#[derive(Clone)]
struct Slot {
    before: Option<Bytes>,
    after: Option<Bytes>,
}

/// What a transaction has changed so far.
#[derive(Clone, Default)]
pub(crate) struct Changes {
    rows: BTreeMap<Key, Slot>,
    difference: Tallies,
    written_bytes: usize,
    replaced_bytes: usize,
    /// So much of either does not count towards the limits.
    excused_bytes: usize,
    commands: u64,
    note: Note,
}

impl Changes {
    /// How many commands have succeeded.
    pub fn commands(&self) -> u64 {
        self.commands
    }

    /// The size of its changes, with the rows that they replace.
    pub fn carried_bytes(&self) -> usize {
        self.written_bytes + self.replaced_bytes
    }

    /// Lets the next command be as large as it could be alone.
    pub fn excuse_so_far(&mut self) {
        self.excused_bytes = self.carried_bytes();
    }

    /// Whether it leaves any provisioned data other than it was.
    pub fn changes_data(&self) -> bool {
        let mut data = self.rows.range(Key::bounds(&Table::DATA.start, &Table::DATA.end));
        data.any(|(_, slot)| slot.before != slot.after)
    }

    fn is_oversized(&self) -> bool {
        self.written_bytes > WRITTEN_BYTES_MAX + self.excused_bytes
            || self.carried_bytes() > CARRIED_BYTES_MAX + self.excused_bytes
    }

    fn get(&self, base: &dyn Read, key: &[u8]) -> Result<Option<Bytes>> {
        self.rows.get(&Key::new(key)).map_or_else(|| base.get(key), |slot| Ok(slot.after.clone()))
    }

    fn scan<'a>(&'a self, base: &'a dyn Read, from: &[u8], until: &[u8]) -> Rows<'a> {
        let own = self.rows.range(Key::bounds(from, until));
        store::merge(
            base.scan(from, until),
            own.map(|(key, slot)| (Bytes::copy_from_slice(key), slot.after.clone())),
        )
    }

    /// Gives what the row was. `old` is asked only for a row that has not been changed yet.
    fn replace(
        &mut self,
        key: &Key,
        old: impl FnOnce() -> Result<Option<Bytes>>,
        new: Option<Bytes>,
    ) -> Result<Option<Bytes>> {
        let slot = match self.rows.entry(key.clone()) {
            Entry::Occupied(slot) => slot.into_mut(),
            Entry::Vacant(place) => {
                let old = old()?;
                place.insert(Slot { before: old.clone(), after: old })
            }
        };
        self.difference.change(key, slot.after.as_deref(), new.as_deref());
        let sizes = |slot: &Slot| {
            let [before, after] =
                [&slot.before, &slot.after].map(|it| it.as_ref().map_or(0, Bytes::len));
            let written = key.len() + after + CHANGE_OVERHEAD_BYTES;
            if slot.before == slot.after { (0, 0) } else { (written, before) }
        };
        let was = sizes(slot);
        let old = std::mem::replace(&mut slot.after, new);
        let is = sizes(slot);
        self.written_bytes = self.written_bytes - was.0 + is.0;
        self.replaced_bytes = self.replaced_bytes - was.1 + is.1;
        Ok(old)
    }

    /// Has the command log say who asked for the transaction, and adds a command to what it asked.
    pub fn note(&mut self, author: &Author, command: &str) {
        self.note.add(author, command);
    }

    /// With all that the command log is to say of it.
    pub fn noting(self, note: Note) -> Self {
        Self { note, ..self }
    }

    /// Also gives what it does to the tables' counts and checksums.
    pub(super) fn into_txn(self) -> (pb::Txn, Tallies) {
        let changed = self.rows.into_iter().filter(|(_, slot)| slot.before != slot.after);
        let changes = changed.map(|(key, slot)| pb::Change {
            key: Bytes::copy_from_slice(&key),
            value: slot.after,
            is_new: slot.before.is_none(),
        });
        let (note, replaced_bytes) = (self.note.stamped(), self.replaced_bytes as u64);
        let txn =
            pb::Txn { changes: changes.collect(), note, replaced_bytes, ..Default::default() };
        (txn, self.difference)
    }
}

/// A snapshot with an open transaction's changes on top, or with none.
pub(crate) struct Layered {
    view: View,
    changes: Changes,
}

impl Layered {
    pub fn new(view: View, changes: Changes) -> Self {
        Self { view, changes }
    }

    /// See [`View::on_runtime`].
    pub fn on_runtime(self) -> Self {
        Self { view: self.view.on_runtime(), ..self }
    }

    /// See [`View::cached`]. `None` if there are changes, which may be too many to copy.
    pub fn cached(&self) -> Option<View> {
        (self.changes.commands() == 0).then(|| self.view.cached())
    }
}

impl Read for Layered {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        self.changes.get(&self.view, key)
    }

    fn scan<'a>(&'a self, from: &[u8], until: &[u8]) -> Rows<'a> {
        self.changes.scan(&self.view, from, until)
    }
}

/// What one command reads and writes.
pub(crate) struct Draft<'a> {
    base: &'a dyn Read,
    base_tallies: &'a Tallies,
    changes: &'a mut Changes,
    /// What each row was before each of this command's writes.
    undo: Vec<(Key, Option<Bytes>)>,
    reads: RefCell<Vec<(Key, Option<Bytes>)>>,
}

impl<'a> Draft<'a> {
    /// Runs one command. If it fails, `changes` are as they were.
    pub fn attempt<T, E>(
        base: &'a dyn Read,
        base_tallies: &'a Tallies,
        changes: &'a mut Changes,
        command: impl FnOnce(&mut Self) -> std::result::Result<T, E>,
    ) -> std::result::Result<T, E> {
        let mut draft =
            Self { base, base_tallies, changes, undo: Vec::new(), reads: RefCell::default() };
        let result = command(&mut draft);
        if result.is_ok() {
            draft.changes.commands += 1;
            return result;
        }
        for (key, old) in draft.undo.iter().rev() {
            _ = draft.changes.replace(key, || Ok(None), old.clone());
        }
        for (key, _) in draft.undo {
            if let Entry::Occupied(slot) = draft.changes.rows.entry(key)
                && slot.get().before == slot.get().after
            {
                slot.remove();
            }
        }
        result
    }

    /// Runs a part of a command. If that fails, it has changed nothing, and the command may go on.
    pub fn in_part<T, E>(
        &mut self,
        part: impl FnOnce(&mut Self) -> std::result::Result<T, E>,
    ) -> std::result::Result<T, E> {
        let before = std::mem::take(&mut self.undo);
        let result = part(self);
        let own = std::mem::replace(&mut self.undo, before);
        if result.is_err() {
            for (key, old) in own.iter().rev() {
                _ = self.changes.replace(key, || Ok(None), old.clone());
            }
        } else {
            self.undo.extend(own);
        }
        result
    }

    /// Writes a row, or with `None` deletes it. It fails once the transaction is too large, unless the
    /// row is of a system table, whose writers bound it themselves.
    pub fn set(&mut self, key: Vec<u8>, value: Option<Vec<u8>>) -> Result<()> {
        let (key, base, reads) = (Key::new(&key), self.base, &self.reads);
        let old =
            self.changes.replace(&key, || read_below(base, reads, &key), value.map(Bytes::from))?;
        let is_oversized = self.changes.is_oversized() && !Table::of(&key).is_system();
        self.undo.push((key, old));
        if is_oversized { Err(store::Error::Oversized) } else { Ok(()) }
    }

    pub fn rows(&self, table: Table) -> u64 {
        self.base_tallies.rows(table).wrapping_add(self.changes.difference.rows(table))
    }

    /// How many commands of the transaction succeeded before this one.
    pub fn commands(&self) -> u64 {
        self.changes.commands
    }

    /// Whether the command so far leaves any row other than it found it.
    pub fn has_effect(&self) -> bool {
        let mut seen = BTreeSet::new();
        // The last write mostly settles it, and then nothing need be gathered.
        let differs = |(key, old): &(Key, Option<Bytes>)| self.changes.rows[key].after != *old;
        let is_only_write =
            |key: &Key| self.undo.iter().filter(|(other, _)| other == key).count() == 1;
        self.undo.last().is_some_and(|last| differs(last) && is_only_write(&last.0))
            || self.undo.iter().any(|write| seen.insert(&write.0) && differs(write))
    }
}

fn read_below(
    base: &dyn Read,
    reads: &RefCell<Vec<(Key, Option<Bytes>)>>,
    key: &Key,
) -> Result<Option<Bytes>> {
    let mut reads = reads.borrow_mut();
    if let Some((_, value)) = reads.iter().find(|(read, _)| read == key) {
        return Ok(value.clone());
    }
    let value = base.get(key)?;
    if reads.len() == READS_REMEMBERED {
        reads.remove(0);
    }
    reads.push((key.clone(), value.clone()));
    Ok(value)
}

impl Read for Draft<'_> {
    fn feature_level(&self) -> u32 {
        self.base.feature_level()
    }

    fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        let key = Key::new(key);
        match self.changes.rows.get(&key) {
            Some(slot) => Ok(slot.after.clone()),
            None => read_below(self.base, &self.reads, &key),
        }
    }

    fn scan<'a>(&'a self, from: &[u8], until: &[u8]) -> Rows<'a> {
        self.changes.scan(self.base, from, until)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_rows_that_a_transaction_replaces_count_towards_its_size() {
        let folder = tempfile::tempdir().unwrap();
        let (store, key) =
            (store::Store::open(folder.path()).unwrap(), |it| Table::data(0).key(&[it]));
        let value = Some(Bytes::from(vec![0; 1 << 20]));
        let row = |it| pb::Change { key: key(it).into(), value: value.clone(), is_new: false };
        store.apply_directly((0..30).map(row).collect(), Bytes::new()).unwrap();
        let delete = |changes: &mut Changes, mut rows: std::ops::Range<u8>| {
            Draft::attempt(&store.view(), &Tallies::default(), changes, |draft| {
                rows.try_for_each(|it| draft.set(key(it), None))
            })
        };
        let mut changes = Changes::default();
        assert!(matches!(delete(&mut changes, 0..16), Err(store::Error::Oversized)));
        assert_eq!(changes.carried_bytes(), 0);
        delete(&mut changes, 0..15).unwrap();
        delete(&mut changes, 15..16).unwrap_err();
        changes.excuse_so_far();
        delete(&mut changes, 15..30).unwrap();
    }

    #[test]
    fn a_command_that_fails_leaves_nothing_behind() {
        let folder = tempfile::tempdir().unwrap();
        let (view, mut changes) =
            (store::Store::open(folder.path()).unwrap().view(), Changes::default());
        let mut write = |rows: &[(u8, u8)], succeeds: bool| {
            Draft::attempt(&view, &Tallies::default(), &mut changes, |draft| {
                rows.iter().for_each(|(key, value)| {
                    draft.set(Table::data(0).key(&[*key]), Some(vec![*value])).unwrap()
                });
                succeeds.then_some(()).ok_or(())
            })
        };
        write(&[(1, 1)], true).and(write(&[(1, 2), (2, 1), (1, 3), (2, 2)], false)).unwrap_err();
        assert_eq!(
            Vec::from_iter(changes.rows.values().map(|slot| slot.after.as_deref())),
            [Some(&[1][..])]
        );
        assert_eq!(changes.difference.rows(Table::data(0)), 1);
    }
}
