//! What a write to a subscriber says that it did.

use std::fmt;

use crate::models::sds::records::Destinations;
use crate::models::sds::records::key::{Key, Kind};

#[derive(Clone, Debug, Default)]
pub(in crate::models::sds) struct Description {
    /// The routing entities that were deleted, created and changed.
    pub(super) lists: [Vec<Key>; 3],
    pub(super) destinations: Destinations,
}

impl Description {
    fn has_set_any(&self) -> bool {
        self.lists[1..].iter().any(|keys| !keys.is_empty())
    }

    /// Adds what the same write did next.
    pub(super) fn extend(&mut self, more: Self) {
        if !self.has_set_any() {
            self.destinations = more.destinations;
        }
        self.lists.iter_mut().zip(more.lists).for_each(|(list, more)| list.extend(more));
    }
}

impl fmt::Display for Description {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let in_words = |key: &Key| {
            format!("{} {key}", if key.kind() == Kind::Msisdn { "dn" } else { key.kind().label() })
        };
        let lists = ["deleted", "created", "changed"].into_iter().zip(&self.lists);
        let mut parts =
            Vec::from_iter(lists.filter(|(_, keys)| !keys.is_empty()).map(|(verb, keys)| {
                format!("{verb} ({})", Vec::from_iter(keys.iter().map(in_words)).join(", "))
            }));
        if self.has_set_any() {
            parts.extend(
                self.destinations.iter().map(|(of_type, name)| format!("{of_type} {name}")),
            );
        }
        f.write_str(&parts.join(", "))
    }
}
