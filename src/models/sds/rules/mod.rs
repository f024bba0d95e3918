//! What each write does to the data. A rule may fail at any point, as the draft undoes it.

mod description;
mod moves;
mod reads;
mod reversal;
mod routes;
mod rows;
mod splits;
mod subscriber;
mod twins;

use super::code::{Code, Refusal, Result};
use super::command::{Edit, Mode, Write};
use super::records::key::{Key, Kind};
use super::records::{self, Destination, Value};
use crate::engine::txn::Draft;
use crate::front::settings::Settings;
use crate::front::{Command, Failure};
use crate::values::Keyword;
pub(super) use moves::step_of_split;
pub(super) use reads::{Found, read};
pub(super) use reversal::reversals;
use twins::Twins;

/// What a request did or found.
#[derive(Clone, Debug, Default)]
pub(super) struct Done {
    pub affected: usize,
    pub description: description::Description,
    pub found: Vec<Found>,
}

impl Done {
    fn of(affected: usize) -> Self {
        Self { affected, ..Self::default() }
    }
}

fn records(draft: &Draft) -> u64 {
    Kind::ALL.iter().map(|kind| draft.rows(kind.table())).sum()
}

/// `is_restoring` lets it make a routing entity with no destination, as only an export can ask.
fn apply(
    draft: &mut Draft,
    settings: &Settings,
    write: &Write,
    is_restoring: bool,
) -> Result<Done> {
    let before = settings.sds_records_max.map(|limit| limit.0.max(records(draft)));
    let twins = Twins::of(draft, write)?;
    let mut done = match twins.as_ref().map_or(write, |twins| &twins.write) {
        Write::Put { key, edit, mode } => put(draft, key, edit, *mode),
        Write::Route { keys, wanted, mode } => {
            routes::update(draft, keys, wanted, *mode, is_restoring && wanted.is_none_of_each())
        }
        Write::Group { given, removed, wanted, mode } => {
            let may_be_bare = is_restoring && wanted.is_none_of_each();
            subscriber::update(draft, given, removed, wanted, *mode, may_be_bare)
        }
        Write::Delete(keys) => routes::delete(draft, keys),
        Write::DeleteKnown(keys) => match routes::delete(draft, keys) {
            Ok(Done { affected: 0, .. }) => Err(keys[0].kind().not_found()),
            done => done,
        },
        Write::DeleteGroup(given) => subscriber::delete(draft, given),
        Write::Split { key, asked, mode } => splits::put(draft, key, asked, *mode),
        Write::DeleteSplit { key, new_npa } => splits::delete(draft, key, new_npa.as_deref()),
    }?;
    // A split would make these twins whatever the capacity, so they do not count against the write.
    let owed = twins.map_or(Ok(0), |twins| twins.follow(draft, &mut done))?;
    Code::NoUpdates.unless(draft.has_effect())?;
    Code::InstanceLimit.unless(before.is_none_or(|most| records(draft) <= most + owed))?;
    Ok(done)
}

pub(super) fn execute(draft: &mut Draft, settings: &Settings, write: &Write) -> Result<Done> {
    Code::TxnTooBig.unless(draft.commands() < settings.sds_txn_requests_max.0)?;
    apply(draft, settings, write, false)
}

/// As a line of a file, or an edit in the console.
impl Command for Write {
    fn execute(
        &self,
        draft: &mut Draft,
        settings: &Settings,
    ) -> std::result::Result<Option<String>, Failure> {
        match (apply(draft, settings, self, true), self) {
            (Err(Refusal { code: Code::NoUpdates, .. }), Self::Delete(keys)) => {
                Err(keys[0].kind().not_found())
            }
            (Err(Refusal { code: Code::NoUpdates, .. }), Self::DeleteGroup(_)) => {
                Err(Kind::Subscriber.not_found())
            }
            (Ok(_) | Err(Refusal { code: Code::NoUpdates, .. }), _) => Ok(None),
            (Err(refusal), _) => Err(refusal),
        }
        .map_err(Into::into)
    }
}

impl Mode {
    fn check(self, key: &Key, exists: bool) -> Result<()> {
        match (self, exists) {
            (Self::Insert, true) => {
                Err(Code::Conflict.because(format!("{} {key} exists", key.kind().label())))
            }
            (Self::Change, false) => Err(key.kind().not_found()),
            _ => Ok(()),
        }
    }
}

fn put(draft: &mut Draft, key: &Key, edit: &Edit, mode: Mode) -> Result<Done> {
    let old = records::find(draft, key)?;
    mode.check(key, old.is_some())?;
    let new = match edit {
        Edit::Destination { of_type, fqdn, realm } => {
            let old = match (old, *of_type) {
                (Some(Value::Destination(old)), Some(of_type)) if of_type != old.of_type => {
                    return Err(Code::TypeChanged.because(format!("its type is {}", old.of_type)));
                }
                (Some(Value::Destination(old)), _) => old,
                (_, Some(of_type)) => Destination { of_type, ..Destination::default() },
                (_, None) => {
                    return Err(Code::MissingParameter.because("a new destination needs a type"));
                }
            };
            let (fqdn, realm) =
                (fqdn.clone().unwrap_or(old.fqdn), realm.clone().unwrap_or(old.realm));
            Value::Destination(Destination { fqdn, realm, ..old })
        }
        Edit::Map(e164) => Value::Map(e164.clone()),
        Edit::Mark => Value::Mark,
    };
    rows::set(draft, key, Some(new))?;
    Ok(Done::of(1))
}
