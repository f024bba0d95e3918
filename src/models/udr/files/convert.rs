//! From the records of an export to the requests that make them again, or that update them.

use std::collections::HashMap;
use std::fmt::Display;
use std::io::{self, BufWriter, Read, Seek, Write};
use std::ops::Range;

use anyhow::{Context, Result, anyhow, bail, ensure};
use xxhash_rust::xxh3::xxh3_64;

use super::NESTING_MARKS;
use crate::bulk::Source;
use crate::bulk::marks::{XML_END_MARK, XML_START_MARK};
use crate::models::udr::portability::{NSA, ON_IMSI};
use crate::models::udr::records::content::listed_fields;
use crate::models::udr::records::key::{Key, Type};
use crate::models::udr::records::schema::{self, name_by_root};
use crate::models::udr::wire::request::LINK;
use crate::text::xml::{self, Comments, Element, escape};
use crate::values::Keyword;

/// With its profile's and its pool's, a subscriber's requests then fit one transaction.
const ENTITIES_MAX: usize = 48;

/// For records that do not say so themselves.
#[derive(Clone, Copy, Default)]
pub(crate) struct Options {
    pub updates: bool,
    pub is_range: bool,
    pub is_mnp: bool,
    pub is_of_entities: bool,
}

struct Converter<'a> {
    options: Options,
    output: &'a mut dyn Write,
    /// An export may have a pool after its members, and more than once. Each has the hash of its last line.
    pools: HashMap<String, u64>,
    /// The requests that wait for their pool, or for the number that they name.
    later: BufWriter<std::fs::File>,
}

/// Gives how many records there were. Its memory grows only with the number of pools.
pub(crate) fn convert(
    input: impl Read + Send,
    output: &mut dyn Write,
    options: Options,
) -> Result<u64> {
    let (mut source, mut comments) = (Source::of_stream(input)?, Comments::default());
    let mut converter = Converter {
        options,
        output,
        pools: HashMap::new(),
        later: BufWriter::new(tempfile::tempfile()?),
    };
    let (mut records, mut is_cut_short) = (0, false);
    writeln!(converter.output, "{XML_START_MARK}ixml -->")?;
    while let Some(lines) = source.next()? {
        for line in lines {
            is_cut_short =
                (is_cut_short || line.has_mark(XML_START_MARK)) && !line.has_mark(XML_END_MARK);
            if let Some(mark) = NESTING_MARKS.iter().find(|mark| line.has_mark(mark)) {
                writeln!(converter.output, "{mark}")?;
            }
            let text = comments.strip(&line);
            ensure!(text.is_empty() || !line.too_long, "line {} is too long", line.number);
            ensure!(
                !text.contains(char::REPLACEMENT_CHARACTER),
                "line {} is not in UTF-8",
                line.number
            );
            if !text.is_empty() {
                converter.record(text).with_context(|| format!("line {}", line.number))?;
                records += 1;
            }
        }
    }
    comments.finish().map_err(anyhow::Error::msg)?;
    ensure!(!is_cut_short, "the file is an export that has been cut short");
    let mut later = converter.later.into_inner()?;
    later.rewind()?;
    io::copy(&mut later, converter.output)?;
    writeln!(converter.output, "{XML_END_MARK} -->")?;
    Ok(records)
}

fn quoted(text: &str) -> String {
    format!("<![CDATA[{}]]>", text.replace("]]>", "]]]]><![CDATA[>"))
}

fn transaction(requests: &[String]) -> String {
    let requests = (1..)
        .zip(requests)
        .map(|(id, request)| format!("<txRequest id=\"{id}\">{request}</txRequest>"));
    format!("<transaction>{}</transaction>", String::from_iter(requests))
}

fn entity(name: &str, marks: &str, body: &str) -> String {
    format!(
        "<entity><data><name>{name}</name><interface>XMLIMPORT</interface>{marks}</data>{body}</entity>"
    )
}

fn restore(record: &Element, parts: impl Iterator<Item = (impl Display, String)>) -> String {
    let parts = String::from_iter(parts.map(|(name, data)| {
        format!("<entity><name>{name}</name><seqnum>0</seqnum><data>{data}</data></entity>")
    }));
    format!(
        "<restoreSubscriber><subscriberData><poolId/><ae>{}</ae>{parts}</subscriberData></restoreSubscriber>",
        is_auto_enrolled(record)
    )
}

fn is_auto_enrolled(record: &Element) -> bool {
    record.attribute("autoEnrolled").is_some_and(|it| it.eq_ignore_ascii_case("true"))
}

/// Its profile's element, and the name that this is declared under.
fn profile_of(record: &Element) -> Result<(&Element, &'static str)> {
    let (root, name) = match record.name.as_str() {
        "subscriberRecord" => ("subscriber", schema::SUBSCRIBER),
        "poolRecord" => ("pool", schema::POOL),
        other => bail!("<{other}> is neither <subscriberRecord> nor <poolRecord>"),
    };
    for part in [root, "poolId"] {
        ensure!(
            record.children.iter().filter(|it| it.is(part)).count() <= 1,
            "it has <{part}> twice"
        );
    }
    ensure!(record.text.trim().is_empty(), "it has text between its elements");
    Ok((record.child(root).with_context(|| format!("it has no <{root}>"))?, name))
}

impl Converter<'_> {
    fn record(&mut self, line: &str) -> Result<()> {
        let record = Element::parse(line).map_err(|malformed| anyhow!(malformed.why))?;
        let (profile, name) = profile_of(&record)?;
        let fields = listed_fields(profile)
            .map_err(|refusal| anyhow!("<{}> has <{}>", profile.name, refusal.detail))?;
        let (keys, is_pool) = (Key::naming(&fields), name == schema::POOL);
        let (first, mut updates) = (keys.first().context("it has no key")?, self.options.updates);
        if is_pool {
            // A UDR's export is no snapshot, so a pool may have changed by the time that it comes again.
            let hash = xxh3_64(line.as_bytes());
            match self.pools.insert(first.value.clone(), hash) {
                Some(before) if before == hash => return Ok(()),
                before => updates |= before.is_some(),
            }
        }
        let listed = |keys: &[Key]| {
            let mut text = String::new();
            for Key { of_type, value } in keys {
                let is_id = self.options.is_of_entities && *of_type == Type::Account;
                let id_type = if record.child("MnpGRN").is_some() { Type::Grn } else { Type::Sprn };
                xml::put(&mut text, if is_id { id_type } else { *of_type }.word(), value);
            }
            text
        };
        let (key, member, marks) =
            (listed(&keys), listed(&keys[..1]), self.marks(&record, is_pool));
        // One that is there may lack some of the keys yet.
        let is_plain =
            marks.is_empty() && fields.iter().all(|it| schema::profile_with(&it.name).is_none());
        let known = if updates && is_plain { &member } else { &key };
        // Only pdba's own records have all the fields that there are.
        let clears = if updates && record.attribute("inputType").is_some() {
            " clearAll=\"true\""
        } else {
            ""
        };
        let with = |name: &str, content: &str| {
            entity(name, &marks, &format!("<content>{content}</content>"))
        };
        let set = |name: &str, content: &str| {
            format!(
                "<updateFieldSet createEntityIfNotExist=\"true\"{clears}><key>{known}</key>{}</updateFieldSet>",
                with(name, content)
            )
        };
        let entities =
            record.children.iter().filter(|it| !it.is(&profile.name) && !it.is("poolId"));
        let entities = Vec::from_iter(
            entities.map(|it| (name_by_root(&it.name, is_pool), quoted(&line[it.span.clone()]))),
        );
        ensure!(entities.len() <= ENTITIES_MAX, "it has more than {ENTITIES_MAX} entities");

        let place = |name: &str| fields.iter().position(|it| it.name.eq_ignore_ascii_case(name));
        // The number that an NSA names may come later, and may name this one.
        let is_number = place("CLDBL").is_some() || !marks.is_empty();
        let link = place(NSA).filter(|it| {
            !updates
                && is_number
                && !marks.contains("range")
                && !fields[*it].value.trim().is_empty()
        });
        let Range { start, end } = profile.span;
        let link = link.map(|place| (&fields[place].value, &profile.children[place].span));
        let own = match link {
            _ if self.options.is_of_entities && !is_pool => "&lt;subscriber/&gt;".into(),
            Some((target, span)) => {
                let field =
                    format!("<fields><field name=\"{NSA}\">{}</field></fields>", escape(target));
                let data = entity(name, &format!("<inputType>{LINK}</inputType>"), &field);
                writeln!(
                    self.later,
                    "<updateField clearAll=\"true\"><key>{key}</key>{data}</updateField>"
                )?;
                quoted(&[&line[start..span.start], &line[span.end..end]].concat())
            }
            None => quoted(&line[start..end]),
        };
        // Made in steps, these would at first be something else.
        let is_made_whole = is_auto_enrolled(&record)
            || place(ON_IMSI).is_some()
            || (first.of_type == Type::Sprn && Key::split_id(&first.value).1.is_some());

        let mut requests = match (updates, is_pool) {
            (false, false) if is_made_whole => {
                let parts = [("Profile", own)].into_iter().chain(entities);
                writeln!(self.output, "{}", restore(&record, parts))?;
                return self.finish(&record, &member, Vec::new());
            }
            (false, _) => {
                vec![format!("<create{name}><key>{key}</key>{}</create{name}>", with(name, &own))]
            }
            (true, true) => vec![set(name, &own)],
            (true, false) if is_auto_enrolled(&record) => Vec::new(),
            (true, false) => vec![format!(
                "<updateSubscriber{clears}><key>{known}</key><subscriber>{key}</subscriber>{}</updateSubscriber>",
                with(name, &own)
            )],
        };
        requests.extend(entities.iter().map(|(name, content)| set(name, content)));
        self.finish(&record, &member, requests)
    }

    fn marks(&self, record: &Element, is_pool: bool) -> String {
        let (Options { is_range, is_mnp, is_of_entities, .. }, mut marks) =
            (self.options, String::new());
        let given = [
            is_range.then_some("range"),
            is_of_entities.then_some("mnpSprnId").or(is_mnp.then_some("mnpSubscriber")),
        ];
        for (name, given) in ["type", "inputType"].into_iter().zip(given).filter(|_| !is_pool) {
            record.attribute(name).or(given).inspect(|value| xml::put(&mut marks, name, value));
        }
        marks
    }

    /// Writes a record's requests, and the one that puts it in its pool.
    fn finish(&mut self, record: &Element, member: &str, mut requests: Vec<String>) -> Result<()> {
        let pool = record
            .child("poolId")
            .map(|it| it.text.trim())
            .filter(|id| !id.is_empty() && !self.options.updates);
        if let Some(pool) = pool {
            let join = format!(
                "<addPoolMember><key><PoolID>{}</PoolID></key><members><member>{member}</member></members></addPoolMember>",
                escape(pool)
            );
            if self.pools.contains_key(pool) {
                requests.push(join)
            } else {
                writeln!(self.later, "{join}")?
            }
        }
        match &requests[..] {
            [] => {}
            [only] => writeln!(self.output, "{only}")?,
            several => writeln!(self.output, "{}", transaction(several))?,
        }
        Ok(())
    }
}
