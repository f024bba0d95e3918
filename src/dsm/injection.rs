//! Slowing a card down or damaging it on purpose, for operators who rehearse.
//!
//! Each damage is the real cause, which the card then has to find by its usual checks.

use std::str::FromStr;
use std::time::Duration;

use crate::proto::v1::{Level, Row};

#[derive(Clone, Default)]
pub(crate) struct Injection {
    /// Before each level, and each piece of a load.
    pub delay: Duration,
    /// A load goes no further than this.
    pub stall_at_percent: Option<u32>,
    pub damages: Vec<Damage>,
}

/// Written `KIND@LEVEL`. It is done once, at the first level from then on that the card is sent.
#[derive(Clone, Copy)]
pub(crate) struct Damage {
    kind: Kind,
    level: u64,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Kind {
    /// A row of the level cannot be read.
    Garble,
    /// The level's changes are lost.
    Drop,
    /// A bit of the copy flips after the level.
    Flip,
}

impl FromStr for Damage {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let kinds = [("garble", Kind::Garble), ("drop", Kind::Drop), ("flip", Kind::Flip)];
        let parsed = text.split_once('@').and_then(|(word, level)| {
            Some(Self {
                kind: kinds.iter().find(|(name, _)| *name == word)?.1,
                level: level.parse().ok()?,
            })
        });
        parsed.ok_or_else(|| format!("{text:?} is not garble@LEVEL, drop@LEVEL or flip@LEVEL"))
    }
}

impl Injection {
    /// Damages the level if that is due, and says what was due.
    pub(super) fn tamper(&mut self, level: &mut Level) -> Option<Kind> {
        let due = self
            .damages
            .iter()
            .position(|damage| damage.level <= level.level && !level.changes.is_empty())?;
        let kind = self.damages.remove(due).kind;
        match kind {
            Kind::Garble => level
                .changes
                .push(Row { key: level.changes[0].key.clone(), value: Some(vec![0xff].into()) }),
            Kind::Drop => level.changes.clear(),
            Kind::Flip => {}
        }
        Some(kind)
    }
}
