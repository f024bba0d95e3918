//! Watches and schedules as they are stored, and when a schedule is due.

use croner::Cron;
use jiff::tz::Offset;
use prost::Message;

use super::ledger::{self, Entry, ROUTINES, WATCH_FEEDS};
use super::place::Place;
use super::{Error, Jobs, Result, jobs, now, utc};
use crate::engine::store::{self, Read};
use crate::engine::txn::Draft;
use crate::process::faults;
use crate::proto::internal::{StoredFeeds, StoredJob, StoredRoutine};
use crate::proto::v1::job::{self, State};
use crate::proto::v1::routine::Work;
use crate::proto::v1::{Feed, ImportOptions, Job, Routine, routine};

const ROUTINES_MAX: usize = 64;
const ROUTINE_BYTES_MAX: usize = 8 << 10;
/// Two actives' clocks may differ by this much without a run being made twice.
const CLOCK_SLACK_S: u64 = 300;
const INTERVAL_MAX_S: u32 = 86_400;

fn invalid<T>(why: impl Into<String>) -> Result<T> {
    Err(Error::Invalid(why.into()))
}

fn key(name: &str) -> Vec<u8> {
    ROUTINES.key(name.as_bytes())
}

pub(super) fn find(tables: &dyn Read, name: &str) -> Result<StoredRoutine> {
    ledger::get(tables, &key(name))?
        .ok_or_else(|| Error::NotFound(format!("watch or schedule named {name:?}")))
}

/// Those of a watch, in full.
pub(super) fn feeds(tables: &dyn Read, name: &str) -> Result<Vec<Feed>> {
    let stored: Option<StoredFeeds> = ledger::get(tables, &WATCH_FEEDS.key(name.as_bytes()))?;
    Ok(stored.unwrap_or_default().feeds)
}

pub(super) fn change(
    draft: &mut Draft,
    name: &str,
    change: impl FnOnce(&mut StoredRoutine),
) -> Result<()> {
    let mut stored = find(draft, name)?;
    change(&mut stored);
    Ok(draft.set(key(name), Some(stored.encode_to_vec()))?)
}

fn all(tables: &dyn Read) -> store::Result<Vec<Routine>> {
    let routine = |stored: StoredRoutine| {
        let paused = !ledger::is_own(tables, stored.cluster_id)?;
        Ok(Routine { paused, ..stored.routine.unwrap_or_default() })
    };
    ledger::all(tables, ROUTINES).map(|stored| routine(stored?)).collect()
}

fn next_run(cron: &str, after: u64) -> Result<u64> {
    let next = || {
        anyhow::ensure!(
            cron.split_whitespace().count() == 5 || cron.starts_with('@'),
            "it needs five fields"
        );
        let after = Offset::UTC.to_datetime(utc(after));
        let next = cron.parse::<Cron>()?.find_next_occurrence(&after, false)?;
        Ok(Offset::UTC.to_timestamp(next)?.as_second() as u64)
    };
    next().or_else(|error| {
        invalid(format!("{cron:?} is no cron expression that can be met: {error}"))
    })
}

pub(super) fn is_due(routine: &Routine) -> bool {
    let now = if faults::is_planted("schedules-fall-due") { u64::MAX } else { now() };
    let Some(Work::Schedule(schedule)) = &routine.work else { return false };
    !routine.paused && schedule.next_run <= now
}

/// Whether its next run was set by a clock that was far ahead, and has been put right since.
pub(super) fn has_skipped_ahead(routine: &Routine) -> bool {
    let Some(Work::Schedule(schedule)) = &routine.work else { return false };
    !schedule.cron.is_empty()
        && next_run(&schedule.cron, now() + CLOCK_SLACK_S)
            .is_ok_and(|next| next < schedule.next_run)
}

pub(super) fn bring_back_schedules(draft: &mut Draft) -> Result<()> {
    for routine in all(draft)?.into_iter().filter(has_skipped_ahead) {
        let Some(Work::Schedule(mut schedule)) = routine.work else { continue };
        schedule.next_run = next_run(&schedule.cron, now())?;
        change(draft, &routine.name, |stored| {
            stored.routine.get_or_insert_default().work = Some(Work::Schedule(schedule));
        })?;
    }
    Ok(())
}

/// Runs that were missed make one run. A recurring one is left out while the last is unfinished.
pub(super) fn start_due_exports(jobs: &Jobs, draft: &mut Draft) -> Result<()> {
    let unfinished = jobs::unfinished(draft)?;
    let due = Vec::from_iter(all(draft)?.into_iter().filter(is_due));
    faults::strikes("schedules-fall-due");
    for routine in due {
        let Routine { name, place, work: Some(Work::Schedule(mut schedule)), .. } = routine else {
            continue;
        };
        let is_busy = unfinished.iter().any(|job| job.routine == name);
        if is_busy && schedule.cron.is_empty() {
            continue;
        }
        if !is_busy {
            let export = schedule.export.clone().unwrap_or_default();
            let job = Job {
                name: jobs.file_name(&name, &export).unwrap_or(name.clone()),
                state: State::Queued.into(),
                routine: name.clone(),
                work: Some(job::Work::Export(export)),
                ..Job::default()
            };
            Entry { job, rest: StoredJob { place, ..Default::default() } }.add(draft)?;
        }
        match next_run(&schedule.cron, now()) {
            Ok(next) => change(draft, &name, |stored| {
                schedule.next_run = next;
                stored.routine.get_or_insert_default().work = Some(Work::Schedule(schedule));
            })?,
            Err(_) => draft.set(key(&name), None)?,
        }
    }
    Ok(())
}

impl Jobs {
    /// A schedule's problem is that of its latest job that has ended.
    pub async fn list_routines(&self) -> Result<Vec<Routine>> {
        let (mut routines, jobs) = (self.routines().await?, self.list().await?);
        for routine in routines.iter_mut().filter(|it| matches!(it.work, Some(Work::Schedule(_)))) {
            let latest = jobs.iter().find(|job| job.routine == routine.name && job.has_ended());
            routine.problem = latest.map(|job| job.problem.clone()).unwrap_or_default();
        }
        Ok(routines)
    }

    pub async fn routines(&self) -> Result<Vec<Routine>> {
        self.read(|view| Ok(all(view)?)).await
    }

    pub async fn add_routine(&self, mut routine: Routine) -> Result<Routine> {
        let feeds = match &mut routine.work {
            Some(Work::Watch(watch)) => self.take_feeds(&routine.name, watch).await?,
            _ => StoredFeeds::default(),
        };
        routine.passed_over.clear();
        if routine.encoded_len() > ROUTINE_BYTES_MAX {
            return invalid("its options are longer than 8 KiB");
        }
        crate::net::check_name(&routine.name).or_else(invalid)?;
        (routine.problem, routine.paused) = (String::new(), false);
        match &mut routine.work {
            Some(Work::Watch(watch)) if (1..=INTERVAL_MAX_S).contains(&watch.interval_s) => {
                self.check_options(watch.options.get_or_insert_default())?;
            }
            Some(Work::Watch(_)) => {
                return invalid(format!("the interval must be from 1 to {INTERVAL_MAX_S} seconds"));
            }
            Some(Work::Schedule(schedule)) => {
                self.exporter(schedule.export.get_or_insert_default())?;
                if !schedule.cron.is_empty() {
                    schedule.next_run = next_run(&schedule.cron, now())?;
                }
            }
            None => return invalid("it is neither a watch nor a schedule"),
        }
        self.engine.admit(self.settings.get().demand().committed()).await?;
        let is_watch = matches!(routine.work, Some(Work::Watch(_)));
        let place = routine.place.get_or_insert_default();
        // Files are remembered by their place, which must therefore have one spelling.
        if let Some(shorter) = place
            .location
            .strip_suffix('/')
            .filter(|it| it.trim_start_matches("sftp://").contains('/'))
        {
            place.location = shorter.into();
        }
        let probe = async {
            let place = Place::open(place).await?;
            if is_watch {
                place.list().await?;
            }
            place.probe().await
        };
        probe.await.or_else(|error| invalid(format!("{error:#}")))?;

        let added = self.write(move |draft| add(draft, routine, feeds)).await?;
        self.changed.notify_one();
        Ok(added)
    }

    /// Checks them, and leaves only their names in the watch. One that is resumed has no more than those.
    async fn take_feeds(&self, name: &str, watch: &mut routine::Watch) -> Result<StoredFeeds> {
        let options = watch.options.get_or_insert_default();
        if options.force || options.not_before > 0 {
            return invalid("a watch can be neither forced nor given a time");
        }
        watch.feeds.extend(options.feed.take());
        let name = name.to_owned();
        let kept = self.read(move |view| feeds(view, &name)).await?;
        let mut stored =
            StoredFeeds { feeds: watch.feeds.iter_mut().map(Feed::take_text).collect() };
        if stored.feeds == watch.feeds
            && kept.iter().map(|it| &it.pattern).eq(watch.feeds.iter().map(|it| &it.pattern))
        {
            stored.feeds = kept;
        }
        if stored.encoded_len() > jobs::FEEDS_BYTES_MAX {
            return invalid("the feeds of a watch, with their tables, are at most 3 MiB");
        }
        for feed in &stored.feeds {
            self.check_options(&ImportOptions { feed: Some(feed.clone()), ..options.clone() })?;
        }
        Ok(stored)
    }

    pub async fn remove_routine(&self, name: String) -> Result<()> {
        let remove = self.write(move |draft| {
            find(draft, &name)?;
            draft.set(WATCH_FEEDS.key(name.as_bytes()), None)?;
            Ok(draft.set(key(&name), None)?)
        });
        remove.await?;
        self.changed.notify_one();
        Ok(())
    }
}

fn add(draft: &mut Draft, routine: Routine, feeds: StoredFeeds) -> Result<Routine> {
    let mut others = all(draft)?;
    others.retain(|other| !other.paused || other.name != routine.name);
    let location = |it: &Routine| it.place.clone().unwrap_or_default().location;
    let is_watch = |it: &Routine| matches!(it.work, Some(Work::Watch(_)));
    for other in &others {
        if other.name == routine.name {
            return invalid(format!("a watch or schedule is named {} already", routine.name));
        }
        if location(other) == location(&routine) && (is_watch(other) || is_watch(&routine)) {
            return invalid(format!("{} uses that folder, and a watch needs its own", other.name));
        }
    }
    if others.len() >= ROUTINES_MAX {
        return invalid(format!("there can be at most {ROUTINES_MAX} watches and schedules"));
    }
    let cluster_id = store::identity(draft)?.cluster_id;
    if !feeds.feeds.is_empty() {
        jobs::require_upgrade(draft)?;
    }
    let feeds = (!feeds.feeds.is_empty()).then(|| feeds.encode_to_vec());
    draft.set(WATCH_FEEDS.key(routine.name.as_bytes()), feeds)?;
    let stored = StoredRoutine { routine: Some(routine.clone()), cluster_id, ..Default::default() };
    draft.set(key(&routine.name), Some(stored.encode_to_vec()))?;
    Ok(routine)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_schedule_runs_next_at_the_first_match_after_now_in_utc() {
        let seconds = |text: &str| text.parse::<jiff::Timestamp>().unwrap().as_second() as u64;
        let next = |cron| next_run(cron, seconds("2026-12-20T03:00:00Z")).ok();
        assert_eq!(next("0 3 * * *"), Some(seconds("2026-12-21T03:00:00Z")));
        assert_eq!(next("30 2 1 * *"), Some(seconds("2027-01-01T02:30:00Z")));
        assert_eq!(next("@hourly"), Some(seconds("2026-12-20T04:00:00Z")));
        assert_eq!(["", "0 3 * *", "* * * * * *", "0 3 30 2 *"].map(next), [None; 4]);
    }
}
