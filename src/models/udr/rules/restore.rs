//! Making a subscriber or a pool with all its entities.

use super::{entities, pools, profile, storing};
use crate::engine::txn::Draft;
use crate::front::settings::Settings;
use crate::models::udr::code::{Code, Result};
use crate::models::udr::command::Whole;
use crate::models::udr::command::target::Signs;
use crate::models::udr::records::holder::{self, Holder, Shape, Sort};
use crate::models::udr::records::key::{Key, Type};
use crate::models::udr::records::schema::{Declared, GRN, SPRN, SUBSCRIBER};
use crate::proto::v1::Profile;
use crate::values::Keyword;

fn restored(settings: &Settings, sort: Sort, whole: &Whole) -> Result<Holder> {
    let fields = profile(settings, sort, &whole.profile, &[])?;
    let mut holder = Holder {
        sort,
        profile: Profile { fields, auto_enrolled: whole.auto_enrolled, ..Profile::default() },
    };
    for (name, content) in &whole.entities {
        let declared = Declared::in_request(settings, name, sort == Sort::Pool)
            .map_err(|it| Code::EntityDefinitionNotFound.because(it.detail))?;
        entities::add(&mut holder, &declared, declared.read_entity(content)?)?;
    }
    Ok(holder)
}

/// It is what its fields show it to be. With the data of an entity, its account is that one's id.
fn restored_subscriber(settings: &Settings, whole: &Whole) -> Result<Holder> {
    let keys = Key::naming(&Declared::named(settings, SUBSCRIBER)?.read_profile(&whole.profile)?);
    let has = |data: &str| whole.entities.iter().any(|(name, _)| name.eq_ignore_ascii_case(data));
    let id_type = [(SPRN, Type::Sprn), (GRN, Type::Grn)].into_iter().find(|(data, _)| has(data));
    if let ([Key { of_type: Type::Account, .. }], Some((_, id_type))) = (&keys[..], id_type) {
        let mut new = restored(settings, Sort::Epap(Shape::Entity), whole)?;
        for field in new.profile.fields.iter_mut().filter(|it| it.name == Type::Account.word()) {
            field.name = id_type.word().into();
        }
        return Ok(new);
    }
    let shape = Signs::of_fields(whole.profile.names()).shape(settings, &keys);
    restored(settings, shape.map_or(Sort::Subscriber, Sort::Epap), whole)
}

pub(super) fn subscriber(
    draft: &mut Draft,
    settings: &Settings,
    whole: &Whole,
    pool: Option<&Key>,
    may_be_member: bool,
) -> Result<()> {
    let new = restored_subscriber(settings, whole)?;
    let Some(pool) = pool else { return storing::store(draft, settings, None, Some(&new)) };
    Code::NotAllowed
        .unless(new.sort == Sort::Subscriber, "a profile of MNP or EIR cannot be in a pool")?;
    let keys = Key::all_of(&new.profile);
    if may_be_member
        && holder::find(draft, &keys).is_ok_and(|old| pool.value == old.profile.pool_id)
    {
        return Ok(());
    }
    storing::store(draft, settings, None, Some(&new))?;
    Code::KeyNotFound.unless(holder::pool(draft, pool)?.is_some(), pool)?;
    pools::change(draft, settings, pool, &keys[0], true)
}

pub(super) fn pool(
    draft: &mut Draft,
    settings: &Settings,
    pool: &Whole,
    members: &[Whole],
    ignores_existing: bool,
) -> Result<()> {
    let new = restored(settings, Sort::Pool, pool)?;
    let key = Key::new(Type::Pool, new.pool_id())?;
    if !ignores_existing || holder::pool(draft, &key)?.is_none() {
        storing::store(draft, settings, None, Some(&new))?;
    }
    members.iter().try_for_each(|member| {
        let is_its = member.pool.as_ref().is_none_or(|own| *own == key);
        Code::InvalidInput.unless(is_its, "a member names another pool")?;
        subscriber(draft, settings, member, Some(&key), ignores_existing)
    })
}
