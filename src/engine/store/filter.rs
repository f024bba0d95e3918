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

    /// One of so many, by bits that have next to no say in a filter.
    pub fn shard(self, shards: usize) -> usize {
        (self.hash >> 32) as usize % shards
    }
}

/// Which of so many words, and which bits of it. The history's index is stored by this.
#[inline]
fn word_and_bits(Sought { hash, .. }: Sought, words: usize) -> (usize, u64) {
    let bits =
        [0, 6, 12, 18, 24].into_iter().fold(0, |bits, shift| bits | 1 << (hash >> shift & 63));
    ((((hash >> 32) * words as u64) >> 32) as usize, bits)
}

/// [`Filter::may_have`] for one that has been [encoded](Filter::encode).
pub(super) fn encoded_may_have(encoded: &[u8], key: Sought) -> bool {
    let words = encoded.as_chunks().0;
    let (word, bits) = word_and_bits(key, words.len());
    words.get(word).is_none_or(|word| u64::from_le_bytes(*word) & bits == bits)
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

    pub fn encode(&self) -> Vec<u8> {
        self.0.iter().flat_map(|word| word.load(Relaxed).to_le_bytes()).collect()
    }

    #[inline]
    pub fn add(&self, key: Sought) {
        let (word, bits) = word_and_bits(key, self.0.len());
        self.0[word].store(self.0[word].load(Relaxed) | bits, Relaxed);
    }

    #[inline]
    pub fn may_have(&self, key: Sought) -> bool {
        let (word, bits) = word_and_bits(key, self.0.len());
        self.0[word].load(Relaxed) & bits == bits
    }
}
