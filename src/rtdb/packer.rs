//! The rows of one message of a load, in the form that its follower reads.

use bytes::Bytes;
use xxhash_rust::xxh3::xxh3_64;

use crate::engine::store::row_hash;
use crate::proto::v1::{PackedRows, Row, Rows};

/// The latest version of the stream, in which rows are packed and the parts of a load come in any order.
pub(crate) const STREAM_VERSION: u32 = 2;
const SLOTS: usize = 1 << 14;
/// About what a packed row takes in the message, without its value.
const PACKED_ROW_BYTES: usize = 8;

pub(crate) struct Packer {
    pub rows: Rows,
    pub bytes: usize,
    /// The sum of the rows' hashes.
    pub checksum: u64,
    /// By the hash of a value, the place that it may have. Values that meet in a slot are only repeated.
    /// Empty if the follower reads no packed rows.
    slots: Vec<u32>,
    last: u64,
}

impl Packer {
    /// `version` is the latest that the follower reads.
    pub fn new(version: u32) -> Self {
        let slots = vec![0; if version >= STREAM_VERSION { SLOTS } else { 0 }];
        Self { rows: Rows::default(), bytes: 0, checksum: 0, slots, last: 0 }
    }

    /// Keys must ascend.
    #[inline]
    pub fn add(&mut self, key: &[u8], value: &[u8]) {
        self.checksum = self.checksum.wrapping_add(row_hash(key, value));
        match key.split_last_chunk() {
            Some((&[table], number)) if !self.slots.is_empty() => {
                self.pack(table.into(), u64::from_be_bytes(*number), value)
            }
            _ => {
                self.bytes += key.len() + value.len();
                let [key, value] = [key, value].map(Bytes::copy_from_slice);
                self.rows.rows.push(Row { key, value: Some(value) });
            }
        }
    }

    #[inline]
    fn pack(&mut self, table: u32, number: u64, value: &[u8]) {
        let rows = match self.rows.packed.last_mut() {
            Some(rows) if rows.table == table => rows,
            _ => {
                self.last = 0;
                self.rows.packed.push_mut(PackedRows { table, ..PackedRows::default() })
            }
        };
        let place = &mut self.slots[xxh3_64(value) as usize % SLOTS];
        if rows.values.get(*place as usize).is_none_or(|known| known != value) {
            *place = rows.values.len() as u32;
            rows.values.push(Bytes::copy_from_slice(value));
            self.bytes += value.len();
        }
        rows.steps.push(number.wrapping_sub(std::mem::replace(&mut self.last, number)));
        rows.places.push(*place);
        self.bytes += PACKED_ROW_BYTES;
    }
}
