//! What each request does to the data. A rule may fail at any point, as the draft undoes it.

mod entities;
mod pools;

use super::code::{Code, Refusal, Result};
use super::content::Content;
use super::holder::{self, Holder, Sort};
use super::key::{Key, Type};
use super::portability::{self, Shape};
use super::request::{Request, Target, Whole};
use super::schema::{self, Declared};
use crate::bulk::{self, Failure};
use crate::keywords::Keyword;
use crate::proto::v1::Profile;
use crate::proto::v1::profile::Field;
use crate::settings::Settings;
use crate::store::Read;
use crate::txn::Draft;

impl bulk::Command for Request {
    fn execute(
        &self,
        draft: &mut Draft,
        settings: &Settings,
    ) -> std::result::Result<Option<String>, Failure> {
        execute(draft, settings, self)?;
        Ok(None)
    }
}

/// An IMEI that no subscriber has may be a handset's, since a request for one need not say so.
pub(super) fn find(tables: &dyn Read, Target { keys, shape }: &Target) -> Result<Holder> {
    if let Some(shape) = shape {
        return portability::find(tables, *shape, keys);
    }
    let imeis = Vec::from_iter(keys.iter().filter(|key| key.of_type == Type::Imei));
    match holder::find(tables, keys) {
        Err(Refusal { code: Code::KeyNotFound, .. })
            if !imeis.is_empty()
                && keys.iter().all(|key| matches!(key.of_type, Type::Imei | Type::Imsi))
                && holder::owner(tables, imeis[0])?.is_none() =>
        {
            portability::find(
                tables,
                if imeis.len() == 2 { Shape::Handsets } else { Shape::Handset },
                keys,
            )
        }
        found => found,
    }
}

/// The complete fields of a profile that has these `keys` besides its content's.
fn profile(settings: &Settings, sort: Sort, content: &Content, keys: &[Key]) -> Result<Vec<Field>> {
    let declared = Declared::named(settings, sort.declared_as())?;
    let mut fields = declared.read_profile(content)?;
    for Key { of_type, value } in keys {
        if !fields.iter().any(|it| {
            it.name.eq_ignore_ascii_case(of_type.word())
                && it.value.eq_ignore_ascii_case(value)
                && (of_type.is_number() || it.value == *value)
        }) {
            fields.push(Field::new(of_type.word(), value));
        }
    }
    declared.complete(fields)
}

fn execute(draft: &mut Draft, settings: &Settings, request: &Request) -> Result<()> {
    let (old, new) = match request {
        Request::Transaction(requests) => {
            return (1..).zip(requests).try_for_each(|(place, request)| {
                execute(draft, settings, request).map_err(|it| {
                    it.code.because(
                        format!("request {place}: {}", it.description).trim_end_matches([' ', ':']),
                    )
                })
            });
        }
        Request::Members { pool, members, join } => {
            return members
                .iter()
                .try_for_each(|member| pools::change(draft, settings, pool, member, *join));
        }
        Request::RestoreSubscriber(whole) => {
            return restore_subscriber(draft, settings, whole, whole.pool.as_ref(), false);
        }
        Request::RestorePool { pool, members, ignores_existing } => {
            let new = restored(settings, Sort::Pool, pool)?;
            let key = Key::new(Type::Pool, new.pool_id())?;
            if !*ignores_existing || holder::pool(draft, &key)?.is_none() {
                holder::store(draft, settings, None, Some(&new))?;
            }
            return members.iter().try_for_each(|member| {
                Code::InvalidInput.unless(
                    member.pool.as_ref().is_none_or(|own| *own == key),
                    "a member names another pool",
                )?;
                restore_subscriber(draft, settings, member, Some(&key), *ignores_existing)
            });
        }
        Request::Create { target: Target { keys, shape }, content } => {
            let sort = shape.map_or(
                if keys[0].of_type == Type::Pool { Sort::Pool } else { Sort::Subscriber },
                Sort::Epap,
            );
            let fields = profile(settings, sort, content, keys)?;
            (None, Some(Holder { sort, profile: Profile { fields, ..Profile::default() } }))
        }
        Request::Replace { target, keys, content } => {
            let old = find(draft, target)?;
            let fields = profile(settings, old.sort, content, keys)?;
            Declared::named(settings, old.sort.declared_as())?
                .keep_fixed(&old.profile.fields, &fields)?;
            let profile = Profile { fields, auto_enrolled: false, ..old.profile.clone() };
            (Some(old.clone()), Some(Holder { profile, ..old }))
        }
        Request::Delete(target) => {
            let old = find(draft, target)?;
            Code::IsPoolMember.unless(
                old.profile.pool_id.is_empty(),
                format_args!("it is in pool {}", old.profile.pool_id),
            )?;
            (Some(old), None)
        }
        Request::Edit { target, entity, path, version, edit } => {
            let declared =
                Declared::in_request(settings, entity, target.keys[0].of_type == Type::Pool)?;
            adopt_account(draft, settings, target)?;
            let old = find(draft, target)?;
            let mut new = old.clone();
            entities::edit(settings, &mut new, declared, path, version.as_deref(), edit)?;
            (Some(old), Some(new))
        }
    };
    holder::store(draft, settings, old.as_ref(), new.as_ref())
}

/// A file may make an SPRNID or a GRNID as a subscriber that has nothing but that id as its account.
fn adopt_account(draft: &mut Draft, settings: &Settings, target: &Target) -> Result<()> {
    let [key @ Key { of_type: Type::Sprn | Type::Grn, .. }] = &target.keys[..] else {
        return Ok(());
    };
    let account = Key { of_type: Type::Account, value: key.value.clone() };
    let Some(first) = holder::owner(draft, &account)?.filter(|_| find(draft, target).is_err())
    else {
        return Ok(());
    };
    let (old, bare) = (holder::subscriber(draft, &first)?, |of_type: Type| {
        vec![Field::new(of_type.word(), &key.value)]
    });
    if old.profile
        == (Profile {
            fields: Declared::named(settings, schema::SUBSCRIBER)?.complete(bare(Type::Account))?,
            ..Profile::default()
        })
    {
        let new = Holder {
            sort: Sort::Epap(Shape::Entity),
            profile: Profile { fields: bare(key.of_type), ..Profile::default() },
        };
        holder::store(draft, settings, Some(&old), None)?;
        holder::store(draft, settings, None, Some(&new))?;
    }
    Ok(())
}

fn restored(settings: &Settings, sort: Sort, whole: &Whole) -> Result<Holder> {
    let fields = profile(settings, sort, &whole.profile, &[])?;
    let mut holder = Holder {
        sort,
        profile: Profile { fields, auto_enrolled: whole.auto_enrolled, ..Profile::default() },
    };
    for (name, content) in &whole.entities {
        let declared = Declared::in_request(settings, name, sort == Sort::Pool)
            .map_err(|it| Code::EntityDefinitionNotFound.because(it.description))?;
        entities::add(&mut holder, &declared, declared.read_entity(content)?)?;
    }
    Ok(holder)
}

fn restore_subscriber(
    draft: &mut Draft,
    settings: &Settings,
    whole: &Whole,
    pool: Option<&Key>,
    may_be_member: bool,
) -> Result<()> {
    let new = restored(settings, Sort::Subscriber, whole)?;
    let keys = Key::all_of(&new.profile);
    if may_be_member
        && holder::find(draft, &keys)
            .is_ok_and(|old| pool.is_some_and(|pool| pool.value == old.profile.pool_id))
    {
        return Ok(());
    }
    holder::store(draft, settings, None, Some(&new))?;
    let Some(pool) = pool else { return Ok(()) };
    Code::KeyNotFound.unless(holder::pool(draft, pool)?.is_some(), pool)?;
    pools::change(draft, settings, pool, &keys[0], true)
}
