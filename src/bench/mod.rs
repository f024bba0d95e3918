//! Loads for a PDBI server, an XML server or a card. All connections of a load share one thread.

pub(crate) mod lookups;
pub(crate) mod numbers;
pub(crate) mod requests;
mod tally;

pub(crate) use tally::Measured;
use tally::Tally;

#[cfg(test)]
mod tests {
    use std::collections::{BTreeMap, BTreeSet};

    use super::numbers::{DNS_MAX, RNS, port};

    #[test]
    fn the_numbers_are_distinct_and_spread_over_the_prefixes_and_rns() {
        let ports = BTreeMap::from_iter((0..100_000).map(port));
        assert_eq!(ports.len(), 100_000);
        assert_eq!(BTreeSet::from_iter(ports.values()).len() as u64, RNS);
        let stretches = BTreeSet::from_iter(ports.keys().map(|dn| dn / 1_000_000));
        assert!(stretches.len() == 500 && ports.keys().all(|dn| dn.to_string().len() == 13));
        let mut later = (DNS_MAX / 2..).take(100_000).map(port);
        assert!(later.all(|(dn, _)| !stretches.contains(&(dn / 1_000_000))));
    }
}
