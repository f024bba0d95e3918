//! The requests that edit one entity, a row of it, or a profile's fields.

use crate::front::settings::Settings;
use crate::models::udr::code::{Code, Result};
use crate::models::udr::command::Edit;
use crate::models::udr::command::xpath::{self, Path};
use crate::models::udr::records::content::{Content, value};
use crate::models::udr::records::holder::{Holder, Shape, Sort};
use crate::models::udr::records::schema::{Declared, ENTITY_DATA};
use crate::proto::v1::profile::{Entity, Field, Row};

fn check_sort(holder: &Holder, declared: &Declared) -> Result<()> {
    let (rule, is_of_entity) = (declared.rule, holder.sort == Sort::Epap(Shape::Entity));
    let suits = rule.is_of_pool == (holder.sort == Sort::Pool)
        && (rule.is_profile() || ENTITY_DATA.contains(&rule.name.as_str()) == is_of_entity);
    Code::EntityNameNotFound.unless(suits, format_args!("such a key has no {}", rule.name))
}

/// Entities are kept in the order of their names.
pub(super) fn add(holder: &mut Holder, declared: &Declared, entity: Entity) -> Result<()> {
    check_sort(holder, declared)?;
    let entities = &mut holder.profile.entities;
    match entities.binary_search_by(|it| it.name.cmp(&entity.name)) {
        Err(place) if !declared.rule.is_profile() => entities.insert(place, entity),
        _ => return Err(Code::EntityExists.because(entity.name)),
    }
    Ok(())
}

pub(super) fn edit(
    settings: &Settings,
    holder: &mut Holder,
    declared: Declared,
    path: &str,
    version: Option<&str>,
    edit: &Edit,
) -> Result<()> {
    check_sort(holder, &declared)?;
    if declared.rule.is_profile() {
        return edit_profile(
            holder,
            &Declared::named(settings, holder.sort.declared_as())?,
            path,
            edit,
        );
    }
    if holder.is_remote(settings) {
        // Its host has them. A file that is meant for both may give them, and they are passed over.
        return Code::NotAllowed.unless(
            matches!(edit, Edit::Create { .. } | Edit::Set { .. }),
            "another instance hosts this pool",
        );
    }
    let name = &declared.rule.name;
    Code::EntityDefinitionNotFound.unless(
        !(declared.rule.is_opaque && matches!(edit, Edit::Fields { .. })),
        format_args!("{name} is opaque"),
    )?;
    let (path, entities) = (Path::parse(path, &declared)?, &mut holder.profile.entities);
    let old = entities.iter().position(|it| it.name == *name).map(|place| entities.remove(place));
    let missing = || Code::EntityNotFound.because(name);
    let new = match (edit, path, old) {
        // EPAP's entity always has data, if only its type.
        (Edit::Create { .. }, Path::Whole, Some(_)) if holder.sort != Sort::Epap(Shape::Entity) => {
            return Err(Code::EntityExists.because(name));
        }
        (Edit::Set { makes_entity: false, makes_row: false, .. }, Path::Whole, None) => {
            return Err(missing());
        }
        (Edit::Create { content, .. } | Edit::Set { content, .. }, Path::Whole, _) => {
            declared.read_entity(content)?
        }
        (Edit::Delete, Path::Whole | Path::Root, _) => return Ok(()),
        (
            Edit::Create { content, makes_entity: true }
            | Edit::Set { content, makes_entity: true, .. },
            _,
            None,
        ) => Entity {
            rows: vec![declared.read_row(&content.root)?],
            ..declared.new_entity(version)?
        },
        (Edit::Reset, ..) if declared.fields.iter().all(|it| it.reset.is_none()) => {
            return Err(Code::NoReset.because(name));
        }
        (_, _, None) => return Err(missing()),
        (_, path, Some(mut entity)) => {
            edit_inside(&declared, &mut entity, path, edit).map(|()| entity)?
        }
    };
    add(holder, &declared, new)
}

fn edit_profile(holder: &mut Holder, declared: &Declared, path: &str, edit: &Edit) -> Result<()> {
    Path::parse(path, declared)?;
    let old = &holder.profile.fields;
    let new = match edit {
        Edit::Set { content, .. } => declared.complete(declared.read_profile(content)?)?,
        Edit::Fields { fields, clears } => change(declared, old, fields, *clears)?,
        Edit::Reset => reset(declared, old)?,
        Edit::Create { .. } => return Err(Code::EntityExists.because("its profile")),
        Edit::Delete => {
            return Err(Code::NotAllowed.because("a profile goes only with its subscriber or pool"));
        }
    };
    declared.keep_fixed(old, &new)?;
    holder.profile.fields = new;
    Ok(())
}

fn edit_inside(declared: &Declared, entity: &mut Entity, path: Path, edit: &Edit) -> Result<()> {
    let (has_rows, rows) = (declared.rule.row.is_some(), &mut entity.rows);
    let place = |wanted: &[_], code: Code| {
        xpath::find(rows, wanted)?.ok_or_else(|| code.because(in_words(wanted)))
    };
    match (edit, path) {
        (Edit::Create { content, .. }, _) => rows.push(declared.read_row(&content.root)?),
        (Edit::Set { content, makes_row, .. }, path) => {
            set_row(declared, rows, path, content, *makes_row)?
        }
        (Edit::Delete, Path::Rows(wanted)) => {
            let place = place(&wanted, Code::RowNotFound)?;
            rows.remove(place);
        }
        (Edit::Reset, Path::Rows(wanted)) => {
            let place = place(&wanted, Code::RowNotDefined)?;
            rows[place].fields = reset(declared, &rows[place].fields)?;
        }
        (Edit::Fields { fields, clears }, Path::Rows(wanted)) => {
            let place = place(&wanted, Code::RowNotFound)?;
            rows[place].fields = change(declared, &rows[place].fields, fields, *clears)?;
        }
        (Edit::Fields { fields, clears }, _) if !has_rows => {
            entity.fields = change(declared, &entity.fields, fields, *clears)?
        }
        (Edit::Reset, _) if !has_rows => entity.fields = reset(declared, &entity.fields)?,
        (Edit::Reset, _) => {
            for row in rows {
                row.fields = reset(declared, &row.fields)?;
            }
        }
        _ => return Err(Code::RowNotDefined.because("the xpath must pick a row")),
    }
    Ok(())
}

fn in_words(wanted: &[(String, String)]) -> String {
    Vec::from_iter(wanted.iter().map(|(name, value)| format!("{name} {value}"))).join(", ")
}

/// Unless the path picks it, the row is the one of the same name, and among several the one of the same instance.
fn set_row(
    declared: &Declared,
    rows: &mut Vec<Row>,
    path: Path,
    content: &Content,
    makes_row: bool,
) -> Result<()> {
    let new = declared.read_row(&content.root)?;
    let test = |name: &str| Some((name.to_owned(), value(&new.fields, name)?.to_owned()));
    let mut wanted =
        if let Path::Rows(wanted) = path { wanted } else { Vec::from_iter(test("name")) };
    if xpath::find(rows, &wanted).is_err() {
        wanted.extend(
            declared.fields.iter().filter(|it| it.is_instance).filter_map(|it| test(&it.name)),
        );
    }
    match xpath::find(rows, &wanted)? {
        Some(place) => {
            declared.keep_fixed(&rows[place].fields, &new.fields).map(|()| rows[place] = new)
        }
        None => Code::RowNotFound.unless(makes_row, in_words(&wanted)).map(|()| rows.push(new)),
    }
}

fn change(
    declared: &Declared,
    old: &[Field],
    changes: &[(Field, bool)],
    clears: bool,
) -> Result<Vec<Field>> {
    let (mut fields, mut cleared) = (old.to_vec(), Vec::new());
    for (Field { name, value }, goes) in changes {
        // One whose declaration has been removed can still be deleted.
        let stored = old
            .iter()
            .find(|it| *goes && it.name.eq_ignore_ascii_case(name))
            .map(|it| Ok(&it.name));
        let name = stored.unwrap_or_else(|| declared.field(name).map(|rule| &rule.name))?;
        let is_text = declared.field(name).ok().is_none_or(|it| it.is_text());
        let value = if is_text { value.as_str() } else { value.trim() };
        if *goes {
            let is_meant = |own: &str| value.trim().is_empty() || own == value;
            fields.retain(|it| it.name != *name || !is_meant(&it.value));
            continue;
        }
        if clears && !cleared.contains(&name) {
            fields.retain(|it| it.name != *name);
            cleared.push(name);
        }
        let (new, is_list) = (Field::new(name, value), declared.field(name)?.is_list);
        Code::NotMultiValued.unless(
            is_list || fields.iter().all(|it| it.name != *name),
            format_args!("{name} has a value; see clearAll"),
        )?;
        Code::FieldExists.unless(!fields.contains(&new), format_args!("{name} has {value}"))?;
        fields.push(new);
    }
    let new = declared.complete(fields)?;
    declared.keep_fixed(old, &new).map(|()| new)
}

fn reset(declared: &Declared, old: &[Field]) -> Result<Vec<Field>> {
    Code::NoReset
        .unless(declared.fields.iter().any(|it| it.reset.is_some()), &declared.rule.name)?;
    let reset = |field: &Field| {
        Ok(Field::new(
            &field.name,
            declared.field(&field.name)?.reset.as_ref().unwrap_or(&field.value),
        ))
    };
    let mut fields = old.iter().map(reset).collect::<Result<Vec<_>>>()?;
    fields.dedup();
    declared.complete(fields)
}
