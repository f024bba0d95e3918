//! Going through subscribers, pools and EPAP's records, with what each names before it.

use std::ops::Range;

use bytes::Bytes;

use super::NESTING_MARKS;
use crate::bulk::Exporter;
use crate::bulk::marks::{XML_END_MARK, XML_START_MARK};
use crate::engine::store::{self, Read, Result, Table, View};
use crate::front::settings::Settings;
use crate::models::udr::portability::{self, NESTED_BLOCKS, table_of};
use crate::models::udr::records::content::value;
use crate::models::udr::records::holder::{self, Holder, INDEX, POOLS, SUBSCRIBERS, Sort};
use crate::models::udr::records::key::{Key, Type};
use crate::proto::v1::{Profile, Record};
use crate::values::{Keyword, Number};

const STEP_ROWS: usize = 128;
const STEP_BYTES: usize = 128 << 10;
const RANGES: &str = "MSISDN, IMSI, IMEI, MSISDN_RANGE, IMSI_RANGE, IMEI_RANGE, SPRNID, GRNID, SPRNID_GRNID or VMSID";

/// The keys that are wanted.
struct Wanted {
    types: Vec<Type>,
    /// Of numbers.
    ends: [Number; 2],
}

impl Wanted {
    /// The first of a profile's keys that is wanted.
    fn first_in(&self, profile: &Profile) -> Option<Number> {
        let own = profile
            .fields
            .iter()
            .filter(|it| it.name == self.types[0].word())
            .filter_map(|it| Number::parse(&it.value));
        own.filter(|number| (self.ends[0]..=self.ends[1]).contains(number)).min()
    }
}

pub(super) struct Export {
    settings: Settings,
    wanted: Option<Wanted>,
    /// The rows that are still to do, the next last.
    sections: Vec<Range<Vec<u8>>>,
    has_begun: bool,
    /// Nested blocks come last.
    is_nesting: bool,
}

fn whole(table: Table) -> Range<Vec<u8>> {
    table.start().into()..table.end().into()
}

impl Export {
    /// `range` is nothing, `TYPE` or `TYPE:FIRST-LAST`.
    pub fn new(range: &str, settings: &Settings) -> std::result::Result<Self, String> {
        let (word, ends) = range.split_once(':').unwrap_or((range, "0-fffffffffffffff"));
        let ends = ends
            .split_once('-')
            .and_then(|(first, last)| Some([Number::parse(first)?, Number::parse(last)?]));
        let ends = ends
            .filter(|[first, last]| first <= last)
            .ok_or("a range is TYPE or TYPE:FIRST-LAST, with the lower number first")?;
        let in_table = |kind| ends.map(|end| table_of(kind).key(&end.bits().to_be_bytes()));
        let singles = |of_type, kind| {
            let (in_index, in_table) = (
                ends.map(|end| Key { of_type, value: end.to_string() }.in_table(INDEX)),
                in_table(kind),
            );
            let [in_index, in_table] =
                [in_index, in_table].map(|[first, last]| first..store::key_after(&last));
            (vec![of_type], vec![whole(POOLS), in_index, in_table])
        };
        // A block is keyed by its last number.
        let blocks = |of_type, kind| {
            (vec![of_type], vec![in_table(kind)[0].clone()..table_of(kind).end().into()])
        };
        let entities = |types: &[Type]| (types.into(), vec![whole(table_of("entity"))]);
        let (types, mut sections) = match &*word.to_ascii_uppercase() {
            "" if range.is_empty() => {
                let tables = ["entity", "imsi", "imsirange", "dn", "dnblock", "imei", "imeiblock"]
                    .map(table_of);
                (
                    Vec::new(),
                    [POOLS, SUBSCRIBERS]
                        .into_iter()
                        .chain(tables)
                        .chain([NESTED_BLOCKS])
                        .map(whole)
                        .collect(),
                )
            }
            "MSISDN" => singles(Type::Msisdn, "dn"),
            "IMSI" => singles(Type::Imsi, "imsi"),
            "IMEI" => singles(Type::Imei, "imei"),
            "MSISDN_RANGE" => blocks(Type::Msisdn, "dnblock"),
            "IMSI_RANGE" => blocks(Type::Imsi, "imsirange"),
            "IMEI_RANGE" => blocks(Type::Imei, "imeiblock"),
            "SPRNID" if word == range => entities(&[Type::Sprn]),
            "GRNID" if word == range => entities(&[Type::Grn]),
            "VMSID" if word == range => entities(&[Type::Vms]),
            "SPRNID_GRNID" if word == range => entities(&[Type::Sprn, Type::Grn]),
            _ => {
                return Err(format!(
                    "the range {range:?} is not of {RANGES}; the last four have no ends"
                ));
            }
        };
        sections.extend(word.eq_ignore_ascii_case("MSISDN_RANGE").then(|| whole(NESTED_BLOCKS)));
        sections.reverse();
        Ok(Self {
            settings: settings.clone(),
            wanted: (!types.is_empty()).then_some(Wanted { types, ends }),
            sections,
            has_begun: false,
            is_nesting: false,
        })
    }

    /// The holders that are written for this row. One with several rows is written for the first that is wanted.
    fn holders(&self, tables: &View, key: &[u8], value: Bytes) -> Result<Vec<Holder>> {
        let first = |holder: &Holder| {
            self.wanted.as_ref().and_then(|wanted| wanted.first_in(&holder.profile))
        };
        match Table::of(key) {
            SUBSCRIBERS => {
                Ok(vec![Holder { sort: Sort::Subscriber, profile: holder::decode(value)? }])
            }
            INDEX => {
                let (own, holder) =
                    (Key::decode(&key[1..])?, holder::subscriber(tables, &Key::decode(&value)?)?);
                Ok(Vec::from_iter(Some(holder).filter(|it| first(it) == Number::parse(&own.value))))
            }
            POOLS => {
                let pool = Holder { sort: Sort::Pool, profile: holder::decode(value)? };
                for member in
                    holder::members(tables, pool.pool_id()).filter(|_| self.wanted.is_some())
                {
                    if first(&holder::subscriber(tables, &member?)?).is_some() {
                        return Ok(vec![pool]);
                    }
                }
                Ok(Vec::from_iter(self.wanted.is_none().then_some(pool)))
            }
            _ => match portability::record_in_row(key, value)? {
                Some(record) => self.holders_of(tables, &record),
                None => Ok(Vec::new()),
            },
        }
    }

    /// A DN that has a profile of its own is written after that of its IMSI, which it needs.
    fn holders_of(&self, tables: &View, record: &Record) -> Result<Vec<Holder>> {
        let [own, last] =
            [0, 1].map(|place| record.fields.get(place).and_then(|it| Number::parse(&it.value)));
        let kind = record.kind.as_str();
        if self.wanted.is_none()
            && kind == "dn"
            && record.fields.iter().any(|it| it.label == "imsi")
        {
            return Ok(Vec::new());
        }
        let mut holders = portability::holders_of(tables, record)?;
        let first_of = |of_type: &Type| value(&holders[0].profile.fields, of_type.word());
        let is_written = match (&self.wanted, kind) {
            (None, "dn") => first_of(&Type::Msisdn).and_then(Number::parse) == own,
            (None, "imsi") => first_of(&Type::Imsi).and_then(Number::parse) == own,
            (None, _) => true,
            (Some(wanted), "entity") => wanted.types.iter().any(|it| first_of(it).is_some()),
            (Some(wanted), "dn" | "imsi" | "imei") => {
                holders.iter().filter_map(|it| wanted.first_in(&it.profile)).min() == own
            }
            (Some(wanted), _) => own <= Some(wanted.ends[1]) && last >= Some(wanted.ends[0]),
        };
        if let (Some(wanted), "dn") = (&self.wanted, kind) {
            holders.extract_if(1.., |it| wanted.first_in(&it.profile).is_none()).for_each(drop);
        }
        Ok(if is_written { holders } else { Vec::new() })
    }
}

impl Exporter for Export {
    fn write(&mut self, tables: &View, text: &mut String) -> Result<bool> {
        if !std::mem::replace(&mut self.has_begun, true) {
            *text += &format!("{XML_START_MARK}exml; dblevel {} -->\n", tables.head().level);
        }
        let Some(section) = self.sections.pop() else {
            if self.is_nesting {
                text.extend([NESTING_MARKS[1], "\n"]);
            }
            *text += &format!("{XML_END_MARK} -->\n");
            return Ok(false);
        };
        let mut rows = tables.scan(&section.start, &section.end);
        for row in rows.by_ref().take(STEP_ROWS) {
            let (key, value) = row?;
            for holder in self.holders(tables, &key, value)? {
                if Table::of(&key) == NESTED_BLOCKS
                    && !std::mem::replace(&mut self.is_nesting, true)
                {
                    text.extend([NESTING_MARKS[0], "\n"]);
                }
                text.extend([&holder.to_xml(&self.settings), "\n"]);
            }
            if text.len() >= STEP_BYTES {
                break;
            }
        }
        self.sections.extend(rows.next().transpose()?.map(|(key, _)| key.into()..section.end));
        Ok(true)
    }

    fn extension(&self) -> &'static str {
        "exml"
    }
}
