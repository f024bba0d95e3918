//! Applying thousands of commands at once, if each only adds a row.
//!
//! Of the commands that add the same value, one runs by the usual rules, and its model repeats the rest
//! of its effects for the others. All keys are looked for in one sorted pass. If anything is amiss nothing is
//! done, and the commands run one by one. So the rows, the levels, the history and the job come out the
//! same either way.

use std::collections::HashMap;

use bytes::Bytes;

use super::step::{CommandNumber, Outcome, PIECE_COMMANDS, Piece, Task};
use crate::bulk::Result;
use crate::engine::store::{Creations, NewRow, NumberKey, Read, Table};
use crate::engine::txn::{Barrier, Changes, Draft, Writer};
use crate::front::settings::Settings;
use crate::proto::v1::Tally;
use crate::values::Span;

/// So many pieces keep the writer for some ten milliseconds.
pub(super) const PIECES_MAX: usize = 16;
/// Of the keys and values together. A follower may get them all in one message.
pub(super) const BYTES_MAX: usize = 512 << 10;
/// With smaller transactions there would be too many levels.
const TXN_COMMANDS_MIN: usize = PIECE_COMMANDS.div_ceil(Creations::LEVELS_MAX / PIECES_MAX);

/// The commands that add one value.
struct Alike<'a> {
    value: Bytes,
    first: &'a Task,
    keys: Vec<NumberKey>,
}

struct Plan<'a> {
    alike: Vec<Alike<'a>>,
    creations: Creations,
}

fn plan<'a>(
    pieces: &'a [Piece],
    txn_commands: usize,
    note: impl Fn(Span<u64>) -> Bytes,
) -> Option<Plan<'a>> {
    let (mut alike, mut places) = (Vec::<Alike>::new(), HashMap::new());
    let (mut rows, mut notes) = (Vec::with_capacity(pieces.len() * PIECE_COMMANDS), Vec::new());
    for Piece { steps, new_rows, .. } in pieces {
        let mut values = vec![(&[][..], None); new_rows.values.len()];
        new_rows.values.iter().for_each(|(value, place)| values[*place].0 = value);
        for (steps, keys) in steps.chunks(txn_commands).zip(new_rows.keys.chunks(txn_commands)) {
            for (step, (key, value)) in steps.iter().zip(keys) {
                let (value, known) = &mut values[*value];
                let place =
                    *known.get_or_insert_with(|| *places.entry(*value).or_insert(alike.len()));
                if place == alike.len() {
                    let (value, first) = (Bytes::copy_from_slice(value), step.task.as_ref().ok()?);
                    alike.push(Alike { value, first, keys: Vec::new() });
                }
                alike[place].keys.push(*key);
                rows.push(NewRow::new(*key, notes.len().try_into().ok()?, place.try_into().ok()?));
            }
            notes.push(note(steps.iter().map(|step| Span::one(step.line)).reduce(Span::joined)?));
        }
    }
    let values = alike.iter().map(|it| it.value.clone()).collect();
    Some(Plan { creations: Creations::new(rows, values, notes)?, alike })
}

impl Alike<'_> {
    /// Gives how many a feed counts as added.
    fn execute(&self, draft: &mut Draft, settings: &Settings) -> Option<u64> {
        let done = self.first.execute(draft, settings).ok()?;
        self.first.as_command(|command| command.repeat(draft, settings, &self.keys[1..]))?;
        (draft.get(&self.keys[0]).ok()?.as_ref() == Some(&self.value)).then_some(())?;
        Some(done.tally.added * self.keys.len() as u64)
    }
}

impl Plan<'_> {
    /// All that the commands change besides provisioned data, if their rows are all that they change of that.
    fn rest(&self, writer: &Writer, settings: &Settings) -> Option<(Changes, Tally)> {
        let table = Table::of(self.creations.rows().next()?.0);
        (Table::of(self.creations.rows().last()?.0) == table).then_some(())?;
        let (mut changes, mut tally) = (Changes::default(), Tally::default());
        let execute = |draft: &mut Draft| {
            for alike in &self.alike {
                tally.added += alike.execute(draft, settings).ok_or(())?;
            }
            self.alike.iter().try_for_each(|it| draft.set(it.keys[0].into(), None).map_err(drop))
        };
        // The limits on a table's size are then checked for the last of them.
        let others = (self.creations.row_count() - self.alike.len()) as u64;
        writer.attempt_with_more((table, others), &mut changes, execute).ok()?;
        let changes_other_data = changes.changes_data();
        (!changes_other_data).then_some((changes, tally))
    }
}

/// `None` if nothing has been done. `note` says for the command log which lines a level has.
pub(super) fn sequence(
    writer: &mut Writer,
    settings: &Settings,
    (job, after): (u64, CommandNumber),
    pieces: &[Piece],
    note: impl Fn(Span<u64>) -> Bytes,
) -> Result<Option<Barrier>> {
    let txn_commands = settings.txn_commands_max.0 as usize;
    if writer.feature_level() < Creations::FEATURE_LEVEL || txn_commands < TXN_COMMANDS_MIN {
        return Ok(None);
    }
    let Some(plan) = plan(pieces, txn_commands, note) else { return Ok(None) };
    if !writer.lacks_all(&plan.creations).unwrap_or(false) {
        return Ok(None);
    }
    let Some((mut rest, tally)) = plan.rest(writer, settings) else { return Ok(None) };
    let through = pieces.last().and_then(Piece::last).unwrap_or(after);
    let outcome = Outcome::of_all(after, through, plan.creations.row_count() as u64, tally);
    let levels = Span { first: writer.level() + 1, last: writer.level() + plan.creations.levels() };
    writer.attempt(&mut rest, |draft| outcome.record(draft, job, Some(levels)))?;
    Ok(Some(writer.commit_creations(plan.creations, rest)))
}
