//! EPAP's records as labelled text. The labels are PDBI's, and an edit is a PDBI command.

use std::ops::Range;

use bytes::Bytes;

use super::code::Code;
use super::command::{Select, Write};
use super::query::{self, Item};
use super::records::{
    Block, DigitAction, Dn, DnBlock, Entity, EntityId, EntityKey, EntityType, Imei, Imsi, Key,
    Kind, Nested, PcType, Record as _, RoutingIndicator, Usage,
};
use super::wire::print::fields;
use super::wire::{Dialect, Style};
use super::{files, rules};
use crate::engine::store::{self, KeyPattern, Read, Table};
use crate::engine::txn::Draft;
use crate::front::catalog::{
    self, Action, Field, Form, Reversal, Subject, any_number_in, bare_number, field,
    numbers_starting_with,
};
use crate::front::{Failure, Parsed};
use crate::proto::internal::past::Change;
use crate::proto::v1::Record;
use crate::text::typed;
use crate::values::{Keyword, Number, Span};

const YES_NO: &[&str] = bool::WORDS;
const SP: Field = field("sp", "Signalling point").route();
const ROUTING: &[Field] = &[
    field("rn", "Routing number").route(),
    SP,
    field("pt", "Portability type"),
    field("grn", "Generic routing number").route(),
    field("vms", "Voice mail server").route(),
    field("asd", "Additional subscriber data"),
    field("st", "1 for a private number").of(&["0", "1"]).unset("0"),
    field("nsdn", "The DN that stands in for it").form(Form::Number),
    field("cgbl", "Barred from calling").of(YES_NO).unset("no"),
    field("cdbl", "Barred from being called").of(YES_NO).unset("no"),
    field("lsblset", "Linkset blocklist"),
];
const LISTS: &[Field] = &[
    field("black", "On the black list").of(YES_NO).unset("no"),
    field("gray", "On the gray list").of(YES_NO).unset("no"),
    field("white", "On the white list").of(YES_NO).unset("no"),
];
const ENTITY: &[Field] = &[
    field("id", "Its id").key(),
    field("type", "Its type").key().of(EntityType::WORDS),
    field("pctype", "Type of point code").of(PcType::WORDS).unset("none"),
    field("pc", "Point code"),
    field("gc", "Group code"),
    field("ri", "Routing indicator").of(RoutingIndicator::WORDS).unset("GT"),
    field("ssn", "Subsystem number"),
    field("ccgt", "Cancel the called global title").of(YES_NO).unset("no"),
    field("ntt", "New translation type"),
    field("nnai", "New nature of address"),
    field("nnp", "New numbering plan"),
    field("da", "Digit action").of(DigitAction::WORDS).unset("none"),
    field("srfimsi", "IMSI for SRI responses"),
];

const fn ends(first: &'static str, last: &'static str, form: Form) -> [Field; 2] {
    [
        field(first, "Its first number").key().form(form),
        field(last, "Its last number").key().form(form),
    ]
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
    kind(Kind::Dn, "dn", "Numbers", &[&[field("dn", "Phone number").key().form(Form::Number)], ROUTING]),
    kind(Kind::DnBlock, "dnblock", "Number blocks", &[
        &ends("bdn", "edn", Form::Number), ROUTING, &[field("split", "Whether other blocks may lie in it").of(YES_NO).unset("yes")],
    ]),
    kind(Kind::Imsi, "imsi", "IMSIs", &[
        &[field("imsi", "Subscriber identity").key().form(Form::Number), SP, field("dn", "Up to eight numbers").fixed().list().form(Form::Number)],
    ]),
    kind(Kind::ImsiRange, "imsirange", "IMSI ranges", &[&ends("bimsi", "eimsi", Form::Number), &[SP]]),
    kind(Kind::Imei, "imei", "IMEIs", &[
        &[field("imei", "Handset identity").key().form(Form::Imei)], LISTS,
        &[field("svn", "Software version").unset("0"), field("imsi", "Up to eight IMSIs that may use it all the same").fixed().list().form(Form::Number)],
    ]),
    kind(Kind::ImeiBlock, "imeiblock", "IMEI blocks", &[&ends("bimei", "eimei", Form::Imei), LISTS]),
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

fn row_of(kind: &catalog::Kind, [first, second]: [&str; 2]) -> Option<Vec<u8>> {
    if kind.table == Kind::Entity.table() {
        let (id, of_type) = (EntityId::parse(first)?, EntityType::from_word(second)?);
        return Some(EntityKey { id, kind: of_type }.in_table(kind.table));
    }
    let number = Number::parse(if BLOCK_TABLES.contains(&kind.table) { second } else { first })?;
    Some(kind.table.key(&number.bits().to_be_bytes()))
}

/// The record of this kind whose keys are just these: a number, the ends of a block, or an id and a type.
pub(crate) fn exactly(
    tables: &dyn Read,
    kind: &str,
    [first, second]: [&str; 2],
) -> store::Result<Option<Record>> {
    let Some(kind) = KINDS.iter().find(|it| it.name == kind) else { return Ok(None) };
    let is_block = BLOCK_TABLES.contains(&kind.table);
    let Some(key) = row_of(kind, [first, second]) else { return Ok(None) };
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

    fn counts_users(&self, kind: &catalog::Kind) -> bool {
        kind.table == Kind::Entity.table()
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
            .map(KeyPattern::Exactly)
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
        let text = command(kind, action, given, "")?;
        let command = files::parse_in_full(&text);
        Ok((text, command))
    }

    fn replace(&self, kind: &catalog::Kind, given: &[(Field, &str)]) -> Result<Parsed, String> {
        Ok(files::parse_as_whole(&command(kind, Action::Add, given, ", force yes")?))
    }

    fn row_of(&self, kind: &catalog::Kind, given: &[(Field, &str)]) -> Option<Vec<u8>> {
        row_of(kind, keys(given).ok()?)
    }

    fn named(
        &self,
        tables: &dyn Read,
        kind: &catalog::Kind,
        given: &[(Field, &str)],
    ) -> Result<Option<Record>, Failure> {
        Ok(exactly(tables, kind.name, keys(given)?)?)
    }

    fn flatten(
        &self,
        draft: &mut Draft,
        number: Number,
    ) -> Result<Vec<[Span<Number>; 2]>, Failure> {
        let pieces = Dn::new(number).map(|dn| rules::flatten(draft, dn)).transpose();
        let pieces =
            pieces.map_err(|refusal| files::failure_in_full(&refusal))?.unwrap_or_default();
        Ok(pieces.into_iter().map(|both| both.map(|span| span.map(Dn::number))).collect())
    }

    fn reversals(&self, changes: &[Change]) -> store::Result<Vec<Reversal>> {
        let reversal = |rows: Vec<Change>| Reversal {
            command: files::command_of(Write::PutBack(rows.clone())),
            rows,
        };
        Ok(rules::groups_to_put_back(changes)?.into_iter().map(reversal).collect())
    }
}

fn keys<'a>(given: &[(Field, &'a str)]) -> Result<[&'a str; 2], Failure> {
    // A check digit is no part of a key. With a wrong one, some other handset may be meant.
    let bare = |&(field, value): &(Field, &'a str)| match (field.form, value.len()) {
        (Form::Imei, 15) if typed::ends_with_check_digit(value) => Ok(&value[..14]),
        (Form::Imei, 15) => {
            let why = format!("{value} has a wrong check digit");
            Err(Failure { field: field.label, ..Failure::of(Code::CheckDigitError, why) })
        }
        _ => Ok(value),
    };
    let mut keys = given.iter().filter(|(field, _)| field.is_key).map(bare);
    Ok([keys.next().unwrap_or(Ok(""))?, keys.next().unwrap_or(Ok(""))?])
}

/// `more` comes after the last parameter.
fn command(
    kind: &catalog::Kind,
    action: Action,
    given: &[(Field, &str)],
    more: &str,
) -> Result<String, String> {
    if let Some((field, _)) = given.iter().find(|(_, value)| value.contains(['(', ')', ','])) {
        return Err(format!("{} cannot hold a comma or a paren", field.label));
    }
    let verb = ["ent", "upd", "dlt"][action.position()];
    let object = match kind.name {
        "entity" => "entity",
        "imei" | "imeiblock" => "eir",
        _ => "sub",
    };
    let given = match (action, kind.name, given) {
        // A DN leaves its IMSI's list only by going.
        (Action::Delete, "imsi", [_, dn @ ..]) if !dn.is_empty() => dn,
        _ => given,
    };
    let has_no_pc =
        |(field, value): &(Field, &str)| field.label == "pctype" && field.is_same(value, "");
    let params = fields(|params| {
        for (field, value) in given {
            match *value {
                // It goes with its type.
                "" if field.label == "pc" && given.iter().any(has_no_pc) => {}
                "" if !field.unset.is_empty() => _ = params.field(field.label, field.unset),
                "" => _ = params.field(field.label, "none"),
                list if field.is_list => {
                    list.split_whitespace().for_each(|it| _ = params.field(field.label, it))
                }
                value if field.is_key && field.form != Form::Text => {
                    _ = params.field(field.label, bare_number(value))
                }
                value => _ = params.field(field.label, value),
            }
        }
    });
    Ok(format!("{verb}_{object}({params}{more})"))
}
