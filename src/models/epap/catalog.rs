//! EPAP's records as labelled text. The labels are PDBI's, and an edit is a PDBI command.

use std::ops::Range;

use bytes::Bytes;

use super::command::Select;
use super::files;
use super::query::{self, Item};
use super::records::{
    Block, DigitAction, Dn, DnBlock, Entity, EntityId, EntityKey, EntityType, Imei, Imsi, Key,
    Kind, Nested, PcType, Record as _, RoutingIndicator, Usage,
};
use super::wire::print::fields;
use super::wire::{Dialect, Style};
use crate::engine::store::{self, KeyPattern, Read, Table};
use crate::front::Parsed;
use crate::front::catalog::{
    self, Action, Field, Subject, any_number_in, bare_number, field, numbers_starting_with,
};
use crate::proto::v1::Record;
use crate::values::{Keyword, Number, Span};

const YES_NO: &[&str] = bool::WORDS;
const SP: Field = field("sp", "Signalling point");
const ROUTING: &[Field] = &[
    field("rn", "Routing number"),
    SP,
    field("pt", "Portability type"),
    field("grn", "Generic routing number"),
    field("vms", "Voice mail server"),
    field("asd", "Additional subscriber data"),
    field("st", "1 for a private number").of(&["0", "1"]),
    field("nsdn", "The DN that stands in for it"),
    field("cgbl", "Barred from calling").of(YES_NO),
    field("cdbl", "Barred from being called").of(YES_NO),
    field("lsblset", "Linkset blocklist"),
];
const LISTS: &[Field] = &[
    field("black", "On the black list").of(YES_NO),
    field("gray", "On the gray list").of(YES_NO),
    field("white", "On the white list").of(YES_NO),
];
const ENTITY: &[Field] = &[
    field("id", "Its id").key(),
    field("type", "Its type").key().of(EntityType::WORDS),
    field("pctype", "Type of point code").of(PcType::WORDS),
    field("pc", "Point code"),
    field("gc", "Group code"),
    field("ri", "Routing indicator").of(RoutingIndicator::WORDS),
    field("ssn", "Subsystem number"),
    field("ccgt", "Cancel the called global title").of(YES_NO),
    field("ntt", "New translation type"),
    field("nnai", "New nature of address"),
    field("nnp", "New numbering plan"),
    field("da", "Digit action").of(DigitAction::WORDS),
    field("srfimsi", "IMSI for SRI responses"),
];

const fn ends(first: &'static str, last: &'static str) -> [Field; 2] {
    [field(first, "Its first number").key(), field(last, "Its last number").key()]
}

const fn kind(
    of: Kind,
    name: &'static str,
    title: &'static str,
    fields: &'static [&'static [Field]],
) -> catalog::Kind {
    catalog::Kind { model: "EPAP", name, title, table: of.table(), fields }
}

#[rustfmt::skip]
const KINDS: &[catalog::Kind] = &[
    kind(Kind::Dn, "dn", "Numbers", &[&[field("dn", "Phone number").key()], ROUTING]),
    kind(Kind::DnBlock, "dnblock", "Number blocks", &[
        &ends("bdn", "edn"), ROUTING, &[field("split", "Whether other blocks may lie in it").of(YES_NO)],
    ]),
    kind(Kind::Imsi, "imsi", "IMSIs", &[
        &[field("imsi", "Subscriber identity").key(), SP, field("dn", "Up to eight numbers").fixed()],
    ]),
    kind(Kind::ImsiRange, "imsirange", "IMSI ranges", &[&ends("bimsi", "eimsi"), &[SP]]),
    kind(Kind::Imei, "imei", "IMEIs", &[
        &[field("imei", "Handset identity").key()], LISTS,
        &[field("svn", "Software version"), field("imsi", "Up to eight IMSIs that may use it all the same").fixed()],
    ]),
    kind(Kind::ImeiBlock, "imeiblock", "IMEI blocks", &[&ends("bimei", "eimei"), LISTS]),
    kind(Kind::Entity, "entity", "Entities", &[ENTITY]),
];

pub(crate) struct Catalog;

fn item(key: &[u8], value: Bytes) -> store::Result<Option<Item>> {
    let kind = Kind::ALL.iter().find(|kind| kind.table() == Table::of(key));
    kind.map(|kind| Item::decode_alone(*kind, key, value)).transpose()
}

fn list(values: &[impl ToString]) -> String {
    Vec::from_iter(values.iter().map(ToString::to_string)).join(" ")
}

fn record(item: &Item) -> Record {
    let style = Style::plain(Dialect::Full);
    let text = fields(|all| {
        match item {
            Item::Dn(it) => {
                all.field("dn", it.dn).routing(&it.routing, style).optional("imsi", it.imsi)
            }
            Item::DnBlock(it) => all
                .dn_block(it.span, style)
                .routing(&it.routing, style)
                .optional("within", it.within.map(|span| format!("{}-{}", span.first, span.last))),
            Item::Subscriber(it) => {
                all.field("imsi", it.imsi).routing(&it.routing, style).field("dn", list(&it.dns))
            }
            Item::ImsiRange(it) => all.imsi_range(it.span, style).field("sp", it.sp),
            Item::Handset(it) => all
                .field("imei", it.imei)
                .lists(it.lists)
                .field("svn", it.svn)
                .field("imsi", list(&it.imsis)),
            Item::ImeiBlock(it) => all.imei_block(it.span).lists(it.lists),
            Item::Entity(entity, usage) => {
                let users: u64 = usage.counts().iter().map(|(_, count)| count).sum();
                all.entity(entity).optional("used_by", Some(users).filter(|users| *users > 0))
            }
        };
    });
    let name =
        KINDS.iter().find(|kind| kind.table == item.kind().table()).map_or("", |kind| kind.name);
    // No value has a comma.
    let fields = text.split(", ").filter_map(|field| field.split_once(' '));
    Record::new(name, fields.map(|(label, value)| (label, value.into())))
}

/// The record of this kind whose keys are just these: a number, the ends of a block, or an id and a type.
pub(crate) fn exactly(
    tables: &dyn Read,
    kind: &str,
    [first, second]: [&str; 2],
) -> store::Result<Option<Record>> {
    let Some(kind) = KINDS.iter().find(|it| it.name == kind) else { return Ok(None) };
    let is_block = BLOCK_TABLES.contains(&kind.table);
    let key = match EntityType::from_word(second).zip(EntityId::parse(first)) {
        Some((of_type, id)) => Some(EntityKey { id, kind: of_type }.in_table(kind.table)),
        None => Number::parse(if is_block { second } else { first })
            .map(|it| kind.table.key(&it.bits().to_be_bytes())),
    };
    let Some(key) = key else { return Ok(None) };
    if kind.table == Kind::DnBlock.table()
        && let [Some(first), Some(last)] =
            [first, second].map(|it| Number::parse(it).and_then(Dn::new))
        && let Some(Nested(block)) = Nested::find(tables, Span { first, last })?
    {
        return Ok(Some(record(&Item::DnBlock(block))));
    }
    let found = tables
        .get(&key)?
        .map(|value| item(&key, value))
        .transpose()?
        .flatten()
        .as_ref()
        .map(record);
    Ok(found.filter(|it| {
        !is_block
            || (!is_fragment(it)
                && it.fields.first().is_some_and(|it| it.value.eq_ignore_ascii_case(first)))
    }))
}

/// The blocks that have become fragments, as they were entered. Each comes before those inside it.
pub(crate) const NESTED_BLOCKS: Table = Nested::TABLE;

pub(crate) fn nested_block(key: &[u8], value: Bytes) -> store::Result<Record> {
    Ok(record(&Item::DnBlock(DnBlock { within: None, ..Nested::decode(key, value)?.0 })))
}

pub(crate) fn is_fragment(record: &Record) -> bool {
    record.fields.iter().any(|field| field.label == "within")
}

pub(crate) fn is_digit_action(word: &str) -> bool {
    DigitAction::from_word(word).is_some_and(|action| action != DigitAction::None)
}

/// All that a text could mean.
struct Readings {
    dn: Option<Dn>,
    imsi: Option<Imsi>,
    imei: Option<Imei>,
    entities: Vec<EntityKey>,
}

impl Readings {
    fn of(text: &str) -> Self {
        let digits = bare_number(text);
        let number = Number::parse(&digits);
        let key =
            |kind: &EntityType| Some(EntityKey { id: EntityId::parse(text.trim())?, kind: *kind });
        Self {
            dn: number.and_then(Dn::new),
            imsi: number.and_then(Imsi::new),
            imei: digits
                .get(..14)
                .filter(|_| digits.len() <= 16)
                .and_then(Number::parse)
                .and_then(Imei::new),
            entities: EntityType::ALL.iter().filter_map(key).collect(),
        }
    }

    fn keys(&self) -> impl Iterator<Item = Vec<u8>> {
        let singles = [
            self.dn.map(|dn| dn.in_table(Kind::Dn.table())),
            self.imsi.map(|imsi| imsi.in_table(Kind::Imsi.table())),
            self.imei.map(|imei| imei.in_table(Kind::Imei.table())),
        ];
        singles
            .into_iter()
            .flatten()
            .chain(self.entities.iter().map(|key| key.in_table(Kind::Entity.table())))
    }

    fn lies_in(&self, item: &Item) -> bool {
        fn holds<T: Ord + Copy>(span: Span<T>, number: Option<T>) -> bool {
            number.is_some_and(|number| span.overlaps(Span::one(number)))
        }
        match item {
            Item::DnBlock(block) => holds(block.span, self.dn),
            Item::ImsiRange(range) => holds(range.span, self.imsi),
            Item::ImeiBlock(block) => holds(block.span, self.imei),
            _ => false,
        }
    }
}

const BLOCK_TABLES: [Table; 3] =
    [Kind::DnBlock.table(), Kind::ImsiRange.table(), Kind::ImeiBlock.table()];

impl catalog::Catalog for Catalog {
    fn kinds(&self) -> &'static [catalog::Kind] {
        KINDS
    }

    fn describe(&self, key: &[u8], value: Bytes) -> store::Result<Option<Record>> {
        Ok(item(key, value)?.as_ref().map(record))
    }

    fn describe_in(
        &self,
        tables: &dyn Read,
        key: &[u8],
        value: Bytes,
    ) -> store::Result<Option<Record>> {
        let mut item = item(key, value)?;
        if let Some(Item::Entity(Entity { key, .. }, usage)) = &mut item {
            *usage = Usage::of(tables, *key)?;
        }
        Ok(item.as_ref().map(record))
    }

    fn starting_with(&self, kind: &catalog::Kind, search: &str) -> Vec<Range<Vec<u8>>> {
        if kind.table != Kind::Entity.table() {
            return numbers_starting_with(kind.table, &bare_number(search));
        }
        EntityId::parse(search).map_or_else(Vec::new, EntityId::keys_of_longer)
    }

    fn find(&self, tables: &dyn Read, text: &str) -> store::Result<Vec<Record>> {
        let Readings { dn, imsi, imei, entities } = Readings::of(text);
        let numbers = [dn.map(Select::Dn), imsi.map(Select::ImsiOrRange), imei.map(Select::Imei)];
        let mut items = Vec::new();
        for select in numbers.into_iter().flatten().chain(entities.into_iter().map(Select::Entity))
        {
            items.extend(query::find(tables, &select)?);
            // The block tells where a ported number came from.
            if let (Select::Dn(dn), Some(Item::Dn(_))) = (select, items.last()) {
                items.extend(DnBlock::overlapping(tables, Span::one(dn))?.map(Item::DnBlock));
            }
        }
        Ok(items.iter().map(record).collect())
    }

    fn subject(&self, text: &str) -> Subject {
        let readings = Readings::of(text);
        let keys = Vec::from_iter(readings.keys());
        let patterns = keys
            .iter()
            .cloned()
            .map(KeyPattern::exactly)
            .chain(BLOCK_TABLES.map(any_number_in))
            .collect();
        let is_in = move |key: &[u8], value: &Bytes| {
            let is_around =
                || item(key, value.clone()).ok().flatten().is_some_and(|it| readings.lies_in(&it));
            keys.iter().any(|own| own == key)
                || (BLOCK_TABLES.contains(&Table::of(key)) && is_around())
        };
        Subject { patterns, is_in: Box::new(is_in) }
    }

    fn edit(
        &self,
        kind: &catalog::Kind,
        action: Action,
        given: &[(Field, &str)],
    ) -> Result<(String, Parsed), String> {
        if let Some((field, _)) = given.iter().find(|(_, value)| value.contains(['(', ')', ','])) {
            return Err(format!("{} cannot hold a comma or a paren", field.label));
        }
        let verb = ["ent", "upd", "dlt"][action.position()];
        let object = match kind.name {
            "entity" => "entity",
            "imei" | "imeiblock" => "eir",
            _ => "sub",
        };
        let params = fields(|params| {
            for (field, value) in given {
                match *value {
                    "" if field.label == "split" => _ = params.field("split", "yes"),
                    "" if field.choices == YES_NO => _ = params.field(field.label, "no"),
                    "" => _ = params.field(field.label, "none"),
                    list if field.is_fixed => {
                        list.split_whitespace().for_each(|it| _ = params.field(field.label, it))
                    }
                    value if field.is_key && field.label != "id" => {
                        _ = params.field(field.label, bare_number(value))
                    }
                    value => _ = params.field(field.label, value),
                }
            }
        });
        let text = format!("{verb}_{object}({params})");
        let command = files::parse_in_full(&text);
        Ok((text, command))
    }
}
