//! A Bloom filter in which a key's bits share one word, so that asking it waits for memory once.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use xxhash_rust::xxh3::xxh3_64;

/// So many let through about one absent key in 200.
const KEYS_A_WORD: usize = 4;

/// A key, ready to be looked for in many places.
#[derive(Clone, Copy)]
pub(super) struct Sought<'a> {
    pub key: &'a [u8],
    hash: u64,
}

impl<'a> Sought<'a> {
    #[inline]
    pub fn new(key: &'a [u8]) -> Self {
        Self { key, hash: xxh3_64(key) }
    }
}

/// One thread at a time may add to it while others ask. They learn of what was added through a lock.
pub(super) struct Filter(Vec<AtomicU64>);

impl Filter {
    pub fn new(keys: usize) -> Self {
        Self((0..=keys / KEYS_A_WORD).map(|_| AtomicU64::new(0)).collect())
    }

    pub fn bytes(&self) -> usize {
        size_of_val(&*self.0)
    }

    #[inline]
    fn word_and_bits(&self, Sought { hash, .. }: Sought) -> (&AtomicU64, u64) {
        let bits =
            [0, 6, 12, 18, 24].into_iter().fold(0, |bits, shift| bits | 1 << (hash >> shift & 63));
        (&self.0[(((hash >> 32) * self.0.len() as u64) >> 32) as usize], bits)
    }

    #[inline]
    pub fn add(&self, key: Sought) {
        let (word, bits) = self.word_and_bits(key);
        word.store(word.load(Relaxed) | bits, Relaxed);
    }

    #[inline]
    pub fn may_have(&self, key: Sought) -> bool {
        let (word, bits) = self.word_and_bits(key);
        word.load(Relaxed) & bits == bits
    }
}
