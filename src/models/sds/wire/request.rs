//! From a message to a request whose values and their combination have been checked.

use std::time::Duration;

use crate::models::sds::code::{Code, Refusal, Result};
use crate::models::sds::command::{self, Mode, Query, Removed, Wanted, Write};
use crate::models::sds::records::key::{self, Key, Kind};
use crate::models::sds::records::{Addresses, MEMBERS_MAX, Type};
use crate::text::excerpt;
use crate::text::xml::{Element, Malformed};
use crate::values::{Keyword, keywords};

const WAIT_S_MAX: u64 = 3600;
const KEYS_MAX: usize = 10;
/// More values are refused before they are looked at.
const VALUES_MAX: usize = 1000;
/// SOAP has these around its values.
const LISTS: [&str; 5] =
    ["addressList", "insertAddressList", "destinationList", "naiList", "domainList"];

keywords! {
    Name {
        Start = "startTransaction", Commit = "commit", Rollback = "rollback", Block = "tx",
        InsertSubscriber = "insertSubscriber", UpdateSubscriber = "updateSubscriber",
        DeleteSubscriber = "deleteSubscriber", ReadSubscriber = "readSubscriber",
        UpdateNai = "updateSubscriberNai", DeleteNai = "deleteSubscriberNai", ReadNai = "readSubscriberNai",
        UpdateDomain = "updateDomain", DeleteDomain = "deleteDomain", ReadDomain = "readDomain",
    }
}

/// What an answer needs of its request.
#[derive(Clone, Debug, Default)]
pub(in crate::models::sds) struct Head {
    pub name: Option<Name>,
    pub id: Option<u32>,
    /// As it was sent.
    pub text: String,
    pub is_echoed: bool,
}

#[derive(Clone, Debug)]
pub(in crate::models::sds) enum Body {
    Start,
    Commit,
    Rollback,
    Block(Vec<Request>),
    Write(Box<Write>),
    Read(Query),
}

#[derive(Clone, Debug)]
pub(in crate::models::sds) struct Request {
    pub head: Head,
    /// For the write lock.
    pub wait: Duration,
    pub body: Result<Body>,
}

impl Request {
    pub fn refused(refusal: Refusal, text: &str) -> Self {
        Self {
            head: Head { text: excerpt(text, 1024), ..Head::default() },
            wait: Duration::ZERO,
            body: Err(refusal),
        }
    }

    fn from_document(message: &[u8], read: fn(&Element, &str) -> Self) -> Self {
        let Some(text) = crate::text::xml::decode(message) else {
            return Self::refused(
                Code::InvalidXml.because("it is not in UTF-8, nor in an encoding that it names"),
                &String::from_utf8_lossy(message),
            );
        };
        // Some clients end a message as they would a string.
        let text = text.trim_end_matches('\0');
        Element::parse(text).map(|root| read(&root, text)).unwrap_or_else(
            |Malformed { why, root }| {
                let mut request = Self::refused(Code::InvalidXml.because(why), text);
                request.head.id = root.and_then(|root| root.attribute("id")?.parse().ok());
                request
            },
        )
    }

    pub fn from_xml(message: &[u8]) -> Self {
        Self::from_document(message, |root, text| {
            Self::new(Name::from_word(&root.name), root, text)
        })
    }

    pub fn from_soap(message: &[u8]) -> Self {
        Self::from_document(message, |root, text| {
            let body = root.child("Body").filter(|_| root.is("Envelope"));
            let Some([element]) = body.map(|body| &body.children[..]) else {
                return Self::refused(
                    Code::InvalidXml.because("it is not an Envelope whose Body has one request"),
                    text,
                );
            };
            let name = element.name.to_ascii_lowercase();
            let name = name.strip_suffix("request").and_then(Name::from_word);
            let mut request = Self::new(name.filter(|name| *name != Name::Block), element, text);
            if let (Some(Name::DeleteDomain), Ok(Body::Write(write))) = (name, &mut request.body)
                && let Write::Delete(keys) = &mut **write
            {
                **write = Write::DeleteKnown(std::mem::take(keys));
            }
            request
        })
    }

    fn new(name: Option<Name>, element: &Element, document: &str) -> Self {
        let head = Head { name, text: document[element.span.clone()].into(), ..Head::default() };
        let mut request =
            Self { head, wait: Duration::ZERO, body: Err(Code::InvalidRequestName.into()) };
        let id = attributes(element).find(|(label, _)| *label == "id");
        request.head.id = id.and_then(|(_, id)| id.parse().ok());
        let is_group = request.read_attributes(element);
        request.body = match name {
            Some(name) => {
                is_group.and_then(|is_group| request.read_body(name, is_group, element, document))
            }
            None => Err(Code::InvalidRequestName
                .because(format!("there is no request {}", excerpt(&element.name, 64)))),
        };
        request
    }

    /// Gives `group`.
    fn read_attributes(&mut self, element: &Element) -> Result<bool> {
        let mut is_group = false;
        for (place, (label, text)) in attributes(element).enumerate() {
            if attributes(element).take(place).any(|(earlier, _)| earlier == label) {
                return Err(Code::MultipleInstances.because(format!("{label} is given twice")));
            }
            let flag = || match text {
                "y" | "Y" => Ok(true),
                "n" | "N" => Ok(false),
                _ => Err(key::invalid(label, text, "y or n")),
            };
            match label {
                "id" if self.head.id.is_none_or(|id| id == 0) => {
                    return Err(key::invalid(label, text, "1 to 4294967295"));
                }
                "ent" if text != "subscriberRouting" => {
                    return Err(key::invalid(label, text, "subscriberRouting"));
                }
                "ns" if text != "dsr" => return Err(key::invalid(label, text, "dsr")),
                "id" | "ent" | "ns" => {}
                "resonly" => self.head.is_echoed = !flag()?,
                "group" => is_group = flag()?,
                "timeout" => self.wait = wait(text)?,
                _ => return Err(unknown(label)),
            }
        }
        Ok(is_group)
    }

    fn read_body(
        &mut self,
        name: Name,
        is_group: bool,
        element: &Element,
        document: &str,
    ) -> Result<Body> {
        match (name, element.text.trim()) {
            (_, "") => {}
            (Name::Start, text) => self.wait = wait(text)?,
            _ => {
                return Err(
                    Code::InvalidXml.because(format!("{name} has text between its elements"))
                );
            }
        }
        if name != Name::Block {
            return Values::of(name, element)?.body(name, is_group);
        }
        let inner = |element: &Element| {
            let name = Name::from_word(&element.name);
            // A block in a block is refused unread.
            let mut request =
                Self::new(name.filter(|name| *name != Name::Block), element, document);
            if let Some(Name::Start | Name::Commit | Name::Rollback | Name::Block) = name {
                (request.head.name, request.body) = (name, Err(Code::InvalidInBlock.into()));
            }
            request.head.is_echoed = self.head.is_echoed;
            request
        };
        Code::TxnTooBig.unless(element.children.len() <= VALUES_MAX)?;
        Ok(Body::Block(element.children.iter().map(inner).collect()))
    }
}

/// A client's toolkit may give ours a namespace prefix, and may add some of its own, such as `xsi:type`.
fn attributes(element: &Element) -> impl Iterator<Item = (&str, &str)> {
    let is_ours = |(label, text): &&(String, String)| match label.as_str() {
        "id" => text.trim().parse::<u32>().is_ok(),
        label => ["group", "timeout", "resonly", "ent", "ns"]
            .iter()
            .any(|own| own.eq_ignore_ascii_case(label)),
    };
    let all = element.attributes.iter().chain(element.qualified.iter().filter(is_ours));
    all.map(|(label, text)| (label.as_str(), text.trim()))
}

fn wait(text: &str) -> Result<Duration> {
    let seconds = text.parse().ok().filter(|seconds| *seconds <= WAIT_S_MAX);
    seconds
        .map(Duration::from_secs)
        .ok_or_else(|| key::invalid("timeout", text, format!("0 to {WAIT_S_MAX}")))
}

fn unknown(label: &str) -> Refusal {
    Code::UnknownParameter.because(format!("this request has no {}", excerpt(label, 64)))
}

#[derive(Default)]
struct Values<'a> {
    given: Addresses,
    removed: Addresses,
    host: Option<&'a str>,
    users: Vec<&'a str>,
    wanted: Wanted,
}

impl<'a> Values<'a> {
    fn of(name: Name, element: &'a Element) -> Result<Self> {
        let unwrapped = |child: &'a Element| match LISTS.iter().any(|list| child.is(list)) {
            true => &child.children[..],
            false => std::slice::from_ref(child),
        };
        let mut inner = element.children.iter().chain(element.children.iter().flat_map(unwrapped));
        if let Some(it) = inner.find(|it| attributes(it).any(|(label, _)| label == "group")) {
            let why = format!("group belongs on the request, and not on {}", excerpt(&it.name, 64));
            return Err(Code::UnknownParameter.because(why));
        }
        let mut values = Self::default();
        for (count, value) in element.children.iter().flat_map(unwrapped).enumerate() {
            Code::TooManyAddresses.unless(count < VALUES_MAX)?;
            if let Some(inner) = value.children.first() {
                return Err(unknown(&inner.name));
            }
            values.take(name, &value.name, value.text.trim())?;
        }
        Ok(values)
    }

    fn take(&mut self, name: Name, label: &str, text: &'a str) -> Result<()> {
        use Name::*;
        let lower = label.to_ascii_lowercase();
        let (addresses, what) = match lower.strip_prefix("delete") {
            Some(what) if name == UpdateSubscriber => (&mut self.removed, what),
            _ => (&mut self.given, &*lower),
        };
        let is_subscriber =
            matches!(name, InsertSubscriber | UpdateSubscriber | DeleteSubscriber | ReadSubscriber);
        let twice = || Err(Code::MultipleInstances.because(format!("{label} is given twice")));
        match (name, what) {
            (_, "imsi") if is_subscriber => addresses.add(Key::new(Kind::Imsi, text)?),
            (_, "msisdn") if is_subscriber => addresses.add(Key::new(Kind::Msisdn, text)?),
            (_, "externalid" | "externalidentifier") if is_subscriber => {
                addresses.add(Key::new(Kind::ExternalId, text)?)
            }
            (_, "accountid") if is_subscriber && !addresses.account.is_empty() => return twice(),
            (_, "accountid") if is_subscriber => addresses.account = command::account(text)?,
            (UpdateDomain | DeleteDomain | ReadDomain, "domain") => {
                addresses.add(Key::new(Kind::Domain, text)?)
            }
            (UpdateNai | DeleteNai | ReadNai, "host") if self.host.is_some() => return twice(),
            (UpdateNai | DeleteNai | ReadNai, "host") => self.host = Some(text),
            (UpdateNai | DeleteNai | ReadNai, "user") => self.users.push(text),
            (InsertSubscriber | UpdateSubscriber | UpdateNai | UpdateDomain, _) => {
                self.wanted.set(Type::from_word(label).ok_or_else(|| unknown(label))?, text)?
            }
            _ => return Err(unknown(label)),
        }
        Ok(())
    }

    /// Those of a request that is not about a whole subscriber.
    fn keys(&mut self, name: Name) -> Result<Vec<Key>> {
        let (none, too_many) = match name {
            Name::UpdateNai | Name::DeleteNai | Name::ReadNai => {
                let host = self.host.ok_or(Code::MissingParameter.because("no host is given"))?;
                for user in &self.users {
                    self.given.add(Key::nai(Kind::NaiUser, user, host)?);
                }
                (Code::NoNai, Code::TooManyNais)
            }
            Name::UpdateDomain | Name::DeleteDomain | Name::ReadDomain => {
                (Code::NoDomain, Code::TooManyAddresses)
            }
            _ => (Code::NoAddress, Code::TooManyAddresses),
        };
        if !self.given.account.is_empty() || !self.removed.is_empty() {
            return Err(
                Code::InvalidArgument.because("an account id or a deletion needs group=\"y\"")
            );
        }
        none.unless(!self.given.routes.is_empty())?;
        Code::TooManyExternalIds.unless(self.given.of(Kind::ExternalId).count() <= KEYS_MAX)?;
        too_many.unless(self.given.routes.len() <= KEYS_MAX)?;
        Ok(std::mem::take(&mut self.given.routes))
    }

    fn body(mut self, name: Name, is_group: bool) -> Result<Body> {
        use Name::*;
        let mode = if name == InsertSubscriber { Mode::Insert } else { Mode::Update };
        if is_group {
            for (kind, most) in MEMBERS_MAX {
                let code = if kind == Kind::ExternalId {
                    Code::TooManyExternalIds
                } else {
                    Code::TooManyAddresses
                };
                code.unless(
                    [&self.given, &self.removed].iter().all(|it| it.of(kind).count() <= most),
                )?;
            }
        }
        let write = match (name, is_group) {
            (Start, false) => return Ok(Body::Start),
            (Commit, false) => return Ok(Body::Commit),
            (Rollback, false) => return Ok(Body::Rollback),
            (ReadSubscriber | ReadNai | ReadDomain, false) => {
                let mut keys = self.keys(name)?;
                keys.sort_by_key(Key::kind);
                return Ok(Body::Read(Query::Routes(keys)));
            }
            (DeleteSubscriber | DeleteNai | DeleteDomain, false) => Write::Delete(self.keys(name)?),
            (_, false) => {
                let keys = self.keys(name)?;
                Code::NoDestination.unless(!self.wanted.is_empty())?;
                Write::Route { keys, wanted: self.wanted, mode }
            }
            (InsertSubscriber | UpdateSubscriber | DeleteSubscriber | ReadSubscriber, true)
                if self.given.is_empty() =>
            {
                return Err(Code::NoAddress.into());
            }
            (ReadSubscriber, true) => return Ok(Body::Read(Query::Group(self.given))),
            (DeleteSubscriber, true) => Write::DeleteGroup(self.given),
            (InsertSubscriber | UpdateSubscriber, true) => Write::Group {
                given: self.given,
                removed: Removed::These(self.removed),
                wanted: self.wanted,
                mode,
            },
            (_, true) => return Err(unknown("group")),
        };
        Ok(Body::Write(Box::new(write)))
    }
}
