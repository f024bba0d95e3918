//! The steps of a file in one of the data models' own formats.

use super::apply::{Applier, Sender};
use super::step::{CommandNumber, Task};
use crate::bulk::ledger::{self, DEFERRED, Entry};
use crate::bulk::source::{self, Content, End, Source};
use crate::bulk::{Jobs, Reader, Result};
use crate::engine::store::blocking;
use crate::engine::txn::{Demand, Engine};
use crate::front::Failure;
use crate::proto::pdbi::Code;

/// Reads the file through, and notes in the job what it has found.
pub(super) async fn open(jobs: &Jobs, entry: Entry) -> Result<(Entry, Content, Box<dyn Reader>)> {
    let (id, formats, engine) = (entry.job.id, jobs.formats, jobs.engine.clone());
    let survey = blocking(move || {
        let content = Content::of_job(&engine, &entry, None)?;
        source::survey(formats, &content, &entry).map(|found| (content, found))
    });
    let (content, (reader, lines)) = survey.await?;
    let remark = reader.remark();
    let count = jobs.change(id, move |entry, _| {
        (entry.job.lines, entry.job.remark) = (lines, remark);
        Ok(())
    });
    Ok((count.await?, content, reader))
}

pub(super) async fn run(jobs: &Jobs, entry: Entry) -> Result<()> {
    let (entry, content, mut reader) = open(jobs, entry).await?;
    let (id, engine) = (entry.job.id, jobs.engine.clone());
    let mut applier = Applier::new(jobs, entry).await?;
    if !applier.position.is_deferred() {
        let file =
            move |steps: &mut Sender| send_file(steps, &content, &mut *reader).map(|()| reader);
        reader = applier.apply_all(file).await?;
        applier.wait_until(Demand::committed).await?;
    }
    applier.apply_all(move |steps| send_deferred(steps, &engine, id, &*reader)).await?;
    applier.finish().await
}

fn send_file(steps: &mut Sender, content: &Content, reader: &mut dyn Reader) -> Result<()> {
    // An export says by its own last line that it is whole.
    let (mut source, is_export) = (Source::of(content)?, reader.end_mark().is_some());
    while let Some(lines) = source.next()? {
        for line in lines {
            let mut index = 0;
            let mut push = |text: &str, task| {
                steps.push(CommandNumber::new(line.number, index), line.number, text, task);
                index += 1;
            };
            match source.end_in(&line).filter(|_| !is_export && !reader.has_comments()) {
                Some(End::Count) => {}
                Some(End::Flawed(why)) => {
                    push(&line.text, Err(Failure::of(Code::ParseFailed, why.clone())))
                }
                None => {
                    reader.read(&line, &mut |text, command| push(text, command.map(Task::Command)))
                }
            }
            steps.send_if_full()?;
        }
    }
    Ok(())
}

fn send_deferred(steps: &mut Sender, engine: &Engine, job: u64, reader: &dyn Reader) -> Result<()> {
    for row in ledger::rows(&engine.committed(), DEFERRED, job, steps.done.0 + 1) {
        let (key, value) = row?;
        let (position, text) =
            (CommandNumber(ledger::number_of(&key)), String::from_utf8_lossy(&value));
        steps.push(
            position,
            position.line(),
            &text,
            reader.read_deferred(&text).map(Task::Command),
        );
        steps.send_if_full()?;
    }
    Ok(())
}
