//! DSM reports: how many cards have reached which level.

use crate::proto::v1::{Card, DsmReport};
use crate::values::{Keyword, keywords};

pub(crate) const CARDLOC_MAX: u32 = 9999;

keywords! {
    /// In the order of the API's `CardStatus`.
    Status {
        Loading = "loading", Resync = "resync", Coherent = "coherent", Incoherent = "incoherent",
        Inconsistent = "inconsistent", Corrupt = "corrupt",
    }
}

/// The identifier of the signalling point that a card is in. Letter case does not count.
pub(crate) fn check_clli(text: &str) -> Result<String, String> {
    let plain = text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
    if plain && (1..=11).contains(&text.len()) {
        return Ok(text.to_ascii_lowercase());
    }
    Err(format!("{text:?} is not a CLLI: use 1 to 11 letters, digits, hyphens and underscores"))
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Basis {
    /// Report on the highest level that this share of the cards has reached.
    Percent(u32),
    Level(u64),
}

impl Card {
    /// A status that only a later version knows counts as the worst.
    pub(crate) fn state(&self) -> Status {
        Status::at(self.status as usize).unwrap_or(Status::Corrupt)
    }

    /// The level that it can be relied on for.
    pub(super) fn reached(&self) -> Option<u64> {
        matches!(self.state(), Status::Coherent | Status::Resync).then_some(self.level)
    }
}

/// `None` if that share of the cards has reached no level at all.
pub(super) fn level_of_percent(
    reached: impl ExactSizeIterator<Item = Option<u64>>,
    percent: u32,
) -> Option<u64> {
    let needed = (reached.len() * percent as usize).div_ceil(100);
    let mut levels: Vec<_> = reached.flatten().collect();
    levels.sort_unstable_by(|a, b| b.cmp(a));
    levels.get(needed.checked_sub(1)?).copied()
}

pub(super) fn report(mut cards: Vec<Card>, basis: Basis) -> DsmReport {
    let level = match basis {
        Basis::Level(level) => level,
        Basis::Percent(percent) => {
            level_of_percent(cards.iter().map(Card::reached), percent).unwrap_or(0)
        }
    };
    let known = cards.len();
    cards.retain(|card| card.reached() < Some(level));
    let percent = ((known - cards.len()) * 100).checked_div(known).unwrap_or(0);
    DsmReport { level, percent: percent as u32, known: known as u32, behind: cards }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_share_is_rounded_down_and_only_sound_cards_count() {
        let card = |(status, level): (Status, u64)| Card {
            status: status as i32,
            level,
            ..Card::default()
        };
        let cards = [(Status::Coherent, 9), (Status::Resync, 7), (Status::Incoherent, 8)]
            .map(card)
            .to_vec();
        let summary = |basis| {
            let report = report(cards.clone(), basis);
            (report.level, report.percent, report.behind.len())
        };
        assert_eq!(summary(Basis::Percent(33)), (9, 33, 2));
        assert_eq!(summary(Basis::Percent(34)), (7, 66, 1));
        assert_eq!(summary(Basis::Percent(67)), (0, 66, 1));
        assert_eq!(summary(Basis::Level(10)), (10, 0, 3));
        assert_eq!(report(Vec::new(), Basis::Percent(1)), DsmReport::default());
    }
}
