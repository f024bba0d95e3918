//! Reading the settings from the tables, and changing them there.

use std::convert::Infallible;
use std::sync::Arc;

use parking_lot::RwLock;
use tokio::sync::watch;

use super::{Change, DECLARED, Declared, Settings};
use crate::engine::store::{self, Read, Store, Table};
use crate::engine::txn::{Draft, Engine, Refused};
use crate::net::tls::revoked;

#[derive(Debug, thiserror::Error)]
pub(crate) enum ChangeError {
    #[error("{0}")]
    Invalid(String),
    #[error(transparent)]
    Refused(#[from] Refused),
    #[error(transparent)]
    Store(#[from] store::Error),
}

/// What the data models ask of the settings, beyond the form of each value.
type Check = fn(&Settings) -> Result<(), String>;

/// The settings in force on this node. Clones share them.
#[derive(Clone)]
pub(crate) struct Live {
    store: Store,
    check: Check,
    checksum: watch::Receiver<u64>,
    /// The settings, and the checksum of their table when they were read.
    cached: Arc<RwLock<(u64, Arc<Settings>)>>,
}

fn key(setting: &Declared) -> Vec<u8> {
    Table::SETTINGS.key(setting.name.as_bytes())
}

fn changed(
    settings: &Settings,
    setting: &Declared,
    change: &Change,
    check: Check,
) -> Result<Settings, String> {
    let mut settings = settings.clone();
    settings.change(setting, change)?;
    check(&settings).map_err(|why| format!("cannot change {}: {why}", setting.name))?;
    Ok(settings)
}

fn load(tables: &dyn Read, check: Check) -> store::Result<Settings> {
    let mut settings = Settings::default();
    for setting in DECLARED {
        if let Some(text) = tables.get(&key(setting))? {
            let stored = Change::Set(String::from_utf8_lossy(&text).into_owned());
            match changed(&settings, setting, &stored, check) {
                Ok(changed) => settings = changed,
                Err(why) => tracing::error!(
                    "using the default for a value that this version cannot read: {why}"
                ),
            }
        }
    }
    Ok(settings)
}

impl Live {
    pub fn new(store: Store, check: Check) -> store::Result<Self> {
        let checksum = store.watch_settings();
        let current = *checksum.borrow();
        let cached = Arc::new(RwLock::new((current, Arc::new(load(&store.view(), check)?))));
        Ok(Self { store, check, checksum, cached })
    }

    /// Never older than the tables. They are read again here only just after they were written,
    /// when they are still in memory.
    pub fn get(&self) -> Arc<Settings> {
        self.get_with_checksum().1
    }

    /// By the checksum of their table, a writer can tell that a change of them is in flight.
    pub fn get_with_checksum(&self) -> (u64, Arc<Settings>) {
        let known = self.cached.read().clone();
        if known.0 == *self.checksum.borrow() {
            return known;
        }
        let mut cached = self.cached.write();
        let checksum = *self.checksum.borrow();
        if cached.0 != checksum {
            match load(&self.store.view(), self.check) {
                Ok(settings) => *cached = (checksum, Arc::new(settings)),
                Err(error) => tracing::error!("cannot read the settings: {error}"),
            }
        }
        cached.clone()
    }

    pub async fn wait_for(&self, condition: impl Fn(&Settings) -> bool) {
        let mut changes = self.checksum.clone();
        changes.mark_unchanged();
        while !condition(&self.get()) {
            // The store that sends them lives as long as `self`.
            _ = changes.changed().await;
        }
    }

    /// Puts `revoked_certificates` in force at once, and gives what keeps it so.
    pub fn enforce_revocations(&self) -> impl Future<Output = Infallible> + use<> {
        let (live, mut changes) = (self.clone(), self.checksum.clone());
        let enforce =
            move || revoked::set(live.get().revoked_certificates.0.iter().cloned().collect());
        enforce();
        async move {
            loop {
                _ = changes.changed().await;
                enforce();
            }
        }
    }

    /// Returns once the change is committed and in force on this node.
    pub async fn change(
        &self,
        engine: &Engine,
        setting: &'static Declared,
        change: Change,
    ) -> Result<(), ChangeError> {
        let check = self.check;
        let write = move |draft: &mut Draft| {
            let settings = changed(&load(draft, check)?, setting, &change, check)
                .map_err(ChangeError::Invalid)?;
            let row =
                (!matches!(change, Change::Reset)).then(|| settings.show(setting).into_bytes());
            Ok(draft.set(key(setting), row)?)
        };
        engine.write_system(self.get().demand(), write).await
    }
}
