//! A key as the maps of changes hold it: most need no allocation, and compare as one integer.

use std::ops::{Bound, Deref};
use std::sync::Arc;

const SHORT_MAX: usize = 16;

/// Ordered as its bytes are.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct Key {
    /// Padded with zeros.
    start: [u8; SHORT_MAX],
    /// One more than fits, for any long key.
    length: u8,
    long: Option<Arc<[u8]>>,
}

impl Key {
    pub fn new(bytes: &[u8]) -> Self {
        let (mut start, fitting) = ([0; SHORT_MAX], bytes.len().min(SHORT_MAX));
        start[..fitting].copy_from_slice(&bytes[..fitting]);
        let long = (bytes.len() > SHORT_MAX).then(|| bytes.into());
        Self { start, length: bytes.len().min(SHORT_MAX + 1) as u8, long }
    }

    /// What a scan covers, in a form that a `BTreeMap` accepts even if it is empty.
    pub fn bounds(from: &[u8], until: &[u8]) -> (Bound<Self>, Bound<Self>) {
        (Bound::Included(Self::new(from)), Bound::Excluded(Self::new(until.max(from))))
    }
}

impl Deref for Key {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        self.long.as_deref().unwrap_or_else(|| &self.start[..self.length.into()])
    }
}

impl Ord for Key {
    #[inline]
    fn cmp(&self, other: &Self) -> std::cmp::Ordering {
        let start = |key: &Self| u128::from_be_bytes(key.start);
        start(self)
            .cmp(&start(other))
            .then_with(|| (self.length, &self.long).cmp(&(other.length, &other.long)))
    }
}

impl PartialOrd for Key {
    fn partial_cmp(&self, other: &Self) -> Option<std::cmp::Ordering> {
        Some(self.cmp(other))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_are_ordered_as_their_bytes_are() {
        let endings: [&[u8]; 5] = [&[], &[0], &[1], &[0, 1], &[1, 0, 0]];
        let keys = [0, 1, 14, 15, 16, 17]
            .into_iter()
            .flat_map(|zeros| endings.map(|it| [&vec![0; zeros], it].concat()));
        let keys = Vec::from_iter(keys);
        for (a, b) in keys.iter().flat_map(|a| keys.iter().map(move |b| (a, b))) {
            assert_eq!((Key::new(a).cmp(&Key::new(b)), &*Key::new(a)), (a.cmp(b), &a[..]));
        }
    }
}
