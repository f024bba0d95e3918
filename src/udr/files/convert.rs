//! From the records of an export to the requests that make them again, or that update them.

use std::collections::HashSet;
use std::io::{self, BufWriter, Read, Seek, Write};

use anyhow::{Context, Result, anyhow, bail, ensure};

use crate::bulk::Source;
use crate::bulk::marks::{XML_END_MARK, XML_START_MARK};
use crate::keywords::Keyword;
use crate::udr::content::listed_fields;
use crate::udr::key::Type;
use crate::udr::schema::{self, name_by_root};
use crate::xml::{self, Comments, Element, escape};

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
    /// An export may have a pool after its members, and more than once.
    pools: HashSet<String>,
    sprn_ids: HashSet<String>,
    /// The requests that wait for their pool.
    later: BufWriter<std::fs::File>,
}

/// Gives how many records there were. Its memory grows only with the number of pools and entities.
pub(crate) fn convert(input: impl Read, output: &mut dyn Write, options: Options) -> Result<u64> {
    let (mut source, mut comments) = (Source::new(input)?, Comments::default());
    let mut converter = Converter {
        options,
        output,
        pools: HashSet::new(),
        sprn_ids: HashSet::new(),
        later: BufWriter::new(tempfile::tempfile()?),
    };
    let (mut records, mut is_cut_short) = (0, false);
    writeln!(converter.output, "{XML_START_MARK}ixml -->")?;
    while let Some(lines) = source.next()? {
        for line in lines {
            is_cut_short =
                (is_cut_short || line.has_mark(XML_START_MARK)) && !line.has_mark(XML_END_MARK);
            let text = comments.strip(&line.text);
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

impl Converter<'_> {
    fn record(&mut self, line: &str) -> Result<()> {
        let record = Element::parse(line).map_err(|malformed| anyhow!(malformed.why))?;
        let (root, name) = match record.name.as_str() {
            "subscriberRecord" => ("subscriber", schema::SUBSCRIBER),
            "poolRecord" => ("pool", schema::POOL),
            other => bail!("<{other}> is neither <subscriberRecord> nor <poolRecord>"),
        };
        let (profile, is_pool) = (
            record.child(root).with_context(|| format!("it has no <{root}>"))?,
            name == schema::POOL,
        );
        let fields = listed_fields(profile)
            .map_err(|refusal| anyhow!("<{root}> has <{}>", refusal.description))?;
        let typed = Vec::from_iter(
            fields.iter().filter_map(|it| Some((Type::from_word(&it.name)?, &it.value))),
        );
        // The SPRNID of a number is no key.
        let has_own = typed.iter().any(|(of_type, _)| *of_type <= Type::Pool);
        let keys = Vec::from_iter(
            typed.into_iter().filter(|(of_type, _)| !has_own || *of_type <= Type::Pool),
        );
        let &(first_type, first) = keys.first().context("it has no key")?;
        if is_pool && !self.pools.insert(first.clone()) {
            return Ok(());
        }
        ensure!(
            first_type != Type::Sprn || self.sprn_ids.insert(first.clone()),
            "the SPRNID {first:?} names both an SP and an RN, which only an export in PDBI tells apart"
        );
        let listed = |keys: &[(Type, &String)]| {
            let mut text = String::new();
            for &(of_type, value) in keys {
                let is_id = self.options.is_of_entities && of_type == Type::Account;
                let id_type = if record.child("MnpGRN").is_some() { Type::Grn } else { Type::Sprn };
                xml::put(&mut text, if is_id { id_type } else { of_type }.word(), value);
            }
            text
        };
        let (key, member, marks) =
            (listed(&keys), listed(&[(first_type, first)]), self.marks(&record, is_pool));
        // One that is there may lack some of the keys yet.
        let is_plain =
            marks.is_empty() && fields.iter().all(|it| schema::profile_with(&it.name).is_none());
        let known = if self.options.updates && is_plain { &member } else { &key };
        let source = |element: &Element| quoted(&line[element.span.clone()]);
        let entity = |name: &str, content: &str| {
            format!(
                "<entity><data><name>{name}</name><interface>XMLIMPORT</interface>{marks}</data><content>{content}</content></entity>"
            )
        };
        let set = |name: &str, content: &str| {
            format!(
                "<updateFieldSet createEntityIfNotExist=\"true\"><key>{known}</key>{}</updateFieldSet>",
                entity(name, content)
            )
        };
        let entities = record.children.iter().filter(|it| !it.is(root) && !it.is("poolId"));
        let entities =
            Vec::from_iter(entities.map(|it| (name_by_root(&it.name, is_pool), source(it))));
        ensure!(entities.len() <= ENTITIES_MAX, "it has more than {ENTITIES_MAX} entities");
        let own = if self.options.is_of_entities && !is_pool {
            "&lt;subscriber/&gt;".into()
        } else {
            source(profile)
        };
        let is_auto_enrolled = record.attribute("autoEnrolled") == Some("true");

        let mut requests = match (self.options.updates, is_pool) {
            (false, _) if is_auto_enrolled => {
                let all = [("Profile", own)].into_iter().chain(entities);
                let all = String::from_iter(all.map(|(name, data)| {
                    format!(
                        "<entity><name>{name}</name><seqnum>0</seqnum><data>{data}</data></entity>"
                    )
                }));
                writeln!(
                    self.output,
                    "<restoreSubscriber><subscriberData><poolId/><ae>true</ae>{all}</subscriberData></restoreSubscriber>"
                )?;
                return self.finish(&record, &member, Vec::new());
            }
            (false, _) => {
                vec![format!("<create{name}><key>{key}</key>{}</create{name}>", entity(name, &own))]
            }
            (true, true) => vec![set(name, &own)],
            (true, false) if is_auto_enrolled => Vec::new(),
            (true, false) => {
                vec![format!(
                    "<updateSubscriber><key>{known}</key><subscriber>{key}</subscriber>{}</updateSubscriber>",
                    entity(name, &own)
                )]
            }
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
            if self.pools.contains(pool) {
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
