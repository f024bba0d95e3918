//! The profiles of DNs and IMSIs, which may be several records.
//!
//! A profile's DNs are on its first IMSI. Where no such link joins its records, what is kept beside
//! each lists the others. Either way they are one profile only while they are alike.

use super::fields::{self, ON_IMSI};
use super::pdbi::Params;
use super::{kept, label, single};
use crate::engine::store::{self, Read};
use crate::engine::txn::Draft;
use crate::front::settings::Settings;
use crate::models::udr::code::{Code, Result};
use crate::models::udr::records::content::value;
use crate::models::udr::records::holder::{Holder, Shape};
use crate::models::udr::records::key::{Key, Type};
use crate::proto::v1::profile::Field;
use crate::proto::v1::{Profile, Record};
use crate::values::Keyword;

const DNS_MAX: usize = 8;
const IMSIS_MAX: usize = 3;

/// A DN or an IMSI.
#[derive(Clone)]
struct Number {
    key: Key,
    /// A DN's IMSI, or an IMSI's DNs.
    linked: Vec<Key>,
    routing: Vec<Field>,
    substitution: Vec<Field>,
    kept: Profile,
}

impl Number {
    fn of(tables: &dyn Read, record: &Record) -> store::Result<Self> {
        let keys = |of_type, pdbi| {
            let values = label(record, pdbi).unwrap_or_default().split_whitespace();
            Vec::from_iter(values.map(|value| Key { of_type, value: value.into() }))
        };
        let (dns, imsis) = (keys(Type::Msisdn, "dn"), keys(Type::Imsi, "imsi"));
        let (mut own, linked) = if record.kind == "imsi" { (imsis, dns) } else { (dns, imsis) };
        let key = own.pop().ok_or(store::Error::Damaged("a record with no number".into()))?;
        Ok(Self {
            kept: kept::read(tables, key.of_type.word(), &key.value)?,
            key,
            linked,
            routing: fields::routing(record),
            substitution: fields::substitution(record),
        })
    }

    /// Those that exist.
    fn all(tables: &dyn Read, keys: &[Key]) -> store::Result<Vec<Self>> {
        let records = keys.iter().filter_map(|key| single(tables, key).transpose());
        records.map(|record| Self::of(tables, &record?)).collect()
    }

    /// With those that it was made with, if they are still alike. Only the first can be an IMSI with DNs.
    fn and_companions(self, tables: &dyn Read) -> store::Result<Vec<Self>> {
        let listed = self.kept.fields.iter().filter_map(Key::of_field);
        let listed = Vec::from_iter(listed.filter(|key| key.of_type == self.key.of_type));
        let mut all = Self::all(tables, &listed)?;
        all.retain(|it| {
            (&it.routing, &it.substitution, &it.kept)
                == (&self.routing, &self.substitution, &self.kept)
                && (it.linked.is_empty() || (it.key.of_type == Type::Imsi && it.key == listed[0]))
        });
        Ok(if all.iter().any(|it| it.key == self.key) { all } else { vec![self] })
    }
}

/// The fields of the first count for all. DNs come first.
fn holder(
    tables: &dyn Read,
    numbers: &[Number],
    imsi: Option<&Key>,
    kept: Profile,
) -> store::Result<Holder> {
    let keys = numbers.iter().map(|it| Field::new(it.key.of_type.word(), &it.key.value));
    let fields = keys
        .chain(numbers[0].routing.iter().chain(&numbers[0].substitution).cloned())
        .chain(imsi.map(|imsi| Field::new(ON_IMSI, &imsi.value)));
    kept::holder(tables, Shape::Number, fields.collect(), kept)
}

pub(super) fn holders_of(tables: &dyn Read, record: &Record) -> store::Result<Vec<Holder>> {
    let mut own = Number::of(tables, record)?;
    if own.key.of_type == Type::Msisdn {
        own = Number::all(tables, &own.linked)?.pop().unwrap_or(own);
    }
    let heads = own.and_companions(tables)?;
    let (head, nothing) = (&heads[0], Profile::default());
    let (mut alike, mut others): (Vec<_>, Vec<_>) =
        Number::all(tables, &head.linked)?.into_iter().partition(|dn| dn.routing == head.routing);
    // DNs that joined the IMSI through PDBI brought their entities along, or take those that it has.
    let kept = match alike.first() {
        Some(first) if head.kept == nothing && alike.iter().all(|dn| dn.kept == first.kept) => {
            first.kept.clone()
        }
        _ => head.kept.clone(),
    };
    others.extend(alike.extract_if(.., |dn| dn.kept != nothing && dn.kept != kept));
    let substitution = alike.first().map(|dn| dn.substitution.clone()).unwrap_or_default();
    others.extend(alike.extract_if(.., |dn| dn.substitution != substitution));
    others.sort_by(|a, b| a.key.order().cmp(&b.key.order()));

    let mut holders = vec![holder(tables, &[&alike[..], &heads].concat(), None, kept)?];
    for dn in others {
        let kept = dn.kept.clone();
        holders.push(holder(tables, &[dn], Some(&head.key), kept)?);
    }
    Ok(holders)
}

/// Its DNs in ascending order, and its IMSIs as they were given.
fn keys_of(profile: Option<&Profile>) -> (Vec<Key>, Vec<Key>) {
    let all = |of_type| {
        let keys = profile.into_iter().flat_map(|it| &it.fields).filter_map(Key::of_field);
        keys.filter(move |key| key.of_type == of_type)
    };
    let imsis = all(Type::Imsi).map(|key| Key { value: key.value.to_ascii_lowercase(), ..key });
    (Shape::Number.naming(all(Type::Msisdn)), imsis.collect())
}

fn params(key: &Key) -> Result<Params> {
    Params::of(if key.of_type == Type::Imsi { "imsi" } else { "dn" }, &key.value)
}

pub(super) fn store(
    draft: &mut Draft,
    settings: &Settings,
    old: Option<&Profile>,
    new: Option<&Profile>,
) -> Result<()> {
    let ((old_dns, old_imsis), (dns, imsis)) = (keys_of(old), keys_of(new));
    for dn in old_dns.iter().filter(|dn| !dns.contains(dn)) {
        params(dn)?.run(draft, settings, "dlt_sub")?;
    }
    if let Some(new) = new {
        put(draft, settings, old, new)?;
    }
    for imsi in old_imsis.iter().filter(|imsi| !imsis.contains(imsi)) {
        if let Some(dn) = Number::all(draft, std::slice::from_ref(imsi))?
            .first()
            .and_then(|it| it.linked.first())
            .filter(|_| new.is_some())
        {
            return Err(Code::NotAllowed.because(format_args!(
                "{imsi} cannot go while {dn}, which has a profile of its own, is on it"
            )));
        }
        params(imsi)?.run(draft, settings, "dlt_sub")?;
    }
    Ok(())
}

fn check_keys(tables: &dyn Read, old: &[Key], dns: &[Key], imsis: &[Key]) -> Result<()> {
    let keys = [imsis, dns].concat();
    Code::OneKeyRequired.unless(!keys.is_empty(), "a profile of MNP has an MSISDN or an IMSI")?;
    Code::Occurrence.unless(
        dns.len() <= DNS_MAX && imsis.len() <= IMSIS_MAX,
        format_args!("there is room for {DNS_MAX} of MSISDN and {IMSIS_MAX} of IMSI"),
    )?;
    for (place, key) in keys.iter().enumerate() {
        let is_free = old.contains(key) || single(tables, key)?.is_none();
        Code::KeyExists.unless(is_free && !keys[..place].contains(key), key)?;
    }
    Ok(())
}

/// Makes or changes the records that the `new` profile has.
fn put(draft: &mut Draft, settings: &Settings, old: Option<&Profile>, new: &Profile) -> Result<()> {
    let ((old_dns, old_imsis), (dns, imsis)) = (keys_of(old), keys_of(Some(new)));
    check_keys(draft, &[&old_dns[..], &old_imsis].concat(), &dns, &imsis)?;
    let before = old.map(|it| fields::params(draft, Shape::Number, it)).transpose()?;
    let (before, values) = (before.unwrap_or_default(), fields::params(draft, Shape::Number, new)?);
    Code::NotAllowed.unless(
        !dns.is_empty() || (values.get("st") == Some("0") && values.get("nsdn").is_none()),
        "only a profile with an MSISDN has an NSC or an NSA",
    )?;
    // A link takes the place of an entity, so it goes before the IMSI passes on a new one.
    if before.get("nsdn").is_some() && values.get("nsdn").is_none() {
        for dn in dns.iter().filter(|dn| old_dns.contains(dn)) {
            params(dn)?.and(Params::of("nsdn", "")?).run(draft, settings, "upd_sub")?;
        }
    }
    let shared = values.clone().without(&["st", "nsdn"]);
    let changed = shared.clone().changed_from(&before);
    for imsi in &imsis {
        if !old_imsis.contains(imsi) {
            params(imsi)?.and(shared.clone().of_new()).run(draft, settings, "ent_sub")?;
        } else if !changed.is_empty() {
            params(imsi)?.and(changed.clone()).run(draft, settings, "upd_sub")?;
        }
    }
    // As in PDBI, a DN that gets another SP or RN leaves its IMSI.
    let has_moved = ["sp", "rn"].iter().any(|it| before.get(it) != values.get(it));
    let had = old.and_then(|old| value(&old.fields, ON_IMSI));
    let is_on = value(&new.fields, ON_IMSI).filter(|it| !it.is_empty());
    let is_on = is_on.filter(|_| is_on != had || (!has_moved && imsis.is_empty()));
    Code::NotAllowed.unless(
        is_on.is_none() || imsis.is_empty(),
        format_args!("a profile has an IMSI or {ON_IMSI}, and not both"),
    )?;
    let imsi = imsis.first().map(|key| key.value.as_str()).or(is_on);
    for dn in &dns {
        params(dn)?.and(values.clone().of_new()).place(draft, settings, imsi)?;
    }

    let mut kept = kept::of(draft, settings, Shape::Number, new)?;
    let heads = if imsi.is_some() { &imsis } else { &dns };
    if heads.len() > 1 {
        kept.fields.extend(heads.iter().map(|key| Field::new(key.of_type.word(), &key.value)));
    }
    let mut keys = dns.iter().chain(&imsis);
    keys.try_for_each(|key| kept::write(draft, key.of_type.word(), &key.value, &kept))
}

/// Gives just these DNs an `NSA`, whichever others are in their profile.
pub(in crate::models::udr) fn link(
    draft: &mut Draft,
    settings: &Settings,
    keys: &[Key],
    target: &str,
) -> Result<()> {
    let mut dns = keys.iter().filter(|key| key.of_type == Type::Msisdn);
    dns.try_for_each(|dn| {
        params(dn)?.and(Params::of("nsdn", target)?).run(draft, settings, "upd_sub")
    })
}
