//! A bound on a port's sockets, which nobody can use to keep others out.
//!
//! When every place is taken, a newcomer gets that of the oldest socket of whichever host has the most.
//! So a flood pushes out only itself.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::sync::Arc;

use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

/// Whether it is known, and its address. One host may have a whole /64 of IPv6.
type Host = (bool, IpAddr);

/// Clones share them.
#[derive(Clone)]
pub(crate) struct Places(Arc<Mutex<Taken>>);

struct Taken {
    free: usize,
    last_number: u64,
    by_host: BTreeMap<Host, BTreeMap<u64, (SocketAddr, CancellationToken)>>,
}

/// It is free again once this is dropped.
pub(crate) struct Place {
    places: Places,
    key: Option<(Host, u64)>,
    /// Cancelled once the place has gone to another. Its holder must then close its socket.
    pub lost: CancellationToken,
    /// Whose place it was, if none was free.
    pub taken_from: Option<SocketAddr>,
}

impl Taken {
    fn remove(&mut self, (host, number): (Host, u64)) -> Option<(SocketAddr, CancellationToken)> {
        let of_host = self.by_host.get_mut(&host)?;
        let removed = of_host.remove(&number)?;
        if of_host.is_empty() {
            self.by_host.remove(&host);
        }
        self.free += 1;
        Some(removed)
    }

    fn make_room(&mut self, for_known: bool) -> Option<SocketAddr> {
        let oldest = self.by_host.iter().filter_map(|(host, sockets)| {
            Some((Reverse(host.0), sockets.len(), Reverse(*sockets.keys().next()?), *host))
        });
        let (.., Reverse(number), host) = oldest.max().filter(|it| for_known || !it.3.0)?;
        let (address, lost) = self.remove((host, number))?;
        lost.cancel();
        Some(address)
    }
}

impl Places {
    pub fn new(count: usize) -> Self {
        Self(Arc::new(Mutex::new(Taken { free: count, last_number: 0, by_host: BTreeMap::new() })))
    }

    /// A host that is known loses a place only once no stranger has any, and never to a stranger.
    pub fn take(&self, address: SocketAddr, is_known: bool) -> Option<Place> {
        let ip = match address.ip().to_canonical() {
            IpAddr::V6(ip) => Ipv6Addr::from_bits(ip.to_bits() >> 64 << 64).into(),
            ip => ip,
        };
        let (mut taken, host, lost) = (self.0.lock(), (is_known, ip), CancellationToken::new());
        let taken_from = if taken.free == 0 { Some(taken.make_room(is_known)?) } else { None };
        let number = taken.last_number + 1;
        (taken.free, taken.last_number) = (taken.free - 1, number);
        taken.by_host.entry(host).or_default().insert(number, (address, lost.clone()));
        Some(Place { places: self.clone(), key: Some((host, number)), lost, taken_from })
    }

    /// Only one that is free, and it is never lost.
    pub fn take_free(&self) -> Option<Place> {
        let mut taken = self.0.lock();
        taken.free = taken.free.checked_sub(1)?;
        Some(Place { places: self.clone(), key: None, lost: Default::default(), taken_from: None })
    }
}

impl Place {
    /// `None` if the place is lost first.
    pub async fn hold_for<T>(self, work: impl Future<Output = T>) -> Option<T> {
        self.lost.run_until_cancelled(work).await
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        let mut taken = self.places.0.lock();
        match self.key {
            Some(key) => _ = taken.remove(key),
            None => taken.free += 1,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_newcomer_takes_the_oldest_place_of_the_stranger_that_has_the_most() {
        let places = Places::new(4);
        let take = |address: &str, is_known| places.take(address.parse().unwrap(), is_known);
        let lost = |held: &[Place]| Vec::from_iter(held.iter().map(|it| it.lost.is_cancelled()));
        let mut held = Vec::from(
            [("192.0.2.1:1", true), ("192.0.2.2:1", false)]
                .map(|(address, is_known)| take(address, is_known).unwrap()),
        );
        held.extend(["[2001:db8::1]:1", "[2001:db8::2]:1"].map(|it| take(it, false).unwrap()));
        held.extend(take("192.0.2.3:1", false));
        assert_eq!(lost(&held), [false, false, true, false, false]);

        held.extend((2..5).map(|port| take(&format!("192.0.2.1:{port}"), true).unwrap()));
        assert_eq!(lost(&held), [false, true, true, true, true, false, false, false]);
        assert!(take("192.0.2.4:1", false).is_none() && places.take_free().is_none());
        held.clear();
        assert_eq!(Vec::from_iter(std::iter::from_fn(|| places.take_free())).len(), 4);
    }
}
