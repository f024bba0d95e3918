//! What the log keeps in memory: its newest entries.

use std::collections::VecDeque;

use crate::engine::cluster::codec::Entry;

/// Entries that are on disk are forgotten beyond this.
const CACHE_BYTES: usize = 8 << 20;

#[derive(Default)]
pub(super) struct Recent {
    /// Consecutive, and ending at the end of the log.
    entries: VecDeque<(Entry, usize)>,
    cached_bytes: usize,
}

impl Recent {
    pub fn push(&mut self, entry: Entry, length: usize) {
        let length = length + size_of::<Entry>();
        self.cached_bytes += length;
        self.entries.push_back((entry, length));
    }

    /// The first index that is in memory, and the entries from `start` up to `end` that are.
    pub fn read(&self, start: u64, end: u64, bytes_max: usize) -> (u64, Vec<Entry>) {
        let Some((first, _)) = self.entries.front() else {
            return (u64::MAX, Vec::new());
        };
        let first = first.log_id.index;
        let skip = start.saturating_sub(first).min(self.entries.len() as u64) as usize;
        let mut total = 0;
        let wanted = self.entries.range(skip..).take_while(|(entry, length)| {
            let fits = total < bytes_max;
            total += length;
            fits && entry.log_id.index < end
        });
        (first, wanted.map(|(entry, _)| entry.clone()).collect())
    }

    pub fn evict_through(&mut self, on_disk: u64) {
        while self.cached_bytes > CACHE_BYTES && self.pop_front_through(on_disk) {}
    }

    pub fn purge_through(&mut self, index: u64) {
        while self.pop_front_through(index) {}
    }

    fn pop_front_through(&mut self, index: u64) -> bool {
        let popped = self.entries.pop_front_if(|(entry, _)| entry.log_id.index <= index);
        popped.map(|(_, length)| self.cached_bytes -= length).is_some()
    }

    pub fn truncate_from(&mut self, index: u64) {
        while let Some((_, length)) =
            self.entries.pop_back_if(|(entry, _)| entry.log_id.index >= index)
        {
            self.cached_bytes -= length;
        }
    }
}
