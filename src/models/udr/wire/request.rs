//! From a line of an `.ixml` file to a request. What needs the declarations is checked when it runs.

use crate::models::udr::code::{Code, Result};
use crate::models::udr::command::target::{Signs, Target};
use crate::models::udr::command::{Edit, Request, Whole};
use crate::models::udr::records::content::{self, Content};
use crate::models::udr::records::key::{Key, Type};
use crate::models::udr::records::schema::{self, EIR, MNP};
use crate::proto::v1::profile::Field;
use crate::text::xml::Element;
use crate::values::Keyword;

const TRANSACTION_MAX: usize = 50;
const MEMBERS_MAX: usize = 25;
const FIELDS_MAX: usize = 250;
const KEYS_MAX: usize = 32;
/// The `inputType` of a request that gives an `NSA` to just the numbers in its key.
pub(crate) const LINK: &str = "mnpLink";

/// An element whose children are known to be among those that it may have. Letter case counts.
#[derive(Clone, Copy)]
struct Part<'a>(&'a Element);

impl<'a> Part<'a> {
    fn new(element: &'a Element, children: &[&str]) -> Result<Self> {
        match element.children.iter().find(|child| !children.contains(&child.name.as_str())) {
            Some(child) => Err(Code::InvalidXml
                .because(format_args!("<{}> has no <{}>", element.name, child.name))),
            None => Ok(Self(element)),
        }
    }

    fn all(self, name: &'a str) -> impl Iterator<Item = &'a Element> {
        self.0.children.iter().filter(move |child| child.name == name)
    }

    fn optional(self, name: &'a str) -> Result<Option<&'a Element>> {
        let mut all = self.all(name);
        let first = all.next();
        Code::InvalidXml
            .unless(all.next().is_none(), format_args!("<{name}> is given twice"))
            .map(|()| first)
    }

    fn one(self, name: &'a str) -> Result<&'a Element> {
        self.optional(name)?.ok_or_else(|| {
            Code::InvalidXml.because(format_args!("<{}> needs <{name}>", self.0.name))
        })
    }

    fn text(self, name: &'a str) -> Result<&'a str> {
        Ok(self.optional(name)?.map_or("", |element| element.text.trim()))
    }
}

fn flag(name: &str, text: Option<&str>) -> Result<bool> {
    match text.map(|it| it.trim().to_ascii_lowercase()).as_deref() {
        None | Some("" | "false" | "0") => Ok(false),
        Some("true" | "1") => Ok(true),
        Some(text) => {
            Err(Code::InvalidXml.because(format_args!("{name} is not true or false: {text}")))
        }
    }
}

fn keys_in(list: &Element, new: fn(Type, &str) -> Result<Key>) -> Result<Vec<Key>> {
    let key = |element: &Element| {
        let unknown = || Code::InvalidXml.because(format_args!("<{}> is no key", element.name));
        new(Type::from_word(&element.name).ok_or_else(unknown)?, element.text.trim())
    };
    Code::Occurrence.unless(list.children.len() <= KEYS_MAX, "there are too many keys")?;
    list.children.iter().map(key).collect()
}

/// `<entity>`, taken apart.
#[derive(Default)]
struct Data<'a> {
    name: &'a str,
    path: &'a str,
    version: Option<&'a str>,
    signs: Signs,
    fields: Vec<(Field, bool)>,
    content: Option<Content>,
}

impl<'a> Data<'a> {
    fn of(entity: &'a Element) -> Result<Self> {
        let entity = Part::new(entity, &["data", "fields", "content"])?;
        let data = Part::new(
            entity.one("data")?,
            &["name", "interface", "xpath", "type", "inputType", "version"],
        )?;
        let interface = data.text("interface")?;
        Code::InterfaceNotSupported.unless(
            interface == "XMLIMPORT",
            format_args!("the interface is not XMLIMPORT: {interface}"),
        )?;
        let version =
            data.optional("version")?.map(|it| Part::new(it, &["name", "value"])).transpose()?;
        if let Some(name) = version.map(|it| it.text("name")).transpose()? {
            Code::VersionNotFound.unless(name.eq_ignore_ascii_case("version"), name)?;
        }
        let (of_type, input_type, mut fields) =
            (data.text("type")?, data.text("inputType")?, Vec::new());
        Code::InvalidXml.unless(
            ["", "range"].contains(&of_type),
            format_args!("the type is not range: {of_type}"),
        )?;
        Code::InvalidXml.unless(
            ["", "eirSubscriber"].contains(&input_type) || input_type.starts_with("mnp"),
            format_args!("the inputType is not known: {input_type}"),
        )?;
        if let Some(list) = entity.optional("fields")? {
            Code::InvalidXml.unless(
                list.children.len() <= FIELDS_MAX,
                format_args!("a request has at most {FIELDS_MAX} fields"),
            )?;
            for (field, element) in content::listed_fields(list)?
                .into_iter()
                .zip(Part::new(list, &["field"])?.all("field"))
            {
                fields.push((field, flag("delete", element.attribute("delete"))?));
            }
        }
        let name = data.text("name")?;
        let content = entity.optional("content")?.map(|it| Content::parse(&it.text)).transpose()?;
        let mut signs = Signs::default();
        if name.eq_ignore_ascii_case(schema::SUBSCRIBER) {
            let named = fields.iter().map(|(field, _)| field.name.as_str());
            signs = Signs::of_fields(content.iter().flat_map(Content::names).chain(named));
        }
        let profile = if input_type.starts_with("mnp") { MNP } else { EIR };
        signs.marked = (!input_type.is_empty()).then_some(profile);
        (signs.is_range, signs.is_link) = (!of_type.is_empty(), input_type == LINK);
        let version = version.map(|it| it.text("value")).transpose()?;
        Ok(Self { name, path: data.text("xpath")?, version, signs, fields, content })
    }
}

impl Whole {
    fn of(element: &Element, profile_name: &str) -> Result<Self> {
        let ignored = [
            "subscriberLastUpdateTime",
            "notificationSubscriptionLastUpdateTime",
            "notificationSubscription",
        ];
        let children = if profile_name == "Profile" {
            [&["entity", "poolId", "ae"][..], &ignored].concat()
        } else {
            vec!["entity", "subscriberData"]
        };
        let (part, mut entities) = (Part::new(element, &children)?, Vec::new());
        for entity in part.all("entity") {
            let entity = Part::new(entity, &["name", "seqnum", "data"])?;
            entities.push((entity.text("name")?.to_owned(), Content::parse(entity.text("data")?)?));
        }
        let place = entities.iter().position(|(name, _)| name.eq_ignore_ascii_case(profile_name));
        let (_, profile) =
            entities.remove(place.ok_or_else(|| {
                Code::InvalidInput.because(format_args!("it has no {profile_name}"))
            })?);
        let pool = Some(part.text("poolId")?)
            .filter(|id| !id.is_empty())
            .map(|id| Key::new(Type::Pool, id))
            .transpose()?;
        Ok(Self { profile, entities, pool, auto_enrolled: flag("ae", Some(part.text("ae")?))? })
    }
}

impl Request {
    pub fn parse(line: &str) -> Result<Self> {
        let root =
            Element::parse(line).map_err(|malformed| Code::InvalidXml.because(malformed.why))?;
        match root.name.as_str() {
            "transaction" => {
                let requests =
                    Part::new(&root, &["txRequest"])?.all("txRequest").map(|it| {
                        match &it.children[..] {
                            [request] => Self::plain(request),
                            _ => Err(Code::InvalidXml.because("a <txRequest> has one request")),
                        }
                    });
                let is_within = (1..=TRANSACTION_MAX).contains(&root.children.len());
                Code::InvalidXml.unless(
                    is_within,
                    format_args!("a transaction has 1 to {TRANSACTION_MAX} requests"),
                )?;
                requests.collect::<Result<_>>().map(Self::Transaction)
            }
            "restoreSubscriber" => {
                Whole::of(Part::new(&root, &["subscriberData"])?.one("subscriberData")?, "Profile")
                    .map(Self::RestoreSubscriber)
            }
            "restorePool" => {
                let data = Part::new(&root, &["poolData"])?.one("poolData")?;
                let members = Part(data)
                    .all("subscriberData")
                    .map(|it| Whole::of(it, "Profile"))
                    .collect::<Result<_>>()?;
                let ignores_existing = flag("ignoreExists", root.attribute("ignoreExists"))?;
                Ok(Self::RestorePool {
                    pool: Whole::of(data, "PoolProfile")?,
                    members,
                    ignores_existing,
                })
            }
            _ => Self::plain(&root),
        }
    }

    /// One that can be in a transaction.
    fn plain(element: &Element) -> Result<Self> {
        let name = element.name.as_str();
        let children: &[&str] = match name {
            "addPoolMember" | "deletePoolMember" => &["key", "members"],
            "updateSubscriber" => &["key", "subscriber", "entity"],
            "createSubscriber" | "deleteSubscriber" | "createPool" | "deletePool" | "create"
            | "updateField" | "updateFieldSet" | "deleteField" | "deleteFieldSet" | "reset" => {
                &["key", "entity"]
            }
            _ => {
                return Err(
                    Code::InvalidXml.because(format_args!("there is no request <{name}> here"))
                );
            }
        };
        let known = ["create", "createEntityIfNotExist", "clearAll", "inTx"];
        if let Some((unknown, _)) =
            element.attributes.iter().find(|(name, _)| !known.contains(&name.as_str()))
        {
            return Err(
                Code::InvalidXml.because(format_args!("<{name}> has no attribute {unknown}"))
            );
        }
        let (part, is) =
            (Part::new(element, children)?, |name| flag(name, element.attribute(name)));
        let needs_data = !["deleteSubscriber", "deletePool", "addPoolMember", "deletePoolMember"]
            .contains(&name);
        let entity = if needs_data { Some(part.one("entity")?) } else { part.optional("entity")? };
        let mut data = entity.map(Data::of).transpose()?.unwrap_or_default();
        let keys = keys_in(part.one("key")?, Key::of_epap)?;
        let mut target = Target::new(keys, std::mem::take(&mut data.signs))?;
        if name.contains("Pool") || name.contains("Subscriber") {
            let (is_pool, wanted) = (
                target.keys[0].of_type == Type::Pool,
                if name.contains("Pool") { "Pool" } else { "Subscriber" },
            );
            Code::InvalidInput.unless(
                is_pool == (wanted == "Pool"),
                format_args!("{} is no key for <{name}>", target.keys[0]),
            )?;
            Code::EntityNameNotFound
                .unless(!needs_data || data.name.eq_ignore_ascii_case(wanted), data.name)?;
        }
        let mut content = || {
            data.content.take().ok_or_else(|| Code::InvalidXml.because("<entity> needs <content>"))
        };
        let edit = match name {
            "createSubscriber" | "createPool" => {
                return Ok(Self::Create { content: content()?, target });
            }
            "deleteSubscriber" | "deletePool" => return Ok(Self::Delete(target)),
            "updateSubscriber" => {
                let listed = part
                    .optional("subscriber")?
                    .map(|list| keys_in(list, Key::of_epap))
                    .transpose()?;
                return Ok(Self::Replace {
                    listed,
                    clears: is("clearAll")?,
                    content: content()?,
                    target,
                });
            }
            "addPoolMember" | "deletePoolMember" => {
                let members = members(part.one("members")?)?;
                return Ok(Self::Members {
                    pool: target.keys.remove(0),
                    members,
                    join: name == "addPoolMember",
                });
            }
            "create" => {
                Edit::Create { content: content()?, makes_entity: is("createEntityIfNotExist")? }
            }
            "updateFieldSet" => Edit::Set {
                content: content()?,
                makes_entity: is("createEntityIfNotExist")?,
                makes_row: is("create")?,
                clears: is("clearAll")?,
            },
            "deleteFieldSet" => Edit::Delete,
            "reset" => Edit::Reset,
            _ => {
                Code::InvalidXml.unless(!data.fields.is_empty(), "<entity> needs <fields>")?;
                let fields = data
                    .fields
                    .into_iter()
                    .map(|(field, goes)| (field, goes || name == "deleteField"));
                Edit::Fields { fields: fields.collect(), clears: is("clearAll")? }
            }
        };
        Ok(Self::Edit {
            target,
            entity: data.name.into(),
            path: data.path.into(),
            version: data.version.map(Into::into),
            edit,
        })
    }
}

fn members(list: &Element) -> Result<Vec<Key>> {
    let is_within = (1..=MEMBERS_MAX).contains(&list.children.len());
    Code::InvalidXml.unless(is_within, format_args!("a request has 1 to {MEMBERS_MAX} members"))?;
    let member = |member| match &keys_in(member, Key::new)?[..] {
        [key] if key.of_type.is_of_subscriber() => Ok(key.clone()),
        _ => Err(Code::InvalidXml.because("a <member> has one key of a subscriber")),
    };
    Part::new(list, &["member"])?.all("member").map(member).collect()
}
