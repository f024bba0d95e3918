//! Most lines of a large file differ only in their DN. What the rest of such a line means is remembered.

use std::cell::RefCell;
use std::collections::HashMap;
use std::sync::Arc;

use bytes::Bytes;

use super::action::{self, Action, Styled};
use crate::engine::store::NumberKey;
use crate::engine::txn::Draft;
use crate::front::settings::Settings;
use crate::front::{Command, Failure, Parsed};
use crate::models::epap::code::Result;
use crate::models::epap::records::{Dn, Record};
use crate::models::epap::wire::{Style, parse};
use crate::process::faults;

const RESTS_MAX: usize = 4096;
const REST_BYTES_MAX: usize = 200;

thread_local! {
    static KNOWN: RefCell<HashMap<String, Arc<Meaning>>> = RefCell::default();
}

/// That of the first line with such a rest, and the value that it adds.
struct Meaning {
    first: Styled,
    value: Bytes,
}

struct Alike(Dn, Arc<Meaning>);

impl Alike {
    fn in_full(&self) -> Styled {
        let Styled(action, style) = &self.1.first;
        Styled(action.for_dn(self.0).expect("only such actions are remembered"), *style)
    }
}

impl Command for Alike {
    fn execute(
        &self,
        draft: &mut Draft,
        settings: &Settings,
    ) -> std::result::Result<Option<String>, Failure> {
        self.in_full().execute(draft, settings)
    }

    fn new_row(&self) -> Option<(NumberKey, Bytes)> {
        Some((action::key_of(self.0), self.1.value.clone()))
    }

    fn repeat(&self, draft: &mut Draft, settings: &Settings, keys: &[NumberKey]) -> Option<()> {
        self.1.first.repeat(draft, settings, keys)
    }
}

/// What `read` makes of a line. `rest` must tell apart all lines that differ in more than `dn`.
pub(super) fn parse(
    dn: &str,
    rest: &str,
    style: Style,
    read: impl FnOnce() -> Result<Action>,
) -> Result<Box<dyn Command>> {
    let may_be_known = rest.len() <= REST_BYTES_MAX && !faults::is_planted("no-shortcuts");
    let Some(dn) = parse::dn(dn, style).filter(|_| may_be_known) else {
        return Ok(Box::new(Styled(read()?, style)));
    };
    let known =
        KNOWN.with_borrow(|known| known.get(rest).filter(|it| it.first.1 == style).cloned());
    if let Some(meaning) = known {
        return Ok(Box::new(Alike(dn, meaning)));
    }
    let action = read()?;
    if let Some((record, first)) = action.new_dn().filter(|it| it.dn == dn).zip(action.for_dn(dn)) {
        let meaning = Meaning { first: Styled(first, style), value: record.encode().into() };
        KNOWN.with_borrow_mut(|known| {
            if known.len() == RESTS_MAX {
                known.clear();
            }
            known.insert(rest.into(), meaning.into());
        });
    }
    Ok(Box::new(Styled(action, style)))
}

/// The same for a PDBI command.
pub(super) fn parse_command(
    text: &str,
    style: Style,
    read: impl FnOnce() -> Result<Action>,
) -> Parsed {
    let parts = text.strip_prefix("ent_sub(dn ").map(|text| {
        text.split_at(text.bytes().position(|it| !it.is_ascii_alphanumeric()).unwrap_or(text.len()))
    });
    // A DN that is named twice counts once.
    let names_dn = |rest: &str| rest.as_bytes().windows(2).any(|it| it.eq_ignore_ascii_case(b"dn"));
    match parts.filter(|(_, rest)| rest.starts_with([',', ')']) && !names_dn(rest)) {
        Some((dn, rest)) => parse(dn, rest, style, read).map_err(|it| action::failure(&it, style)),
        None => action::parsed(read(), style),
    }
}
