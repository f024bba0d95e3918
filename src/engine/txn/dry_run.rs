//! Running transactions on a copy of the tables, to see what they would do.

use bytes::Bytes;
use tempfile::TempDir;

use super::{Changes, Draft, Engine};
use crate::engine::store::{self, Store, View, blocking};

/// Dropping it deletes the copy.
pub(crate) struct DryRun {
    view: View,
    store: Store,
    // Last, so that the copy is closed before its files go.
    _folder: TempDir,
}

impl Engine {
    pub async fn dry_run(&self) -> store::Result<DryRun> {
        let store = self.store.clone();
        let (store, _folder) = blocking(move || store.fork()).await?;
        Ok(DryRun { view: store.view(), store, _folder })
    }
}

/// These calls may wait for the disk.
impl DryRun {
    pub fn attempt<T, E>(
        &self,
        changes: &mut Changes,
        command: impl FnOnce(&mut Draft) -> Result<T, E>,
    ) -> Result<T, E> {
        Draft::attempt(&self.view, &self.view.head().tallies, changes, command)
    }

    pub fn tables(&self) -> &View {
        &self.view
    }

    pub fn commit(&mut self, changes: Changes) -> store::Result<()> {
        self.store.apply_directly(changes.into_txn().0.changes, Bytes::new())?;
        self.view = self.store.view();
        Ok(())
    }
}
