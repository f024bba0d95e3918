//! The values that a map's rows share, and what a row's code and extra mean.
//!
//! | its code | its extra |
//! | --- | --- |
//! | of a form with a gap | the number that goes in the gap |
//! | of another form | nothing, or a remainder |
//! | `OWN` | a remainder, and then its value |
//!
//! A remainder is what must be added to the hash of the value that is held, to give that of the whole row.

use std::borrow::Cow;
use std::collections::HashMap;

use bytes::Bytes;

use super::chunk::Entry;

/// The code of a row whose value is its own.
pub(super) const OWN: u16 = 0;
/// What the allocator and the index add to a form.
const FORM_OVERHEAD_BYTES: usize = 176;

/// A value that rows share.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub(super) struct Form {
    pub bytes: Bytes,
    /// Where each row's own number goes into it.
    pub gap: Option<u8>,
}

pub(super) struct Values {
    /// Each with the number of rows that have it.
    by_code: Vec<(Form, u64)>,
    codes: HashMap<Form, u16>,
    free: Vec<u16>,
}

/// Forms that are about to be shared, with the codes that they will have.
pub(super) type NewForms = HashMap<Form, u16>;

impl Form {
    pub fn memory_bytes(&self) -> usize {
        self.bytes.len() + FORM_OVERHEAD_BYTES
    }

    /// The value of a row that has this form and that extra, and its remainder.
    pub fn read<'a>(form: Option<&'a Self>, extra: &'a [u8]) -> Option<(Cow<'a, [u8]>, u64)> {
        match form {
            Some(Self { bytes, gap: Some(gap) }) => {
                let (before, after) = bytes.split_at_checked(usize::from(*gap))?;
                Some(([before, extra, after].concat().into(), 0))
            }
            Some(Self { bytes, .. }) => {
                Some((bytes[..].into(), extra.try_into().map_or(0, u64::from_le_bytes)))
            }
            None => {
                let (remainder, value) = extra.split_first_chunk()?;
                Some((value.into(), u64::from_le_bytes(*remainder)))
            }
        }
    }
}

impl Values {
    pub fn new() -> Self {
        Self { by_code: vec![Default::default()], codes: HashMap::new(), free: Vec::new() }
    }

    #[inline]
    pub fn form(&self, code: u16) -> Option<&Form> {
        self.by_code.get(usize::from(code)).filter(|_| code != OWN).map(|(form, _)| form)
    }

    pub fn read<'a>(&'a self, entry: Entry<'a>) -> Option<(Cow<'a, [u8]>, u64)> {
        Form::read(self.form(entry.code), entry.extra)
    }

    pub fn code_of(&self, form: &Form, new: &NewForms) -> Option<u16> {
        self.codes.get(form).or_else(|| new.get(form)).copied()
    }

    /// `None` if every code is in use.
    pub fn share(&self, form: &Form, new: &mut NewForms) -> Option<u16> {
        self.code_of(form, new).or_else(|| {
            let unused = || (self.by_code.len() + new.len() - self.free.len()).try_into().ok();
            let code = self.free.iter().nth_back(new.len()).copied().or_else(unused)?;
            // Copied, or it would keep its whole message in memory.
            new.insert(Form { bytes: Bytes::copy_from_slice(&form.bytes), gap: form.gap }, code);
            Some(code)
        })
    }

    /// Counts the rows that have come and gone. Gives the memory of the forms that are left with none.
    pub fn count(&mut self, new: &NewForms, come: &[u16], gone: &[u16]) -> usize {
        self.free.truncate(self.free.len().saturating_sub(new.len()));
        for (form, &code) in new {
            self.by_code.resize(self.by_code.len().max(usize::from(code) + 1), Default::default());
            // Held for now, since a later change may have taken away its only row.
            self.by_code[usize::from(code)] = (form.clone(), 1);
            self.codes.insert(form.clone(), code);
        }
        come.iter().for_each(|code| self.by_code[usize::from(*code)].1 += 1);
        gone.iter().chain(new.values()).filter_map(|code| self.release(*code)).sum()
    }

    fn release(&mut self, code: u16) -> Option<usize> {
        let (form, rows) = self.by_code.get_mut(usize::from(code)).filter(|_| code != OWN)?;
        *rows = rows.checked_sub(1)?;
        let form = (*rows == 0).then(|| std::mem::take(form))?;
        self.codes.remove(&form);
        self.free.push(code);
        Some(form.memory_bytes())
    }
}
