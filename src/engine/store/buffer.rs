//! The write buffer: changes gather in sorted runs, and go to RocksDB as one file at a time.
//!
//! RocksDB's own memtable costs a search through a skip list for every row. A batch that is sorted
//! anyway makes a run for next to nothing, and a view of runs needs neither a lock nor versions.

use std::sync::Arc;
use std::time::Duration;

use rocksdb::{IngestExternalFileOptions, SstFileWriter};

use super::filter::{Filter, Sought};
use super::flushes::State;
use super::run::{Merged, Run, memory_bytes};
use super::view::{Disk, Layers};
use super::{Head, Result, Store, View, blocking, off_the_runtime};

/// A run is merged with those after it once they are this many times as large. So runs stay few, and
/// a row is copied only a few times.
const MERGE_RATIO: usize = 3;
/// Writers wait for such a merge, so it is kept short.
const MERGE_BYTES_MAX: usize = 10 << 20;
/// What a row takes in a run, at about the least.
const ROW_BYTES: usize = 48;
/// RocksDB slows no ingestion down, however far its compactions are behind.
const UNCOMPACTED_FILES_MAX: u64 = 16;
const COMPACTION_CHECK: Duration = Duration::from_millis(20);

/// How many of `runs` stay as they are when `new` comes after them.
fn unmerged(runs: &[Arc<Run>], new: &Run) -> usize {
    let (mut kept, mut newer) = (runs.len(), new.own_bytes());
    for (place, bytes) in runs.iter().map(|run| run.own_bytes()).enumerate().rev() {
        if bytes + newer > MERGE_BYTES_MAX {
            break;
        }
        if newer >= bytes * MERGE_RATIO {
            kept = place;
        }
        newer += bytes;
    }
    kept
}

fn background_errors(layers: &Layers) -> Result<u64> {
    Ok(layers.disk.borrow_owner().db.property_int_value("rocksdb.background-errors")?.unwrap_or(0))
}

impl Store {
    /// Lays a run over the tables, and with it a new head if there is one.
    pub(super) fn add(&self, run: Run, head: Option<Head>) -> Result<()> {
        self.add_if(|_| true, run, head)
    }

    /// For a run that was computed on `view` beside the state machine, which may since have replaced the tables.
    pub(super) fn add_beside(&self, view: &View, run: Run) -> Result<()> {
        self.add_if(|now| now.generation() == view.generation(), run, None)
    }

    fn add_if(&self, is_due: impl Fn(&View) -> bool, run: Run, head: Option<Head>) -> Result<()> {
        let (flushes, limit) = (&self.0.flushes, self.0.buffer_bytes);
        let mut state = flushes.state.lock();
        while state.flushing.is_some() && memory_bytes(&self.view().layers.runs) >= 2 * limit {
            off_the_runtime(|| flushes.flush_ended.wait(&mut state));
        }
        state.check()?;
        if !is_due(&self.view()) {
            return Ok(());
        }
        let mut layers = Layers::clone(&self.view().layers);
        let sealed = state.flushing.unwrap_or(0);
        if !run.is_empty() {
            if layers.runs.len() == sealed {
                layers.filters.push(Filter::new(limit / ROW_BYTES).into());
            }
            let filter = &layers.filters[layers.filters.len() - 1];
            run.keys().for_each(|key| filter.add(Sought::new(key)));
            let kept = sealed + unmerged(&layers.runs[sealed..], &run);
            let merged = Vec::from_iter(layers.runs[kept..].iter().map(|run| &**run).chain([&run]));
            let merged = (merged.len() > 1).then(|| Run::merge(&merged));
            layers.runs.truncate(kept);
            layers.runs.push(merged.unwrap_or(run).into());
        }
        layers.head = head.map_or(layers.head, Arc::new);
        state.is_dirty = true;
        if state.flushing.is_none() && memory_bytes(&layers.runs) >= limit {
            let (store, sealed) = (self.clone(), layers.clone());
            std::thread::Builder::new().name("flush".into()).spawn(move || {
                store.write_out(&sealed);
                // Before the store, so that whoever has the last of that closes the files.
                drop(sealed);
            })?;
            (state.flushing, state.is_dirty) = (Some(layers.runs.len()), false);
        }
        self.publish(layers);
        Ok(())
    }

    /// Makes everything applied so far survive a crash.
    pub fn flush(&self) -> Result<()> {
        let sealed = self.between_flushes(|state| {
            let layers = self.view().layers;
            std::mem::take(&mut state.is_dirty)
                .then(|| state.flushing = Some(layers.runs.len()))?;
            Some(layers)
        });
        sealed.inspect(|sealed| self.write_out(sealed));
        self.0.flushes.state.lock().check()
    }

    /// A view that may be kept for long. If old views hold much memory, this one is made to hold little.
    pub async fn long_read_view(&self) -> Result<View> {
        let (held, limit) = (self.0.flushes.held_bytes(&[]), self.0.buffer_bytes);
        if held >= limit && memory_bytes(&self.view().layers.runs) > limit / 64 {
            let store = self.clone();
            blocking(move || store.flush()).await?;
        }
        Ok(self.view())
    }

    /// Fails if a flush or a compaction has, which would otherwise show only at some later write.
    pub fn check(&self) -> Result<()> {
        let errors = background_errors(&self.view().layers)?;
        let mut state = self.0.flushes.state.lock();
        if std::mem::replace(&mut state.background_errors, errors) >= errors {
            return state.check();
        }
        // RocksDB names the error only to the next write.
        state.is_dirty = true;
        drop(state);
        self.flush()
    }

    /// Drops the buffer, which `replace` must do by publishing tables without it.
    pub(super) fn replacing<T>(&self, replace: impl FnOnce() -> T) -> T {
        self.between_flushes(|_| replace())
    }

    fn between_flushes<T>(&self, work: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.0.flushes.state.lock();
        self.0.flushes.flush_ended.wait_while(&mut state, |state| state.flushing.is_some());
        work(&mut state)
    }

    fn write_out(&self, sealed: &Layers) {
        let written = self.ingest(sealed);
        let mut state = self.0.flushes.state.lock();
        match written {
            Ok(disk) => {
                let mut layers = Layers { disk, ..Layers::clone(&self.view().layers) };
                self.0.flushes.held_bytes(&sealed.runs);
                layers.runs.drain(..sealed.runs.len());
                layers.filters.drain(..sealed.filters.len());
                self.publish(layers);
            }
            Err(error) => state.failure = Some(error.to_string()),
        }
        state.flushing = None;
        self.0.flushes.flush_ended.notify_all();
    }

    /// The rows and their head are in one file, so they agree after any crash.
    fn ingest(&self, sealed: &Layers) -> Result<Arc<Disk>> {
        let generation = sealed.disk.borrow_owner();
        let path =
            tempfile::Builder::new().prefix("flush-").tempfile_in(self.root())?.into_temp_path();
        let mut file = SstFileWriter::create(self.options());
        file.open(&path)?;
        file.put(Head::KEY, sealed.head.encode())?;
        for row in Merged::all(sealed.runs.iter().map(|run| &**run)) {
            match row.value() {
                Some(value) => file.put(row.key(), value)?,
                None => file.delete(row.key())?,
            }
        }
        file.finish()?;
        while generation.db.property_int_value("rocksdb.num-files-at-level0")?
            > Some(UNCOMPACTED_FILES_MAX)
            && generation.db.property_int_value("rocksdb.num-running-compactions")? > Some(0)
        {
            std::thread::sleep(COMPACTION_CHECK);
        }
        let mut moving = IngestExternalFileOptions::default();
        moving.set_move_files(true);
        generation.db.ingest_external_file_opts(&moving, vec![&path])?;
        Ok(Disk::as_of_now(generation.clone()))
    }
}
