//! The two jobs of a split, as the cluster runs and counts them.

use prometheus::{IntCounter, Registry};

use super::code::Refusal;
use super::records::key::{Key, Kind};
use super::records::split::{Phase, Split, in_words};
use super::rules;
use crate::bulk::{Chore, Chores, Progress};
use crate::engine::store::{self, Read};
use crate::engine::txn::Draft;
use crate::front::Failure;
use crate::process::clock;

const START: &str = "split start";
const END: &str = "split end";

pub(crate) struct Splits {
    /// Each of these two has the start's first, and then the end's.
    numbers: [IntCounter; 2],
    splits: [IntCounter; 2],
}

impl Splits {
    pub fn new(registry: &Registry) -> prometheus::Result<Self> {
        let counter = |name: &str, help: &str| {
            let counter = IntCounter::new(format!("pdba_{name}_total"), help)?;
            registry.register(Box::new(counter.clone())).map(|()| counter)
        };
        Ok(Self {
            numbers: [
                counter("split_numbers_created", "Twins that the start of an NPA split has made")?,
                counter(
                    "split_numbers_removed",
                    "MSISDNs that the end of an NPA split has deleted",
                )?,
            ],
            splits: [
                counter("splits_started", "NPA splits that have become active")?,
                counter("splits_completed", "NPA splits that have been completed")?,
            ],
        })
    }
}

impl Chores for Splits {
    fn due(&self, tables: &dyn Read) -> store::Result<Vec<Chore>> {
        let (now, mut due) = (clock::now_s(), Vec::new());
        for found in Split::all(tables) {
            let (key, split) = found?;
            let kind = |phase| if phase == Phase::Starting { START } else { END }.into();
            due.extend(
                split.due(now).map(|phase| Chore { kind: kind(phase), name: in_words(&key) }),
            );
        }
        Ok(due)
    }

    fn step(
        &self,
        chore: &Chore,
        position: u64,
        draft: &mut Draft,
    ) -> Result<Option<Progress>, Failure> {
        let phase = if chore.kind == START { Phase::Starting } else { Phase::Ending };
        let step = |key| rules::step_of_split(draft, &key, phase, position);
        Key::new(Kind::Split, &chore.name.replace('-', "")).and_then(step).map_err(Refusal::into)
    }

    fn count(&self, chore: &Chore, progress: &Progress) {
        let which = usize::from(chore.kind != START);
        self.numbers[which].inc_by(progress.changed);
        if progress.next.is_none() {
            self.splits[which].inc();
            let state = [Phase::Active, Phase::Completed][which];
            tracing::info!("the NPA split of {} is {state}", chore.name);
        }
    }
}
