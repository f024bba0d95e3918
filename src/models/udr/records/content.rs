//! Profiles and entities as XML, and checking them against their declarations.

use super::schema::Declared;
use crate::models::udr::code::{Code, Result};
use crate::proto::v1::profile::{Entity, Field, Row};
use crate::text::xml::{self, Element, escape};

pub(super) const VERSION: &str = "version";

/// The XML in a request's `<content>`.
pub(crate) struct Content {
    pub root: Element,
    /// Without its declaration.
    text: String,
}

impl Content {
    pub fn parse(text: &str) -> Result<Self> {
        let text = text.trim_ascii();
        let root = Element::parse_strictly(text)
            .map_err(|malformed| Code::InvalidInput.because(malformed.why))?;
        Ok(Self { text: text[root.span.clone()].replace(['\n', '\r'], " "), root })
    }

    /// Those of a profile's fields.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.root.children.iter().filter_map(|it| it.attribute("name"))
    }
}

impl Field {
    pub(crate) fn new(name: &str, value: &str) -> Self {
        Self { name: name.into(), value: value.into() }
    }
}

pub(crate) fn value<'a>(fields: &'a [Field], name: &str) -> Option<&'a str> {
    fields.iter().find(|field| field.name == name).map(|field| field.value.as_str())
}

fn expect(element: &Element, name: &str) -> Result<()> {
    Code::ElementNotDefined
        .unless(element.is(name), format_args!("<{}> is not <{name}>", element.name))?;
    Code::InvalidInput.unless(
        element.text.trim().is_empty(),
        format_args!("<{name}> has text between its elements"),
    )
}

fn text_of(element: &Element) -> Result<&str> {
    match element.children.first() {
        Some(inner) => Err(Code::ElementNotDefined.because(&inner.name)),
        None => Ok(&element.text),
    }
}

/// Those of `<field name="…">` elements, as they are written.
pub(crate) fn listed_fields(list: &Element) -> Result<Vec<Field>> {
    let field = |element: &Element| {
        let name = element.attribute("name").filter(|_| element.is("field"));
        Ok(Field::new(
            name.ok_or_else(|| Code::ElementNotDefined.because(&element.name))?,
            text_of(element)?,
        ))
    };
    list.children.iter().map(field).collect()
}

impl Declared<'_> {
    /// Checks fields, gives them their declared names and order, and adds the defaults.
    pub fn complete(&self, fields: Vec<Field>) -> Result<Vec<Field>> {
        let mut placed = Vec::new();
        for mut field in fields {
            let place = self.required_place(&field.name)?;
            if !self.fields[place].is_text() && field.value.trim() != field.value {
                field.value = field.value.trim().into();
            }
            self.fields[place].check(&field.value)?;
            field.name.clone_from(&self.fields[place].name);
            placed.push((place, field));
        }
        for (place, rule) in self.fields.iter().enumerate() {
            match (placed.iter().filter(|(own, _)| *own == place).count(), &rule.default) {
                (0, _) if place >= self.own => {}
                (0, Some(default)) => placed.push((place, Field::new(&rule.name, default))),
                (0, None) => Code::Occurrence
                    .unless(!rule.is_mandatory, format_args!("{} is mandatory", rule.name))?,
                (count, _) => Code::Occurrence.unless(
                    count == 1 || rule.is_list,
                    format_args!("{} is given twice", rule.name),
                )?,
            }
        }
        placed.sort_by_key(|(place, _)| *place);
        Ok(placed.into_iter().map(|(_, field)| field).collect())
    }

    /// Fails if a field that cannot be updated has changed.
    pub fn keep_fixed(&self, old: &[Field], new: &[Field]) -> Result<()> {
        for name in self.fields.iter().filter(|rule| rule.is_fixed).map(|rule| &rule.name) {
            let [old, new] =
                [old, new].map(|all| Vec::from_iter(all.iter().filter(|it| it.name == *name)));
            Code::NotUpdatable.unless(old.is_empty() || old == new, name)?;
        }
        Ok(())
    }

    /// As they are written.
    pub fn read_profile(&self, content: &Content) -> Result<Vec<Field>> {
        expect(&content.root, &self.rule.root)?;
        listed_fields(&content.root)
    }

    /// With nothing in it but its version.
    pub fn new_entity(&self, version: Option<&str>) -> Result<Entity> {
        let is_known = version.is_none_or(|it| self.rule.versions.iter().any(|own| own == it));
        Code::VersionNotFound.unless(
            is_known,
            format_args!("{} has no version {}", self.rule.name, version.unwrap_or_default()),
        )?;
        let version = version.or(self.rule.versions.first().map(String::as_str));
        let fields = Vec::from_iter(version.map(|version| Field::new(VERSION, version)));
        Ok(Entity { name: self.rule.name.clone(), fields, ..Entity::default() })
    }

    pub fn read_entity(&self, Content { root, text }: &Content) -> Result<Entity> {
        if self.rule.is_opaque {
            Code::ElementNotDefined.unless(root.is(&self.rule.root), &root.name)?;
            Code::FieldValueNotValid.unless(
                !text.contains(char::REPLACEMENT_CHARACTER),
                "the content is not in UTF-8",
            )?;
            // An export has it inside a record.
            Content::parse(&format!("<record>{text}</record>"))?;
            return Ok(Entity {
                name: self.rule.name.clone(),
                opaque: text.clone(),
                ..Entity::default()
            });
        }
        if self.rule.row.is_none() {
            return Ok(Entity {
                name: self.rule.name.clone(),
                fields: self.read_fields(root, &self.rule.root)?,
                ..Entity::default()
            });
        }
        expect(root, &self.rule.root)?;
        let (versions, rows): (Vec<_>, Vec<_>) =
            root.children.iter().partition(|child| child.is(VERSION));
        Code::MultipleVersions.unless(versions.len() <= 1, "")?;
        let entity = self.new_entity(versions.first().map(|version| version.text.trim()))?;
        Ok(Entity {
            rows: rows.into_iter().map(|row| self.read_row(row)).collect::<Result<_>>()?,
            ..entity
        })
    }

    pub fn read_row(&self, row: &Element) -> Result<Row> {
        let name = self.rule.row.as_ref().ok_or_else(|| {
            Code::RowNotDefined.because(format_args!("{} has no rows", self.rule.name))
        })?;
        self.read_fields(row, name).map(|fields| Row { fields })
    }

    fn read_fields(&self, element: &Element, name: &str) -> Result<Vec<Field>> {
        expect(element, name)?;
        let mut fields =
            Vec::from_iter(element.attributes.iter().map(|(name, value)| Field::new(name, value)));
        for child in &element.children {
            Code::ElementNotDefined.unless(self.place(&child.name).is_some(), &child.name)?;
            fields.push(Field::new(&child.name, text_of(child)?));
        }
        self.complete(fields)
    }
}

pub(crate) fn write_profile(text: &mut String, root: &str, fields: &[Field]) {
    text.extend(["<", root, ">"]);
    for Field { name, value } in fields {
        text.extend(["<field name=\"", name, "\">", &escape(value), "</field>"]);
    }
    text.extend(["</", root, ">"]);
}

/// One whose declaration has been removed is written under its own name, so that nothing is lost.
pub(crate) fn write_entity(text: &mut String, entity: &Entity, declared: Option<&Declared>) {
    if !entity.opaque.is_empty() {
        return text.push_str(&entity.opaque);
    }
    let is_attribute = |field: &&Field| {
        declared.is_some_and(|it| it.field(&field.name).is_ok_and(|it| it.is_attribute))
    };
    let open = |text: &mut String, tag: &str, fields: &[Field]| {
        text.extend(["<", tag]);
        for Field { name, value } in fields.iter().filter(is_attribute) {
            text.extend([" ", name, "=\"", &escape(value), "\""]);
        }
        text.push('>');
        fields
            .iter()
            .filter(|it| !is_attribute(it))
            .for_each(|it| xml::put(text, &it.name, &it.value));
    };
    let root = declared.map_or(&entity.name, |it| &it.rule.root);
    let row_tag = declared.and_then(|it| it.rule.row.as_deref()).unwrap_or("row");
    open(text, root, &entity.fields);
    for row in &entity.rows {
        open(text, row_tag, &row.fields);
        text.extend(["</", row_tag, ">"]);
    }
    text.extend(["</", root, ">"]);
}
