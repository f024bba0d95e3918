//! Adding, changing and deleting an NPA split.

use super::{Done, moves, rows};
use crate::engine::store::Read;
use crate::engine::txn::Draft;
use crate::models::sds::code::{Code, Refusal, Result};
use crate::models::sds::command::Mode;
use crate::models::sds::command::split::Asked;
use crate::models::sds::records::Value;
use crate::models::sds::records::key::{Key, Kind};
use crate::models::sds::records::split::{self, Phase, Split, in_words};
use crate::process::clock;

const SPLITS_MAX: u64 = 1000;
/// An older release would take writes that reach only one twin.
const FEATURE_LEVEL: u32 = 2;

pub(super) fn put(draft: &mut Draft, key: &Key, asked: &Asked, mode: Mode) -> Result<Done> {
    if draft.feature_level() < FEATURE_LEVEL {
        return Err(Code::ProvisioningProhibited.because(format!(
            "NPA splits need feature level {FEATURE_LEVEL}, which the cluster reaches once every node is upgraded"
        )));
    }
    let old = Split::find(draft, key)?;
    mode.check(key, old.is_some())?;
    let mut new = match &old {
        Some(old) => changed(old, asked)?,
        None => added(draft, asked)?,
    };
    check_dates(&new, !asked.is_copy && old.as_ref() != Some(&new))?;
    check_exchanges(draft, key, &new)?;
    if old.is_none() && asked.has_loose_twins && new.phase.is_under_way() {
        moves::rejoin_twins(draft, key, &new)?;
    }
    if old.is_none() && new.phase == Phase::Active && !moves::make_last_twins(draft, key, &new)? {
        new.phase = Phase::Starting;
    }
    rows::set(draft, key, Some(Value::Split(new)))?;
    Ok(Done::of(1))
}

/// `new_npa` must be the split's own, if it is given.
pub(super) fn delete(draft: &mut Draft, key: &Key, new_npa: Option<&str>) -> Result<Done> {
    let old = Split::find(draft, key)?.ok_or_else(|| Kind::Split.not_found())?;
    if new_npa.is_some_and(|npa| npa != old.new_npa) {
        let why = format!("the split of {} is to the NPA {}", in_words(key), old.new_npa);
        return Err(Code::NotFound.because(why));
    }
    if old.phase.is_under_way() {
        return Err(is_under_way(old.phase, "it can be deleted once it is completed"));
    }
    rows::set(draft, key, None)?;
    Ok(Done::of(1))
}

fn is_under_way(phase: Phase, rule: &str) -> Refusal {
    Code::SplitActive.because(format!("the split is {phase}: {rule}"))
}

fn require_pending(phase: Option<Phase>) -> Result<()> {
    match phase {
        None | Some(Phase::Pending) => Ok(()),
        Some(Phase::Ending | Phase::Completed) => {
            Err(Code::SplitNotActive.because("only an active split can be completed"))
        }
        Some(_) => Err(Code::InvalidValue
            .because("a split becomes active at its start; to begin at once, give start=now")),
    }
}

fn added(draft: &Draft, asked: &Asked) -> Result<Split> {
    let missing = |label| Code::MissingParameter.because(format!("a new split needs its {label}"));
    if draft.rows(Kind::Split.table()) >= SPLITS_MAX {
        let why = format!("there are {SPLITS_MAX} splits; delete some that are completed");
        return Err(Code::SplitLimit.because(why));
    }
    require_pending(asked.phase.filter(|_| !asked.is_copy))?;
    Ok(Split {
        new_npa: asked.new_npa.clone().ok_or_else(|| missing("newNpa"))?,
        start: asked.start.ok_or_else(|| missing("start"))?,
        end: asked.end.ok_or_else(|| missing("end"))?,
        phase: asked.phase.unwrap_or_default(),
    })
}

fn changed(old: &Split, asked: &Asked) -> Result<Split> {
    let mut new = Split {
        new_npa: asked.new_npa.as_ref().unwrap_or(&old.new_npa).clone(),
        start: asked.start.unwrap_or(old.start),
        end: asked.end.unwrap_or(old.end),
        phase: old.phase,
    };
    let phase = asked.phase.unwrap_or(old.phase);
    let completes = matches!(phase, Phase::Ending | Phase::Completed);
    let moves_only_end = (&new.new_npa, new.start) == (&old.new_npa, old.start);
    match old.phase {
        _ if asked.is_copy && new == *old && phase == old.phase => {}
        Phase::Pending => require_pending(Some(phase))?,
        Phase::Starting | Phase::Active if !moves_only_end || phase == Phase::Pending => {
            return Err(is_under_way(old.phase, "it can only have its end moved, or be completed"));
        }
        Phase::Starting | Phase::Active if completes => {
            new.end = new.end.min(clock::now_s()).max(new.start);
            // One that is starting gets all its twins first.
            new.phase = if old.phase == Phase::Active { Phase::Ending } else { old.phase };
        }
        Phase::Starting | Phase::Active => {}
        Phase::Ending if new == *old && completes => {}
        Phase::Ending => return Err(is_under_way(old.phase, "its old numbers have begun to go")),
        Phase::Completed => {
            return Err(Code::SplitCompleted.because("a completed split can only be deleted"));
        }
    }
    Ok(new)
}

fn check_dates(split: &Split, must_lie_ahead: bool) -> Result<()> {
    let (is_pending, end) = (split.phase == Phase::Pending, split::time(split.end));
    let why = if split.end < split.start + u64::from(is_pending) {
        format!("the end {end} is not after the start {}", split::time(split.start))
    } else if is_pending && must_lie_ahead && split.end <= clock::now_s() {
        format!("the end {end} has passed, so the old numbers would go at once")
    } else {
        return Ok(());
    };
    Err(Code::InvalidValue.because(why))
}

pub(super) fn check_exchanges(tables: &dyn Read, key: &Key, split: &Split) -> Result<()> {
    if split.new_exchange(key)? == *key {
        return Err(Code::InvalidValue.because("the new NPA is the old one"));
    }
    for exchange in split.exchanges(key)? {
        if let Some((other, Split { new_npa, phase, .. })) = Split::of_exchange(tables, &exchange)?
            && other != *key
        {
            let (exchange, other) = (in_words(&exchange), in_words(&other));
            return Err(Code::Conflict.because(format!(
                "{exchange} is in the split of {other} to {new_npa}, which is {phase}"
            )));
        }
    }
    Ok(())
}
