//! From labelled fields to the holder that they name, and to a request.

use crate::engine::store::{self, Read};
use crate::front::Parsed;
use crate::front::catalog::{Action, Field, Given, Kind, bare_number, items_of};
use crate::models::udr::code::{Code, Result};
use crate::models::udr::command::{Labelled, Named, Request};
use crate::models::udr::portability;
use crate::models::udr::records::holder::{self, POOLS, SUBSCRIBERS};
use crate::models::udr::records::key::{Key, Type};
use crate::values::Keyword;

fn values(field: Field, text: &str) -> Vec<String> {
    let is_number = Type::from_word(field.label).is_some_and(Type::is_number) && field.is_name;
    match text {
        "" => Vec::new(),
        _ if is_number => items_of(text).iter().map(|it| bare_number(it)).collect(),
        _ if field.is_list => items_of(text),
        _ => vec![text.into()],
    }
}

fn named(kind: &Kind, given: &Given) -> Result<Named> {
    let naming = given.iter().filter(|(field, _)| field.is_key || field.is_name);
    let keys = naming.clone().filter_map(|(field, text)| {
        let of_type = Type::from_word(field.label)?;
        Some(values(*field, text).into_iter().map(move |value| Key::new(of_type, &value)))
    });
    Ok(match (kind.table, &Vec::from_iter(naming)[..]) {
        (SUBSCRIBERS, _) => Named::Subscriber(keys.flatten().collect::<Result<_>>()?),
        (POOLS, [(_, id)]) => Named::Pool(Key::new(Type::Pool, id)?),
        (_, [(_, of_type), (_, id)]) => Named::Kept(of_type.to_ascii_uppercase(), id.to_string()),
        _ => return Err(Code::OneKeyRequired.because(kind.name)),
    })
}

/// `None` if the fields can name none.
pub(super) fn row_named(
    tables: &dyn Read,
    kind: &Kind,
    given: &Given,
) -> store::Result<Option<Vec<u8>>> {
    Ok(match named(kind, given) {
        Ok(Named::Subscriber(keys)) => {
            holder::owner_of_any(tables, &keys)?.map(|first| first.in_table(SUBSCRIBERS))
        }
        Ok(Named::Pool(key)) => Some(key.in_table(POOLS)),
        Ok(Named::Kept(of_type, id)) => Some(portability::kept_key(&of_type, &id)),
        Err(_) => None,
    })
}

/// With no `action` it makes the record just as given, whether or not it exists.
pub(super) fn command(kind: &Kind, action: Option<Action>, given: &Given) -> Parsed {
    let named = named(kind, given)?;
    let clears_the_rest = action.is_none() || action == Some(Action::Delete);
    let value = |field: Field| {
        let text = given.iter().find(|(own, _)| own.label == field.label).map(|(_, text)| *text);
        Some((field.label, values(field, text.or(clears_the_rest.then_some(""))?)))
    };
    let is_own = |field: &Field| !field.is_key || matches!(named, Named::Pool(_));
    let fields = kind.all_fields().filter(is_own).filter_map(value).collect();
    Ok(Box::new(Request::Labelled(Labelled { named, action, fields })))
}
