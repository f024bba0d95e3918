//! What the start and the end of an NPA split do to its numbers, one transaction at a time.

use super::{rows, twins};
use crate::bulk::Progress;
use crate::engine::store::Read;
use crate::engine::txn::Draft;
use crate::models::sds::code::{Code, Result};
use crate::models::sds::records::key::Key;
use crate::models::sds::records::split::{self, Pair, Phase, Split};
use crate::models::sds::records::{self, Route, Value};
use crate::process::clock;

/// So many of the largest subscribers still fit one transaction.
const STEP_NUMBERS: usize = 200;

/// `phase` says which job it is, and `first` the line that it has come to. `None` if that job is not due.
pub(in crate::models::sds) fn step_of_split(
    draft: &mut Draft,
    key: &Key,
    phase: Phase,
    first: u64,
) -> Result<Option<Progress>> {
    let is_due = |split: &Split| split.due(clock::now_s()) == Some(phase);
    let Some(mut split) = Split::find(draft, key)?.filter(is_due) else { return Ok(None) };
    let (lines, mut progress) = (split::lines(draft, key, first)?, Progress::default());
    if split.phase == Phase::Pending {
        // Only now can they be told from the twins that writes will make.
        for line in &lines {
            report_twin(draft, &split.pair(key, *line)?, &mut progress)?;
        }
    }
    for line in lines.iter().take(STEP_NUMBERS) {
        let pair = split.pair(key, *line)?;
        let is_made = make_twin(draft, &pair, &mut progress)?;
        if phase == Phase::Ending {
            remove_old(draft, &pair, &mut progress)?;
        }
        progress.changed += u64::from(is_made || phase == Phase::Ending);
    }
    progress.done = lines.len().min(STEP_NUMBERS) as u64;
    (progress.left, progress.next) =
        (lines.len() as u64 - progress.done, lines.get(STEP_NUMBERS).copied());
    split.phase = match (phase, progress.next) {
        (_, Some(_)) => phase,
        (Phase::Starting, None) => Phase::Active,
        (_, None) => Phase::Completed,
    };
    rows::set(draft, key, Some(Value::Split(split)))?;
    Ok(Some(progress))
}

/// Gives each old number its twin, and says so. It does nothing if too many lack one.
pub(super) fn make_last_twins(draft: &mut Draft, key: &Key, split: &Split) -> Result<bool> {
    let (mut lines, news) =
        (split::lines(draft, key, 0)?, split::lines(draft, &split.new_exchange(key)?, 0)?);
    lines.retain(|line| news.binary_search(line).is_err());
    if lines.len() > STEP_NUMBERS {
        return Ok(false);
    }
    for line in lines {
        make_twin(draft, &split.pair(key, line)?, &mut Progress::default())?;
    }
    Ok(true)
}

/// Gives a subscriber that may have had no room for its twins those that stand alone and are just like its own.
pub(super) fn rejoin_twins(draft: &mut Draft, key: &Key, split: &Split) -> Result<()> {
    for line in split::lines(draft, key, 0)? {
        let pair = split.pair(key, line)?;
        if let Some(Route { subscriber: Some(owner), destinations }) =
            records::route(draft, &pair.old)?
            && let twin = (Route { subscriber: None, destinations })
            && records::route(draft, &pair.new)?.as_ref() == Some(&twin)
            && !records::subscriber(draft, &owner)?.fits_with_twins()
        {
            twins::copy(draft, Route { subscriber: Some(owner), ..twin }, &pair.new)?;
        }
    }
    Ok(())
}

fn report(progress: &mut Progress, number: &Key, what: String) {
    progress.reports.push((number.to_string(), Code::Conflict.because(what).into()));
}

fn difference(old: &Route, new: &Route) -> Option<&'static str> {
    match (old.subscriber == new.subscriber, old.destinations == new.destinations) {
        (true, true) => None,
        (true, false) => Some("has other destinations"),
        (false, _) if new.subscriber.is_some() => Some("belongs to another subscriber"),
        (false, _) => Some("belongs to no subscriber"),
    }
}

fn report_twin(tables: &dyn Read, pair: &Pair, progress: &mut Progress) -> Result<()> {
    if let Some(new) = records::route(tables, &pair.new)?
        && let Some(old) = records::route(tables, &pair.old)?
    {
        let how = difference(&old, &new).unwrap_or("is just like it");
        let what = format!("its twin {} exists already and is kept; it {how}", pair.new);
        report(progress, &pair.old, what);
    }
    Ok(())
}

/// Says whether the twin was missing.
fn make_twin(draft: &mut Draft, pair: &Pair, progress: &mut Progress) -> Result<bool> {
    let (Some(old), None) = (records::route(draft, &pair.old)?, draft.get(pair.new.bytes())?)
    else {
        return Ok(false);
    };
    if let Some(blacklist) = pair.new.kind().opposite()
        && draft.get(pair.new.with_kind(blacklist).bytes())?.is_some()
    {
        report(progress, &pair.old, format!("its twin {} has left the blacklist", pair.new));
    }
    twins::copy(draft, old, &pair.new).map(|_| true)
}

fn remove_old(draft: &mut Draft, pair: &Pair, progress: &mut Progress) -> Result<()> {
    let (Some(old), Some(new)) =
        (records::route(draft, &pair.old)?, records::route(draft, &pair.new)?)
    else {
        return Err(
            crate::engine::store::Error::Damaged(format!("the twin of {}", pair.old)).into()
        );
    };
    let mut what =
        difference(&old, &new).map(|how| format!("it is gone, and its twin {} {how}", pair.new));
    if let Some(owner) = &old.subscriber {
        let before = records::subscriber(draft, owner)?;
        let mut after = before.clone();
        after.routes.retain(|key| *key != pair.old);
        if let Some(what) = what.as_mut().filter(|_| after.routes.is_empty()) {
            what.push_str("; its own subscriber had no other routing entity, and is gone too");
        }
        super::subscriber::rewrite(draft, &before, after, old.destinations)?;
    } else {
        rows::set(draft, &pair.old, None)?;
    }
    what.into_iter().for_each(|what| report(progress, &pair.old, what));
    Ok(())
}
