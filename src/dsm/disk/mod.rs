//! A card's copy on disk. What always holds:
//!
//! - No level is served before the disk has it, or else says that it is behind, or has no copy at all.
//!   So a card that restarts never answers from below a level that it has served.
//! - Look-ups never wait for the disk. Levels do.
//! - A disk that is full loses the copy, which is written again once there is room.

mod files;
#[cfg(test)]
mod tests;

use std::convert::Infallible;
use std::fs::{File, TryLockError};
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Context;
use parking_lot::Mutex;
use tokio::time::{sleep, timeout};

use super::Card;
use super::copy::{Copy, Place};
use crate::engine::store::{self, Error, blocking};
use crate::process::{clock, faults};
use crate::proto::internal::Served;
use crate::proto::v1::Levels;
use files::{Backlog, Files, Journal};

const CHECK_INTERVAL: Duration = Duration::from_secs(1);
const HANG: Duration = Duration::from_secs(5);
const RETRY_WAIT_MAX: Duration = Duration::from_secs(30);
/// How often an idle card writes down that its level is still the latest.
const AGE_REFRESH_S: u64 = 10;
/// Replaying a change takes far longer than reading a row, so the rows are written again once the
/// changes are this share of them, or more than the rest of these bounds.
const ROWS_FOR_A_CHANGE: u64 = 32;
const CHANGES_MIN: u64 = 10_000;
const BACKLOG_BYTES_MIN: u64 = 16 << 20;
const JOURNALS_MAX: usize = 8;

/// Clones share the folder.
#[derive(Clone)]
pub(crate) struct Disk {
    card: Card,
    files: Files,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    /// `None` while a full disk has kept the folder from being made.
    lock: Option<File>,
    served: Served,
    /// Whether the files lead up to the served level.
    is_whole: bool,
    /// The first level that the present files of levels have, unless none is being written.
    levels_from: Option<u64>,
    journal: Option<Journal>,
    backlog: Backlog,
    /// Rises when rows that are being written become useless.
    epoch: u64,
}

fn lock(folder: &Path) -> io::Result<File> {
    store::create_durably(folder)?;
    let lock = File::open(folder)?;
    match lock.try_lock() {
        Ok(()) => Ok(lock),
        Err(TryLockError::WouldBlock) => {
            Err(io::Error::other("another pdba process has locked it"))
        }
        Err(TryLockError::Error(error)) => Err(error),
    }
}

impl Disk {
    /// Each card has a folder of its own in `data`.
    pub fn open(data: &Path, card: &Card) -> anyhow::Result<Self> {
        let files = Files(data.join(card.name().replace(' ', "-")));
        let open = || {
            let lock = match lock(&files.0) {
                Err(error) if error.kind() == io::ErrorKind::StorageFull => None,
                lock => Some(lock?),
            };
            match files.read_served() {
                Err(newer @ Error::NewerFormat(_)) => Err(newer),
                served => {
                    Ok(State { lock, served: served.unwrap_or_default(), ..State::default() })
                }
            }
        };
        let state =
            open().with_context(|| format!("cannot use the folder {}", files.0.display()))?;
        Ok(Self { card: card.clone(), files, state: Arc::new(state.into()) })
    }

    async fn with_state<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Self, &mut State) -> T + Send + 'static,
    ) -> T {
        let disk = self.clone();
        blocking(move || work(&disk, &mut disk.state.lock())).await
    }

    fn tell(&self, problem: String) {
        let name = self.card.name();
        self.card.report.send_if_modified(|report| {
            match &*problem {
                same if same == report.disk_problem => return false,
                "" => tracing::info!("card {name}: its copy on disk is up to date again"),
                problem => tracing::error!("card {name}: {problem}"),
            }
            report.disk_problem = problem;
            true
        });
    }

    fn tell_of(&self, error: &io::Error) {
        self.tell(format!("it cannot keep its copy in {}: {error}", self.files.0.display()));
    }

    /// What the card has served, and its copy if that is sound and has come as far.
    pub(super) async fn read(&self) -> (Served, Option<Copy>) {
        self.with_state(|disk, state| {
            _ = disk.files.remove_unfinished();
            let copy = disk.read_copy(state).inspect_err(|why| {
                tracing::warn!("card {}: its copy on disk is of no use: {why}", disk.card.name())
            });
            (state.served.clone(), copy.ok().flatten())
        })
        .await
    }

    fn read_copy(&self, state: &mut State) -> store::Result<Option<Copy>> {
        let is_noted = state.served.descent.is_some();
        let latest = self.files.list().unwrap_or_default().pop().map(|(load, ..)| load);
        let Some(load) = is_noted.then_some(state.served.load).or(latest) else { return Ok(None) };
        state.served.load = load;
        let stored = self.files.read(load)?;
        let (level, checksum) = (stored.copy.level, stored.copy.checksum());
        if level < state.served.level {
            let served = state.served.level;
            return Err(Error::Damaged(format!("it ends at level {level}, and not at {served}")));
        }
        if !is_noted {
            // Later levels may have been lost along with the note, so only its database is believed.
            state.served = Served { level, checksum, ..stored.served };
            _ = self
                .files
                .remove(|_, _| true)
                .and_then(|()| self.files.write_served(&state.served));
            return Err(Error::Damaged("nothing says how far it should reach".into()));
        }
        (state.served.level, state.served.checksum) = (level, checksum);
        _ = self.files.write_served(&state.served);
        _ = self.files.remove(|of, _| of != load);
        (state.is_whole, state.levels_from, state.backlog) =
            (true, Some(level + 1), stored.backlog);
        Ok(Some(stored.copy))
    }

    /// Stores a copy that has just been loaded, and gives it to the card.
    pub(super) async fn replace(&self, served: Served, copy: Copy) {
        let save = move |disk: &Self, state: &mut State| {
            let (lock, epoch, load) = (state.lock.take(), state.epoch + 1, state.served.load + 1);
            *state = State { lock, epoch, served: Served { load, ..served }, ..State::default() };
            let mut place = Some(Place::START);
            let pieces = std::iter::from_fn(|| copy.next_piece(&mut place).map(Ok));
            let saved = disk.files.remove(|of, _| of >= load).and_then(|()| {
                disk.files.put_in_force(disk.files.write_rows(&state.served, pieces)?, load)
            });
            match saved {
                Ok(()) => (state.is_whole, state.levels_from) = (true, Some(copy.level + 1)),
                Err(error) => disk.tell_of(&error),
            }
            disk.note_until_it_holds(state);
            _ = disk.files.remove(|of, _| of != load);
            disk.card.take(copy);
        };
        self.with_state(save).await
    }

    /// Returns once the card may serve these levels.
    pub(super) async fn append(&self, levels: Levels) -> Levels {
        let mut append = std::pin::pin!(self.with_state(move |disk, state| {
            let Some(last) = levels.levels.last() else { return levels };
            if let Err(error) = disk.add_to_journal(state, &levels) {
                disk.give_up(state, &error);
            }
            (state.served.level, state.served.checksum) = (last.level, last.checksum);
            disk.note_until_it_holds(state);
            levels
        }));
        if let Ok(levels) = timeout(HANG, &mut append).await {
            return levels;
        }
        if self.card.report.borrow().disk_problem.is_empty() {
            self.tell("its disk hangs, and it takes no level until that has it".into());
        }
        append.await
    }

    fn add_to_journal(&self, state: &mut State, levels: &Levels) -> io::Result<()> {
        if state.levels_from.is_none() {
            return Ok(());
        }
        let journal = match &mut state.journal {
            Some(journal) => journal,
            none => {
                state.backlog.files += 1;
                none.insert(self.files.start_journal(state.served.load, levels.levels[0].level)?)
            }
        };
        state.backlog.add(levels);
        journal.append(levels)
    }

    /// The files fall behind from here on, and so only take up room.
    fn give_up(&self, state: &mut State, error: &io::Error) {
        self.tell_of(error);
        (state.is_whole, state.levels_from, state.journal) = (false, None, None);
        (state.backlog, state.epoch) = (Backlog::default(), state.epoch + 1);
        _ = self.files.remove(|_, _| true);
    }

    /// Writes `served`, or else leaves no copy to go back to. Says whether it could do either.
    fn note(&self, state: &mut State) -> bool {
        state.served.current_at_s =
            clock::now_s().saturating_sub(self.card.freshness.age().as_secs());
        state.served.has_twin = self.card.freshness.has_twin();
        let Err(error) = self.files.write_served(&state.served) else { return true };
        self.give_up(state, &error);
        self.files.list().map_or_else(|_| !self.files.0.exists(), |left| left.is_empty())
    }

    fn note_until_it_holds(&self, state: &mut State) {
        while !self.note(state) {
            std::thread::sleep(CHECK_INTERVAL);
        }
    }

    /// For what the card learns of its database between levels.
    pub(super) fn remember(&self, Served { descent, rivals, .. }: Served) {
        let disk = self.clone();
        tokio::task::spawn_blocking(move || {
            let mut state = disk.state.lock();
            let id = |descent: &Option<crate::proto::v1::Descent>| {
                descent.as_ref().map(|it| it.database_id)
            };
            if id(&state.served.descent) == id(&descent) {
                (state.served.descent, state.served.rivals) = (descent, rivals);
                disk.note(&mut state);
            }
        });
    }

    /// Writes the rows again when that is due.
    pub(super) async fn tend(&self) -> Infallible {
        let (mut wait, mut next_try) = (CHECK_INTERVAL, Instant::now());
        loop {
            sleep(CHECK_INTERVAL).await;
            if Instant::now() >= next_try {
                let disk = self.clone();
                let tended = blocking(move || disk.write_rows_if_due()).await;
                wait = if tended.is_ok() { CHECK_INTERVAL } else { RETRY_WAIT_MAX.min(wait * 2) };
                if let Err(error) = tended {
                    self.tell_of(&error);
                    next_try = Instant::now() + wait;
                }
            }
        }
    }

    fn write_rows_if_due(&self) -> io::Result<()> {
        let Some((epoch, served)) = self.begin_rows(&mut self.state.lock())? else { return Ok(()) };
        let (mut place, gone) =
            (Some(Place::START), || io::Error::from(io::ErrorKind::Interrupted));
        let pieces = std::iter::from_fn(|| match &*self.card.copy.read() {
            Some(copy) => copy.next_piece(&mut place).map(Ok),
            None => Some(Err(gone())),
        });
        let written = self.files.write_rows(&served, pieces);
        let mut state = self.state.lock();
        if state.epoch != epoch || self.card.copy.read().is_none() {
            return Ok(());
        }
        let placed = written.and_then(|written| self.files.put_in_force(written, served.load));
        if let (Err(error), false) = (&placed, state.is_whole) {
            self.give_up(&mut state, error);
        }
        placed?;
        let all = self.files.list()?;
        let firsts =
            all.iter().filter(|(load, ..)| *load == served.load).map(|(_, first, _)| *first);
        let needed = firsts.filter(|first| *first <= served.level + 1).max().unwrap_or(0);
        // The last is needed only if it has later levels.
        let is_idle = state.served.level == served.level && state.journal.is_none();
        self.files.remove(|load, first| {
            load != served.load || (first > 0 && (first < needed || is_idle))
        })?;
        state.is_whole = true;
        self.tell(String::new());
        Ok(())
    }

    /// Gives the epoch and the level that the rows start from, unless they are not due.
    fn begin_rows(&self, state: &mut State) -> io::Result<Option<(u64, Served)>> {
        let size = |copy: &Copy| (copy.level, copy.checksum(), copy.rows(), copy.bytes() as u64);
        let Some((level, checksum, rows, bytes)) = self.card.copy.read().as_ref().map(size) else {
            return Ok(None);
        };
        let journal_is_there = state.journal.as_ref().is_none_or(|journal| journal.path.exists());
        if state.is_whole && !(journal_is_there && self.files.rows(state.served.load).exists()) {
            self.give_up(state, &io::Error::other("its files have vanished"));
        }
        if state.lock.is_none() || !self.files.0.exists() {
            state.lock = Some(lock(&self.files.0)?);
        }
        let current_at_s = clock::now_s().saturating_sub(self.card.freshness.age().as_secs());
        if current_at_s.abs_diff(state.served.current_at_s) >= AGE_REFRESH_S
            || state.served.has_twin != self.card.freshness.has_twin()
            || !self.files.has_served()
        {
            self.note(state);
        }
        let Backlog { changes, bytes: backlog_bytes, files } = state.backlog;
        let is_long = changes > CHANGES_MIN.max(rows / ROWS_FOR_A_CHANGE)
            || backlog_bytes > BACKLOG_BYTES_MIN.max(bytes)
            || files > JOURNALS_MAX
            || faults::strikes("card-rows-due");
        if is_long {
            (state.journal, state.backlog) = (None, Backlog::default());
        }
        // After a failure they are due until they have been written.
        let has_failed = !self.card.report.borrow().disk_problem.is_empty();
        let levels_from = *state.levels_from.get_or_insert(state.served.level + 1);
        let is_due = (is_long || has_failed || !state.is_whole) && level + 1 >= levels_from;
        Ok(is_due.then(|| (state.epoch, Served { level, checksum, ..state.served.clone() })))
    }
}
