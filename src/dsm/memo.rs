//! The destinations that a thread has worked out for the values that DNs share.

use std::borrow::Cow;
use std::collections::HashMap;
use std::collections::hash_map::Entry;

use super::copy::Copy;
use crate::models::{self, Question};
use crate::proto::v1::Destination;
use crate::proto::v1::answer::Found;

/// It forgets them when it meets another copy or another level.
#[derive(Default)]
pub(crate) struct Memo {
    version: (u64, u64),
    by_code: HashMap<u16, Option<Destination>>,
}

impl Memo {
    /// `code` is that which the copy has for the DN. `None` if that is no DN, or a row cannot be read.
    pub(super) fn destination(
        &mut self,
        copy: &Copy,
        dn: u64,
        code: Option<u16>,
    ) -> Option<Option<Cow<'_, Destination>>> {
        let work_out = || match models::answer(Question::of_dn(dn).ok()?, copy).ok()? {
            Some(Found::Destination(found)) => Some(Some(found)),
            _ => Some(None),
        };
        let Some(code) = code else { return Some(work_out()?.map(Cow::Owned)) };
        if std::mem::replace(&mut self.version, copy.version()) != copy.version() {
            self.by_code.clear();
        }
        let found = match self.by_code.entry(code) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(unknown) => unknown.insert(work_out()?),
        };
        Some(found.as_ref().map(Cow::Borrowed))
    }
}
