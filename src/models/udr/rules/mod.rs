//! What each request does to the data. A rule may fail at any point, as the draft undoes it.

mod entities;
mod labelled;
mod pools;
mod restore;
mod reversal;
mod storing;

use super::code::{Code, Result};
use super::command::target::Target;
use super::command::{Edit, Request};
use super::portability;
use super::records::content::Content;
use super::records::holder::{self, Holder, Shape, Sort};
use super::records::key::{Key, Type};
use super::records::schema::{self, Declared};
use crate::engine::txn::Draft;
use crate::front::settings::Settings;
use crate::front::{Command, Failure};
use crate::proto::v1::Profile;
use crate::proto::v1::profile::Field;
use crate::values::Keyword;
pub(super) use labelled::POOL_FIELD;
pub(super) use reversal::reversals;

impl Command for Request {
    fn execute(
        &self,
        draft: &mut Draft,
        settings: &Settings,
    ) -> std::result::Result<Option<String>, Failure> {
        execute(draft, settings, self)?;
        Ok(None)
    }
}

/// The complete fields of a profile that has these `keys` besides its content's.
fn profile(settings: &Settings, sort: Sort, content: &Content, keys: &[Key]) -> Result<Vec<Field>> {
    let declared = Declared::named(settings, sort.declared_as())?;
    let mut fields = declared.read_profile(content)?;
    for key in keys {
        if !fields.iter().filter_map(Key::of_field).any(|own| own.is(key)) {
            fields.push(Field::new(key.of_type.word(), &key.value));
        }
    }
    declared.complete(fields)
}

/// But for those in `<key>`, which stay in any case, `<subscriber>` and the profile have the same keys.
fn check_listed(sort: Sort, fields: &[Field], listed: &[Key], staying: &[Key]) -> Result<()> {
    let mut own = Vec::from_iter(fields.iter().filter_map(Key::of_field));
    own.retain(|key| !key.of_type.is_of_entity() || sort == Sort::Epap(Shape::Entity));
    for (these, those, part) in [(listed, &own[..], "the profile"), (&own, listed, "<subscriber>")]
    {
        if let Some(key) =
            these.iter().find(|key| !those.iter().chain(staying).any(|it| it.is(key)))
        {
            return Err(Code::InvalidInput.because(format_args!("{part} lacks the key {key}")));
        }
    }
    Ok(())
}

pub(super) fn execute(draft: &mut Draft, settings: &Settings, request: &Request) -> Result<()> {
    let (old, new) = match request {
        Request::Transaction(requests) => {
            return (1..).zip(requests).try_for_each(|(place, request)| {
                execute(draft, settings, request).map_err(|it| {
                    it.code.because(
                        format!("request {place}: {}", it.detail).trim_end_matches([' ', ':']),
                    )
                })
            });
        }
        Request::Labelled(edit) => return labelled::execute(draft, settings, edit),
        Request::Members { pool, members, join } => {
            return members
                .iter()
                .try_for_each(|member| pools::change(draft, settings, pool, member, *join));
        }
        Request::RestoreSubscriber(whole) => {
            return restore::subscriber(draft, settings, whole, whole.pool.as_ref(), false);
        }
        Request::RestorePool { pool, members, ignores_existing } => {
            return restore::pool(draft, settings, pool, members, *ignores_existing);
        }
        Request::Create { target, content } => {
            let sort = target.sort(settings)?;
            let fields = profile(settings, sort, content, &target.keys)?;
            (None, Some(Holder { sort, profile: Profile { fields, ..Profile::default() } }))
        }
        Request::Replace { target, listed, content, clears } => {
            let old = target.find(draft, settings)?;
            let fields = profile(settings, old.sort, content, &target.keys)?;
            listed.iter().try_for_each(|it| check_listed(old.sort, &fields, it, &target.keys))?;
            Declared::named(settings, old.sort.declared_as())?
                .keep_fixed(&old.profile.fields, &fields)?;
            let mut profile = Profile { fields, auto_enrolled: false, ..old.profile.clone() };
            if matches!(old.sort, Sort::Epap(_)) && !clears {
                portability::carry_over(&old.profile, &mut profile);
            }
            (Some(old.clone()), Some(Holder { profile, ..old }))
        }
        Request::Delete(target) => {
            let old = target.find(draft, settings)?;
            return storing::delete(draft, settings, &old);
        }
        Request::Edit { target, entity, path, version, edit } => {
            let declared =
                Declared::in_request(settings, entity, target.keys[0].of_type == Type::Pool)?;
            adopt_account(draft, settings, target)?;
            if let (true, Edit::Fields { fields, .. }) = (target.signs.is_link, edit) {
                for (field, _) in fields.iter().filter(|(it, _)| it.name == portability::NSA) {
                    portability::link(draft, settings, &target.keys, field.value.trim())?;
                }
            }
            let old = target.find(draft, settings)?;
            let mut new = old.clone();
            entities::edit(settings, &mut new, declared, path, version.as_deref(), edit)?;
            if let (Sort::Epap(_), Edit::Set { clears: false, .. } | Edit::Create { .. }) =
                (old.sort, edit)
            {
                portability::carry_over(&old.profile, &mut new.profile);
            }
            (Some(old), Some(new))
        }
    };
    storing::store(draft, settings, old.as_ref(), new.as_ref())
}

/// A file may make an SPRNID or a GRNID as a subscriber that has nothing but that id as its account.
fn adopt_account(draft: &mut Draft, settings: &Settings, target: &Target) -> Result<()> {
    let key = &target.keys[0];
    if !key.of_type.is_of_entity() {
        return Ok(());
    }
    let account = Key { of_type: Type::Account, value: key.value.clone() };
    let Some(first) =
        holder::owner(draft, &account)?.filter(|_| target.find(draft, settings).is_err())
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
        storing::store(draft, settings, Some(&old), None)?;
        storing::store(draft, settings, None, Some(&new))?;
    }
    Ok(())
}
