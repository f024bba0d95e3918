//! One entry as a segment holds it: a header, the entry, and zeros up to a multiple of eight bytes.
//!
//! | bytes | of the header, little-endian |
//! | --- | --- |
//! | 4 | the entry's length |
//! | 4 | how much of the segment had been synced when this was written |
//! | 8 | the entry's index |
//! | 8 | the XXH3 hash of the entry |
//! | 8 | that of the fields above, seeded with the segment's epoch and the record's offset |
//!
//! The seed makes a record good only where it was written, so a file can be reused as it is.

use std::ops::Range;

use bytes::{Buf, BufMut};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

const FIELD_BYTES: usize = 24;
const HEADER_BYTES: usize = FIELD_BYTES + 8;
const ALIGNMENT: usize = 8;

/// A place in a segment.
#[derive(Clone, Copy)]
pub(super) struct Place {
    pub epoch: u64,
    pub offset: u64,
}

impl Place {
    fn seed(self, further: usize) -> u64 {
        self.epoch.wrapping_add(self.offset + further as u64)
    }
}

pub(super) struct Record {
    pub index: u64,
    /// Both within the bytes that it was read from.
    pub whole: Range<usize>,
    pub entry: Range<usize>,
}

/// Adds to `unsynced`, which will be written at `place`, the end of what is synced.
pub(super) fn put(unsynced: &mut Vec<u8>, place: Place, index: u64, entry: &[u8]) {
    let start = unsynced.len();
    unsynced.put_u32_le(entry.len().try_into().expect("an entry fits a message"));
    unsynced.put_u32_le(place.offset.try_into().expect("a segment is small"));
    unsynced.put_u64_le(index);
    unsynced.put_u64_le(xxh3_64(entry));
    unsynced.put_u64_le(xxh3_64_with_seed(&unsynced[start..], place.seed(start)));
    unsynced.put_slice(entry);
    unsynced.resize(unsynced.len().next_multiple_of(ALIGNMENT), 0);
}

struct Header {
    length: usize,
    synced: u64,
    index: u64,
    hash: u64,
}

fn header(bytes: &[u8], place: Place, at: usize) -> Option<Header> {
    let (mut fields, mut hash) = bytes.get(at..at + HEADER_BYTES)?.split_at(FIELD_BYTES);
    (hash.get_u64_le() == xxh3_64_with_seed(fields, place.seed(at))).then(|| Header {
        length: fields.get_u32_le() as usize,
        synced: fields.get_u32_le().into(),
        index: fields.get_u64_le(),
        hash: fields.get_u64_le(),
    })
}

/// The records in `bytes`, which were read from `place`, up to the first that is not whole.
pub(super) fn read(bytes: &[u8], place: Place) -> impl Iterator<Item = Record> {
    let at = move |start: usize| {
        let Header { length, index, hash, .. } = header(bytes, place, start)?;
        let entry = start + HEADER_BYTES..start + HEADER_BYTES + length;
        let whole = start..entry.end.next_multiple_of(ALIGNMENT);
        bytes.get(whole.clone())?;
        (xxh3_64(&bytes[entry.clone()]) == hash).then_some(Record { index, whole, entry })
    };
    std::iter::successors(at(0), move |record| at(record.whole.end))
}

/// Whether a later record of the segment says that the bytes at `bad` had been synced.
pub(super) fn was_synced(segment: &[u8], epoch: u64, bad: usize) -> bool {
    let later = (bad..segment.len()).step_by(ALIGNMENT);
    later
        .filter_map(|at| header(segment, Place { epoch, offset: 0 }, at))
        .any(|header| header.synced > bad as u64)
}
