//! Changes to a packed map: gathered, made into new chunks, and then put in place all at once.

use bytes::Bytes;
use memchr::memmem;

use super::chunk::{Chunk, Entry};
use super::values::{Form, NewForms, OWN};
use super::{Address, Packed, Page};
use crate::process::give_way;

/// With its padding, a chunk of so many rows just fills one of the allocator's sizes.
const CHUNK_ROWS: usize = 254;
const CHUNK_ROWS_MAX: usize = 2 * CHUNK_ROWS - 1;
/// A page that has twice as many is cut.
const PAGE_CHUNKS: usize = if cfg!(test) { 4 } else { 256 };
/// After so many, a level may let a look-up that waits for its core go first.
const CHUNKS_A_TURN: usize = 8;

/// What some rows add up to, or a difference in that.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(in crate::dsm) struct Totals {
    pub rows: u64,
    pub checksum: u64,
    pub bytes: usize,
}

impl Totals {
    pub fn add(&mut self, more: Self) {
        self.rows = self.rows.wrapping_add(more.rows);
        self.checksum = self.checksum.wrapping_add(more.checksum);
        self.bytes = self.bytes.wrapping_add(more.bytes);
    }

    pub fn subtract(&mut self, Self { rows, checksum, bytes }: Self) {
        let [rows, checksum] = [rows, checksum].map(u64::wrapping_neg);
        self.add(Self { rows, checksum, bytes: bytes.wrapping_neg() });
    }

    fn of(chunk: &Chunk) -> Self {
        Self { rows: chunk.rows() as u64, checksum: chunk.checksum, bytes: chunk.memory_bytes() }
    }
}

struct Change {
    number: u64,
    hash: u64,
    /// `None` removes the row.
    code: Option<u16>,
    extra: Box<[u8]>,
}

impl Change {
    fn entry(&self) -> Option<Entry<'_>> {
        Some(Entry { number: self.number, code: self.code?, extra: &self.extra })
    }
}

/// Of two changes to one number, the later holds. A `hash` is that of the whole row, however little is held.
pub(in crate::dsm) struct Edit<'a> {
    pub(super) packed: &'a Packed,
    changes: Vec<Change>,
    forms: NewForms,
}

/// It fits the map only as that was when it was made. Once it is applied, it has the old chunks.
#[derive(Default)]
pub(in crate::dsm) struct Patch {
    pub difference: Totals,
    /// Ascending, each with how many of the new chunks take its place.
    replaced: Vec<(Address, usize)>,
    starts: Vec<u64>,
    chunks: Vec<Chunk>,
    old: Vec<Chunk>,
    forms: NewForms,
    codes_come: Vec<u16>,
    codes_gone: Vec<u16>,
    has_met_damage: bool,
}

impl<'a> Edit<'a> {
    pub fn new(packed: &'a Packed) -> Self {
        Self { packed, changes: Vec::new(), forms: NewForms::new() }
    }

    /// If rows share that very value.
    pub fn code_of(&self, value: &Bytes) -> Option<u16> {
        self.packed.values.code_of(&Form { bytes: value.clone(), gap: None }, &self.forms)
    }

    pub(super) fn share(&mut self, form: &Form) -> Option<u16> {
        self.packed.values.share(form, &mut self.forms)
    }

    pub fn remove(&mut self, number: u64) {
        self.changes.push(Change { number, hash: 0, code: None, extra: Box::default() });
    }

    #[inline]
    pub fn put_coded(&mut self, number: u64, hash: u64, code: u16, extra: Box<[u8]>) {
        self.changes.push(Change { number, hash, code: Some(code), extra });
    }

    fn remainder(&self, number: u64, hash: u64, held: &[u8]) -> [u8; 8] {
        hash.wrapping_sub(self.packed.hash(number, held, 0)).to_le_bytes()
    }

    pub fn put_own(&mut self, number: u64, hash: u64, held: &[u8]) {
        let extra = [&self.remainder(number, hash, held), held].concat();
        self.put_coded(number, hash, OWN, extra.into());
    }

    pub fn put_shared(&mut self, number: u64, hash: u64, held: Bytes) {
        let form = Form { bytes: held, gap: None };
        let Some(code) = self.share(&form) else { return self.put_own(number, hash, &form.bytes) };
        let remainder = Some(self.remainder(number, hash, &form.bytes)).filter(|it| *it != [0; 8]);
        self.put_coded(number, hash, code, remainder.map(|it| it[..].into()).unwrap_or_default());
    }

    /// Shares all of `value` but for the number `link` in it.
    pub fn put_linked(&mut self, number: u64, hash: u64, value: &[u8], link: u64) {
        let link = link.to_le_bytes();
        let form = |at: usize| {
            let bytes = [&value[..at], &value[at + link.len()..]].concat().into();
            Some(Form { bytes, gap: Some(at.try_into().ok()?) })
        };
        match memmem::find(value, &link).and_then(form).and_then(|form| self.share(&form)) {
            Some(code) => self.put_coded(number, hash, code, link.into()),
            None => self.put_own(number, hash, value),
        }
    }

    pub fn finish(self) -> Patch {
        let Self { packed, mut changes, forms } = self;
        if !changes.is_sorted_by(|one, next| one.number < next.number) {
            changes.reverse();
            changes.sort_by_key(|change| change.number);
            changes.dedup_by_key(|change| change.number);
        }
        let bytes = forms.keys().map(Form::memory_bytes).sum();
        let mut patch = Patch {
            difference: Totals { bytes, ..Totals::default() },
            codes_come: changes.iter().filter_map(|change| change.code).collect(),
            forms,
            ..Patch::default()
        };
        let mut rest = &changes[..];
        while let Some(first) = rest.first() {
            let [address] = packed.locate(&[first.number]);
            let (next, before) = (packed.start_after(address), patch.chunks.len());
            let is_its = |change: &&Change| next.is_none_or(|next| change.number < next);
            let (its, (start, chunk));
            (its, rest) = rest.split_at(1 + rest[1..].iter().take_while(is_its).count());
            (start, chunk) = packed.chunk(address);
            let fits = |change: &Change| change.entry().is_none_or(|it| chunk.fits(start, &it));
            if chunk.rows() + its.len() <= CHUNK_ROWS_MAX
                && chunk.rows() > its.len()
                && its.iter().all(fits)
            {
                patch.splice(packed, start, chunk, its);
            } else {
                patch.cut_anew(packed, start, chunk, its);
            }
            patch.difference.subtract(Totals::of(chunk));
            patch.replaced.push((address, patch.chunks.len() - before));
            if patch.replaced.len().is_multiple_of(CHUNKS_A_TURN) {
                give_way();
            }
        }
        patch.old.reserve(patch.replaced.len());
        patch
    }
}

impl Patch {
    fn push(&mut self, (start, chunk): (u64, Chunk)) {
        self.difference.add(Totals::of(&chunk));
        self.starts.push(start);
        self.chunks.push(chunk);
    }

    /// Copies the rows that stay as they are.
    fn splice(&mut self, packed: &Packed, start: u64, chunk: &Chunk, changes: &[Change]) {
        let (mut checksum, mut splices) = (chunk.checksum, Vec::with_capacity(changes.len()));
        for change in changes {
            let [places] = Chunk::find([(start, chunk)], &[change.number]);
            for gone in chunk.entries(start, places.clone()) {
                checksum = checksum.wrapping_sub(packed.hash_of(gone));
                self.codes_gone.push(gone.code);
            }
            checksum = checksum.wrapping_add(change.hash);
            splices.push((places, change.entry()));
        }
        if !splices.is_sorted_by(|(one, _), (next, _)| one.end <= next.start) {
            self.has_met_damage = true;
            splices.clear();
        }
        self.push((start, chunk.spliced(start, &splices, checksum)));
    }

    /// Lays all rows out again, in as many chunks as they need.
    fn cut_anew(&mut self, packed: &Packed, start: u64, chunk: &Chunk, changes: &[Change]) {
        let hashed = chunk.entries(start, 0..chunk.rows()).map(|it| (it, packed.hash_of(it)));
        let mut old = Vec::from_iter(hashed);
        if old.iter().map(|(_, hash)| *hash).fold(0, u64::wrapping_add) != chunk.checksum {
            self.has_met_damage = true;
            old.clear();
        }
        let mut entries = Vec::with_capacity(old.len() + changes.len());
        let mut old = old.into_iter().peekable();
        for change in changes {
            while let Some((entry, hash)) = old.next_if(|(it, _)| it.number <= change.number) {
                match entry.number == change.number {
                    true => self.codes_gone.push(entry.code),
                    false => entries.push((entry, hash)),
                }
            }
            entries.extend(change.entry().map(|entry| (entry, change.hash)));
        }
        entries.extend(old);
        let rows = if entries.len() > CHUNK_ROWS_MAX { CHUNK_ROWS } else { CHUNK_ROWS_MAX };
        entries.chunks(rows).for_each(|entries| self.push(Chunk::of(entries)));
    }
}

impl Page {
    /// Takes the last chunks away, if it has too many.
    fn cut(&mut self) -> Option<Self> {
        let at = self.chunks.len().checked_sub(PAGE_CHUNKS).filter(|at| *at >= PAGE_CHUNKS)?;
        let upper = Self { starts: self.starts.split_off(at), chunks: self.chunks.split_off(at) };
        self.starts.shrink_to_fit();
        self.chunks.shrink_to_fit();
        Some(upper)
    }
}

impl Packed {
    /// Gives the memory that it has freed beyond the patch's difference.
    pub fn apply(&mut self, patch: &mut Patch) -> usize {
        let Patch { replaced, starts, chunks, old, .. } = patch;
        // From the end, so that each address still holds when its turn comes.
        for in_page in replaced.chunk_by(|(one, _), (next, _)| one.0 == next.0).rev() {
            let ((at, _), _) = in_page[0];
            let page = &mut self.pages[at];
            for &((_, place), count) in in_page.iter().rev() {
                let from = chunks.len() - count;
                page.starts.splice(place..=place, starts.drain(from..));
                old.extend(page.chunks.splice(place..=place, chunks.drain(from..)));
            }
            while let Some(upper) = self.pages[at].cut() {
                self.starts.insert(at + 1, upper.starts[0]);
                self.pages.insert(at + 1, upper);
            }
            match self.pages[at].starts.first() {
                Some(start) => self.starts[at] = *start,
                None => _ = (self.starts.remove(at), self.pages.remove(at)),
            }
        }
        if self.pages.is_empty() {
            Self { starts: self.starts, pages: self.pages, .. } = Self::new(self.table);
        }
        self.is_damaged |= patch.has_met_damage;
        self.values.count(&patch.forms, &patch.codes_come, &patch.codes_gone)
    }
}
