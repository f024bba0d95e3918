//! The folders of certificates that this process uses: reading them again, and saying what is wrong.
//!
//! New files are taken only once they have stopped changing, and only if all of them fit together.
//! Until then the old ones serve.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use jiff::{SignedDuration, Timestamp};
use parking_lot::Mutex;

use super::keys::{CERT_FILE, Facts, Files, Keys, Purpose};

const READ_INTERVAL: Duration = Duration::from_millis(500);
const REMINDER_INTERVAL: Duration = Duration::from_secs(24 * 3600);
const WARNING: SignedDuration = SignedDuration::from_hours(30 * 24);
const LAST_WARNING: SignedDuration = SignedDuration::from_hours(7 * 24);

static FOLDERS: Mutex<Vec<Arc<Folder>>> = Mutex::new(Vec::new());

pub(super) struct Folder {
    path: PathBuf,
    purpose: Purpose,
    keys: Mutex<Arc<Keys>>,
    /// What the last look found, unless that is what is in use.
    found: Mutex<Option<Result<Files, String>>>,
    refusal: Mutex<Option<String>>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Kind {
    Ending,
    /// Within a week, or in the past.
    EndingNow,
    Revoked,
    NewFilesRefused,
}

#[derive(Clone, PartialEq)]
pub(crate) struct Trouble {
    pub kind: Kind,
    /// Of a file or a folder.
    pub path: String,
    pub text: String,
}

fn now() -> Timestamp {
    std::time::SystemTime::now().try_into().unwrap_or_default()
}

impl Folder {
    pub fn open(path: &Path, purpose: Purpose) -> Result<Arc<Self>> {
        let mut all = FOLDERS.lock();
        if let Some(same) = all.iter().find(|it| it.path == path && it.purpose == purpose) {
            return Ok(same.clone());
        }
        let keys = Files::read(path, purpose).and_then(|files| Keys::new(files, purpose));
        let keys =
            keys.with_context(|| format!("cannot use the certificates in {}", path.display()))?;
        let (keys, (found, refusal)) = (Arc::new(keys).into(), Default::default());
        let folder = Arc::new(Self { path: path.into(), purpose, keys, found, refusal });
        all.push(folder.clone());
        Ok(folder)
    }

    pub fn keys(&self) -> Arc<Keys> {
        self.keys.lock().clone()
    }

    fn read_again(&self) {
        let files = Files::read(&self.path, self.purpose).map_err(|error| format!("{error:#}"));
        let old = self.keys();
        if files.as_ref() == Ok(&old.files) {
            (*self.found.lock(), *self.refusal.lock()) = (None, None);
            return;
        }
        if self.found.lock().replace(files.clone()).as_ref() != Some(&files) {
            return;
        }
        let renewed = files.map_err(anyhow::Error::msg).and_then(|files| {
            let new = Keys::new(files, self.purpose)?;
            new.check_against(&old, now())?;
            *self.keys.lock() = Arc::new(new);
            tracing::info!("using the new certificates in {}", self.path.display());
            Ok(())
        });
        *self.refusal.lock() = renewed.err().map(|error| format!("{error:#}"));
    }

    /// Of each file, the certificate that ends first. One that a namesake outlasts has been renewed.
    fn first_ends(&self) -> Vec<(String, Facts)> {
        let keys = self.keys();
        let of_file = |all: &[(&str, Facts)]| {
            let is_last = |it: &&(_, Facts)| {
                all.iter().all(|other| other.1.holder != it.1.holder || other.1.ends <= it.1.ends)
            };
            let own = all.first().filter(|it| it.0 == CERT_FILE);
            let (file, first) = all.iter().filter(is_last).chain(own).min_by_key(|it| it.1.ends)?;
            Some((self.path.join(file).display().to_string(), first.clone()))
        };
        keys.facts.chunk_by(|a, b| a.0 == b.0).filter_map(of_file).collect()
    }

    fn troubles(&self, now: Timestamp) -> Vec<Trouble> {
        let mut all = Vec::new();
        for (path, Facts { holder, ends, .. }) in self.first_ends() {
            let left = ends.duration_since(now);
            if left <= WARNING {
                let verb = if left.is_negative() { "expired" } else { "expires" };
                let text = format!("the certificate {holder:?} in {path} {verb} at {ends}");
                let kind = if left <= LAST_WARNING { Kind::EndingNow } else { Kind::Ending };
                all.push(Trouble { kind, path, text });
            }
        }
        let path = self.path.display().to_string();
        if self.keys().own().is_some_and(|own| own.serial.is_revoked()) {
            let text = format!("the certificate in {path} is revoked; put a new one there");
            all.push(Trouble { kind: Kind::Revoked, path: path.clone(), text });
        }
        if let Some(why) = &*self.refusal.lock() {
            let text = format!("the old certificates stay in use, since in {path} {why}");
            all.push(Trouble { kind: Kind::NewFilesRefused, path, text });
        }
        all
    }
}

pub(crate) fn troubles() -> Vec<Trouble> {
    let mut all = Vec::new();
    for trouble in FOLDERS.lock().iter().flat_map(|folder| folder.troubles(now())) {
        if !all.contains(&trouble) {
            all.push(trouble);
        }
    }
    all
}

/// Each file in use, and when it ends, in seconds since 1970.
pub(crate) fn ends() -> Vec<([String; 1], u64)> {
    let all = Vec::from_iter(FOLDERS.lock().iter().flat_map(|folder| folder.first_ends()));
    all.into_iter().map(|(path, facts)| ([path], facts.ends.as_second().max(0) as u64)).collect()
}

/// From now on, on a thread of its own, since a mount may hang.
pub(crate) fn keep_reading() -> std::io::Result<()> {
    let read = || {
        let (mut told, mut told_since) = (Vec::new(), Instant::now());
        loop {
            std::thread::sleep(READ_INTERVAL);
            let folders = FOLDERS.lock().clone();
            folders.iter().for_each(|folder| folder.read_again());
            if told_since.elapsed() > REMINDER_INTERVAL {
                (told, told_since) = (Vec::new(), Instant::now());
            }
            let troubles = troubles();
            for new in troubles.iter().filter(|it| !told.contains(*it)) {
                tracing::warn!("{}", new.text);
            }
            told = troubles;
        }
    };
    std::thread::Builder::new().name("certificates".into()).spawn(read).map(drop)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::net::Role;
    use crate::net::tls::authority::Authority;

    #[test]
    fn a_certificate_and_its_authority_are_each_warned_of_thirty_days_ahead() {
        let authority = tempfile::tempdir().unwrap();
        let path = Authority::open(authority.path()).unwrap().issue(Role::Card, "a", &[], 100);
        let folder = Folder::open(&path.unwrap(), Purpose::Cluster).unwrap();
        let on_day = |day: i64| {
            let troubles = folder.troubles(now() + SignedDuration::from_hours(24 * day));
            let told =
                |it: &Trouble| format!("{} {:?}", it.path.rsplit('/').next().unwrap(), it.kind);
            Vec::from_iter(troubles.iter().map(told)).join(", ")
        };
        assert_eq!([69, 71, 94].map(on_day), ["", "cert.pem Ending", "cert.pem EndingNow"]);
        assert_eq!(on_day(30 * 365 - 29), "cert.pem EndingNow, ca.pem Ending");
    }
}
