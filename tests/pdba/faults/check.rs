//! Deciding whether a history keeps the promises.
//!
//! The markers that are there at the end say which writes happened. One serial order must then explain
//! every level, read and look-up, and respect real time.

use std::collections::{BTreeMap, HashMap, HashSet};

use porcupine_rs::{CheckResult, Model, Operation, check_operations_timeout};

use super::history::{Action, Event, Outcome, Value, Values};
use crate::harness::PATIENCE;

#[derive(Clone)]
struct Database;

impl Model for Database {
    type State = (u64, Values);
    type Op = Action;
    type Metadata = ();

    fn init() -> Self::State {
        Default::default()
    }

    fn step(&(level, mut values): &Self::State, action: &Action) -> (bool, Self::State) {
        match *action {
            Action::Write { value, keys, read_first, outcome } => {
                let fits = read_first.is_none_or(|saw| saw == values)
                    && [Outcome::Unknown, Outcome::Acknowledged { level: level + 1 }]
                        .contains(&outcome);
                values
                    .iter_mut()
                    .zip(keys)
                    .filter(|(_, is_set)| *is_set)
                    .for_each(|(old, _)| *old = value);
                (fits, (level + 1, values))
            }
            Action::Read(saw) | Action::StandbyRead { saw, .. } => (saw == values, (level, values)),
            Action::Lookup { level: said, saw } => {
                ((said, saw) == (level, values), (level, values))
            }
        }
    }
}

/// `present` are the writes whose markers the database holds at `final_level`.
pub fn check(history: &[Event], present: &HashSet<Value>, final_level: u64) -> Result<(), String> {
    let (mut writes, mut levels) = (HashMap::new(), HashMap::new());
    for event in history {
        if let Action::Write { value, outcome, .. } = event.action {
            match (outcome, present.contains(&value)) {
                (Outcome::Acknowledged { .. }, false) => return Err(format!("{event:?} is lost")),
                (Outcome::NotWritten, true) => return Err(format!("{event:?} happened")),
                (Outcome::Acknowledged { level }, true) => _ = levels.insert(value, level),
                _ => {}
            }
            writes.insert(value, event);
        }
    }
    if final_level != present.len() as u64 {
        return Err(format!("the final level is {final_level}, after {} writes", present.len()));
    }
    if levels.values().collect::<HashSet<_>>().len() < levels.len() {
        return Err("the history is not strictly serializable: two writes got one level".into());
    }
    check_standbys(history, &levels)?;

    let done_by = deadlines(history, present);

    // A standby or a card may lag, or apply a write a moment before the active does. So what it shows
    // must be a state that there has been, at about the time of the writes that made it.
    let around = |saw: Values, returned: i64| {
        let seen = || saw.iter().filter_map(|value| writes.get(value));
        let end = saw.iter().filter_map(|value| done_by.get(value)).max().copied();
        (seen().map(|write| write.called).max().unwrap_or(0), end.unwrap_or(returned))
    };
    let operation = |&Event { called, returned, action }: &Event| {
        let (call_time, return_time) = match action {
            Action::Write { value, .. } if !present.contains(&value) => return None,
            Action::Write { value, .. } => (called, done_by[&value]),
            Action::Read(_) => (called, returned),
            Action::StandbyRead { saw, .. } | Action::Lookup { saw, .. } => around(saw, returned),
        };
        Some(Operation::<Database> {
            client_id: None,
            call_time,
            return_time,
            op: action,
            metadata: None,
        })
    };
    let operations: Vec<_> = without_repeats(history).iter().filter_map(operation).collect();
    match check_operations_timeout(&operations, PATIENCE) {
        CheckResult::Ok => Ok(()),
        CheckResult::Illegal => Err("the history is not strictly serializable".into()),
        CheckResult::Unknown => Err("the checker has run out of time".into()),
    }
}

/// By when each write that happened had done so. Left open for ever, those of unknown outcome would
/// make the search too long.
///
/// They have the levels that no acknowledged write has. Once an acknowledged write has as many such
/// levels below it as such writes had been sent, all of these came before it.
fn deadlines(history: &[Event], present: &HashSet<Value>) -> HashMap<Value, i64> {
    let (mut deadlines, mut unknown, mut acknowledged) =
        (HashMap::new(), Vec::new(), BTreeMap::new());
    for &Event { called, returned, action } in history {
        match action {
            Action::Write { value, outcome: Outcome::Acknowledged { level }, .. } => {
                acknowledged.insert(level, returned);
                deadlines.insert(value, returned);
            }
            Action::Write { value, .. } if present.contains(&value) => {
                unknown.push((called, value))
            }
            _ => {}
        }
    }
    unknown.sort_unstable();
    for (count, (level, returned)) in (1..).zip(acknowledged) {
        let sent = &unknown[..unknown.partition_point(|(called, _)| *called <= returned)];
        if sent.len() as u64 + count == level {
            sent.iter().for_each(|(_, value)| _ = deadlines.entry(*value).or_insert(returned));
        }
    }
    unknown.iter().for_each(|(_, value)| _ = deadlines.entry(*value).or_insert(i64::MAX));
    deadlines
}

/// Of lagging reads that saw the same, the first says it all. The rest would only slow the search.
fn without_repeats(history: &[Event]) -> Vec<Event> {
    let mut seen = HashSet::new();
    let is_news = |event: &&Event| match event.action {
        Action::StandbyRead { saw, .. } => seen.insert((None, saw)),
        Action::Lookup { level, saw } => seen.insert((Some(level), saw)),
        _ => true,
    };
    history.iter().filter(is_news).copied().collect()
}

/// No standby may show an older value of a key than it has shown before.
fn check_standbys(history: &[Event], levels: &HashMap<Value, u64>) -> Result<(), String> {
    let mut shown = BTreeMap::new();
    for event in history {
        let Action::StandbyRead { node, saw } = event.action else { continue };
        for (key, value) in saw.iter().enumerate() {
            let level = if *value == 0 { Some(&0) } else { levels.get(value) };
            if level.is_some_and(|level| shown.insert((node, key), level) > Some(level)) {
                return Err(format!("{event:?} goes back"));
            }
        }
    }
    Ok(())
}

/// The card may give no answer that is older than one that it has given, however often it restarts.
pub fn check_card(history: &[Event]) -> Result<(), String> {
    let mut highest = 0;
    for event in history {
        let Action::Lookup { level, .. } = event.action else { continue };
        if level < std::mem::replace(&mut highest, level) {
            return Err(format!("{event:?} is older than the card's answer before"));
        }
    }
    Ok(())
}

#[test]
fn each_kind_of_violation_is_named() {
    let write =
        |value, outcome| Action::Write { value, keys: [true; 4], read_first: None, outcome };
    let acknowledged = |level| write(level, Outcome::Acknowledged { level });
    let verdict = |last: &[Action], present: &[Value]| {
        let actions = [acknowledged(1), acknowledged(2)].into_iter().chain(last.iter().copied());
        let event =
            |(time, action): (i64, _)| Event { called: time * 2, returned: time * 2 + 1, action };
        let history: Vec<_> = (0..).zip(actions).map(event).collect();
        check(&history, &present.iter().copied().collect(), present.len() as u64)
            .err()
            .unwrap_or_default()
    };
    let standby = |value| Action::StandbyRead { node: 0, saw: [value; 4] };
    let lookup = |level, value| Action::Lookup { level, saw: [value; 4] };
    let unknown = write(3, Outcome::Unknown);
    assert_eq!(verdict(&[standby(1), lookup(1, 1), unknown, Action::Read([2; 4])], &[1, 2, 3]), "");
    assert!(verdict(&[], &[1]).contains("is lost"));
    assert!(verdict(&[write(3, Outcome::NotWritten)], &[1, 2, 3]).contains("happened"));
    let again = write(3, Outcome::Acknowledged { level: 2 });
    assert!(verdict(&[again], &[1, 2, 3]).contains("two writes got one level"));
    assert!(verdict(&[standby(2), standby(1)], &[1, 2]).contains("goes back"));
    for wrong in [&[Action::Read([1; 4])][..], &[lookup(2, 1)], &[unknown, lookup(3, 3)]] {
        assert!(verdict(wrong, &[1, 2]).contains("not strictly serializable"), "{wrong:?}");
    }
}
