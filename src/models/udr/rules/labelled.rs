//! An edit through the catalog, which sets whole fields and entities.

use super::{entities, pools, storing};
use crate::engine::txn::Draft;
use crate::front::catalog::Action;
use crate::front::settings::Settings;
use crate::models::udr::code::{Code, Result};
use crate::models::udr::command::{Edit, Labelled, Named};
use crate::models::udr::portability::{self, KEPT_ENTITY_FIELDS};
use crate::models::udr::records::document::checked;
use crate::models::udr::records::holder::{self, Holder, Shape, Sort};
use crate::models::udr::records::key::{Key, Type};
use crate::models::udr::records::schema::Declared;
use crate::proto::v1::Profile;
use crate::proto::v1::profile::Field;
use crate::values::Keyword;

/// The label of the pool that a subscriber is in.
pub(crate) const POOL_FIELD: &str = "pool";

pub(super) fn execute(draft: &mut Draft, settings: &Settings, edit: &Labelled) -> Result<()> {
    let (sort, old, keys) = match &edit.named {
        Named::Subscriber(keys) => {
            let first = holder::owner_of_any(draft, keys)?;
            let old = first.map(|first| holder::subscriber(draft, &first)).transpose()?;
            (Sort::Subscriber, old, Key::in_words(keys))
        }
        Named::Pool(key) => (Sort::Pool, holder::pool(draft, key)?, key.to_string()),
        Named::Kept(of_type, id) => {
            let old = portability::find_by_kept(draft, of_type, id)?;
            let new = changed(settings, old.clone(), edit)?;
            return storing::store(draft, settings, Some(&old), Some(&new));
        }
    };
    match (edit.action, &old) {
        (Some(Action::Add), Some(_)) => return Err(Code::KeyExists.because(keys)),
        (Some(Action::Change | Action::Delete), None) => {
            return Err(Code::KeyNotFound.because(keys));
        }
        (Some(Action::Delete), Some(old)) => {
            if let Named::Subscriber(keys) = &edit.named {
                holder::find(draft, keys)?;
            }
            return storing::delete(draft, settings, old);
        }
        _ => {}
    }
    let blank = Holder { sort, profile: Profile::default() };
    let new = changed(settings, old.clone().unwrap_or(blank), edit)?;
    storing::store(draft, settings, old.as_ref(), Some(&new))?;
    let pool =
        edit.fields.iter().find(|(label, _)| *label == POOL_FIELD && sort == Sort::Subscriber);
    let (had, Some((_, wanted))) = (&new.profile.pool_id, pool) else { return Ok(()) };
    let (wanted, member) = (wanted.concat(), &Key::all_of(&new.profile)[0]);
    for (id, join) in [(had, false), (&wanted, true)] {
        if *had != wanted && !id.is_empty() {
            pools::change(draft, settings, &Key::new(Type::Pool, id)?, member, join)?;
        }
    }
    Ok(())
}

/// With all but its pool as the edit has it.
fn changed(settings: &Settings, mut holder: Holder, edit: &Labelled) -> Result<Holder> {
    let profile = Declared::named(settings, holder.sort.declared_as())?;
    let (mut own, mut of_data) = (Vec::new(), Vec::new());
    for (label, values) in &edit.fields {
        let is_data =
            holder.sort == Sort::Epap(Shape::Entity) && KEPT_ENTITY_FIELDS.contains(label);
        if is_data || profile.place(label).is_some() {
            let changes = if is_data { &mut of_data } else { &mut own };
            // A change names a subscriber by some of its keys, and adds the others.
            let adds = edit.action == Some(Action::Change) && Type::from_word(label).is_some();
            changes.extend((!adds).then(|| (Field::new(label, ""), true)));
            for value in values {
                let field = checked(label, value)?;
                if !(adds && holder.profile.fields.contains(&field)) {
                    changes.push((field, false));
                }
            }
        } else if *label != POOL_FIELD {
            holder.profile.entities.retain(|entity| entity.name != *label);
            for text in values {
                Code::NotAllowed
                    .unless(!holder.is_remote(settings), "another instance hosts this pool")?;
                let declared = Declared::named(settings, label)?;
                entities::add(&mut holder, &declared, declared.read_document(text)?)?;
            }
        }
    }
    let data = holder.profile.entities.first().filter(|_| !of_data.is_empty());
    let data = data.map(|data| Declared::named(settings, &data.name)).transpose()?;
    for (declared, fields) in [(profile, own)].into_iter().chain(data.zip(Some(of_data))) {
        let edit = Edit::Fields { fields, clears: false };
        entities::edit(settings, &mut holder, declared, "", None, &edit)?;
    }
    Ok(holder)
}
