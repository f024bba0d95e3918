//! An import's result log.

use super::utc;
use crate::front::Failure;
use crate::proto::v1::job::{State, Work};
use crate::proto::v1::{ImportFailure, Job, Tally};
use crate::text::printable;

impl ImportFailure {
    pub(super) fn new(line: u64, text: &str, failure: Failure) -> Self {
        let Failure { code, name, description, .. } = failure;
        Self { line, code, name: name.into(), description, text: printable(text.trim()) }
    }
}

fn time(seconds: u64) -> impl std::fmt::Display {
    utc(seconds).strftime("%m/%d/%y %H:%M:%S")
}

pub(crate) fn start(job: &Job) -> String {
    let started = if job.started == 0 { job.created } else { job.started };
    format!("{} Started (0 of {}) 0% complete\n", time(started), job.lines)
}

pub(crate) fn failures(failures: &[ImportFailure]) -> String {
    let entry = |ImportFailure { line, code, name, description, text }: &ImportFailure| {
        let gap = if description.is_empty() { "" } else { " " };
        format!("\n{text}\n[error {code} {name} : line {line}]{gap}{description}\n")
    };
    failures.iter().map(entry).collect()
}

/// What a feed or an undo has come to.
pub(crate) fn tally(job: &Job) -> Option<String> {
    let (Tally { added, changed, removed, unchanged, skipped }, failed) = (job.tally?, job.failed);
    let (is_dry, rest) = match &job.work {
        Some(Work::Undo(undo)) => (undo.dry_run, format!("{failed} left alone")),
        Some(Work::Import(options)) => {
            (options.dry_run, format!("{skipped} skipped, {failed} failed"))
        }
        _ => return None,
    };
    let counts = format!(
        "{added} added, {changed} changed, {removed} removed, {unchanged} unchanged, {rest}"
    );
    Some(match job.level {
        _ if is_dry => format!("dry run: there would be {counts}"),
        0 => format!("job {}: {counts}", job.id),
        level => format!("job {}: {counts}, dblevel {level}", job.id),
    })
}

/// Nothing while the job has not ended.
pub(crate) fn end(job: &Job) -> String {
    let Job { lines, lines_done, succeeded, failed, .. } = *job;
    let ended = time(job.ended);
    let percent = (lines_done * 100).checked_div(lines).unwrap_or(0);
    let interrupted = |why: &str| {
        format!("{ended} {why}\n\n{ended} Interrupted ({lines_done} of {lines}) {percent}%")
    };
    let progress = match job.state() {
        State::Done => format!("{ended} Completed ({lines} of {lines}) 100%"),
        State::Cancelled => interrupted("Cancelled"),
        State::Failed => interrupted(&job.problem),
        _ => return String::new(),
    };
    let total = succeeded + failed;
    let mut more = tally(job).map(|tally| format!("{tally}\n")).unwrap_or_default();
    if !job.missing_keys.is_empty() {
        more += &format!("The feed's tables lack: {}\n", job.missing_keys.join("; "));
    }
    format!(
        "\n{progress} complete\n\n{more}Successful: {succeeded} Failures: {failed} Total: {total}\n"
    )
}
