//! A first draft of a feed, from the start of a file.

use std::collections::BTreeSet;
use std::fmt::Write;

use super::Layout;
use super::rows::{Row, Rows};
use crate::bulk::source::Content;
use crate::bulk::{Error, Result};
use crate::text::{excerpt, printable};

const ROWS_SAMPLED: usize = 500;
const VALUES_SHOWN: usize = 3;
const TABLE_KEYS_MAX: usize = 40;
const FIRST_WORDS: [&str; 9] =
    ["bdn", "from", "first", "start", "begin", "inicial", "von", "от", "debut"];
const LAST_WORDS: [&str; 8] = ["edn", "to", "last", "end", "final", "bis", "до", "fin"];
const NUMBER_WORDS: [&str; 9] =
    ["dn", "msisdn", "number", "phone", "tn", "numero", "номер", "nummer", "telefono"];
const ROUTE_WORDS: [&str; 6] = ["rn", "nrn", "lrn", "route", "routing", "rida"];
const OPERATOR_WORDS: [&str; 12] = [
    "operator",
    "provider",
    "carrier",
    "owner",
    "recipient",
    "holder",
    "network",
    "receptora",
    "prestadora",
    "razon",
    "оператор",
    "operador",
];
/// A column with one of these has what the number was, or something else than the number.
const WRONG_WORDS: [&str; 9] =
    ["old", "donor", "previous", "doadora", "id", "bp", "date", "count", "row"];

struct Column {
    /// As a template names it.
    source: String,
    name: String,
    words: Vec<String>,
    values: Vec<String>,
}

impl Column {
    fn has(&self, words: &[&str]) -> bool {
        self.words.iter().any(|word| words.contains(&&**word))
    }

    fn filled(&self) -> impl Iterator<Item = &String> {
        self.values.iter().filter(|value| !value.is_empty())
    }

    /// Whether most of its values are numbers with so many digits.
    fn has_digits(&self, counts: std::ops::RangeInclusive<usize>) -> bool {
        let fits = |value: &&String| {
            value.chars().all(|it| it.is_ascii_digit() || " +-.()".contains(it))
                && counts.contains(&value.bytes().filter(u8::is_ascii_digit).count())
        };
        self.values.iter().filter(fits).count() * 2 > self.values.len()
    }
}

/// In lower case, also of a name such as `numberFrom`.
fn words_of(name: &str) -> Vec<String> {
    let (mut spaced, mut was_lower) = (String::new(), false);
    for character in name.chars() {
        spaced.extend((was_lower && character.is_uppercase()).then_some(' '));
        spaced.extend(character.to_lowercase());
        was_lower = character.is_lowercase();
    }
    spaced
        .split(|it: char| !it.is_alphanumeric())
        .filter(|it| !it.is_empty())
        .map(Into::into)
        .collect()
}

fn columns(rows: &[Row]) -> Vec<Column> {
    let Some(widest) = rows.iter().max_by_key(|row| row.cells()) else { return Vec::new() };
    let column = |place: usize| {
        let name = widest.header.names.get(place).cloned().unwrap_or_default();
        let is_word = name.starts_with(|it: char| it.is_ascii_alphabetic())
            && name.bytes().all(|it| it.is_ascii_alphanumeric() || it == b'_');
        let is_named = !name.is_empty()
            && !name.contains(['\'', '\\', '{', '}'])
            && widest.header.place(&name).is_ok_and(|own| own == place);
        let source = match (is_named, is_word) {
            (true, true) => format!("row.{name}"),
            (true, false) => format!("row['{name}']"),
            (false, _) => format!("cell[{place}]"),
        };
        let value = |row: &Row| {
            row.cell(if is_named { row.header.place(&name).ok()? } else { place }).map(String::from)
        };
        Column {
            source,
            words: words_of(&name),
            values: rows.iter().map(|row| value(row).unwrap_or_default()).collect(),
            name,
        }
    };
    (0..widest.cells()).map(column).collect()
}

fn quoted(text: &str) -> String {
    format!(
        "\"{}\"",
        text.replace('\\', "\\\\")
            .replace('"', "\\\"")
            .replace('\t', "\\t")
            .replace(char::is_control, "?")
    )
}

pub(crate) fn guess(content: &Content) -> Result<String> {
    let (mut reader, mut rows) = (Rows::open(content, &Layout::default(), &[])?, Vec::new());
    for _ in 0..ROWS_SAMPLED {
        let Some(row) = reader.next()? else { break };
        rows.extend(row.ok());
    }
    if rows.is_empty() {
        return Err(Error::Invalid("the file has no row to go by".into()));
    }
    let (columns, mut text) = (columns(&rows), String::new());
    _ = writeln!(
        text,
        "# A first draft for {}. Check each line, and then try it with",
        printable(&content.name)
    );
    text += "#   pdba import FILE --feed THIS --dry-run\n#\n# The columns, with some of their values:\n";
    for column in &columns {
        let mut seen = BTreeSet::new();
        let values = column
            .filled()
            .filter(|it| seen.insert(*it))
            .take(VALUES_SHOWN)
            .map(|it| excerpt(it, 40));
        let name = if column.source.starts_with("cell") && !column.name.is_empty() {
            format!(" ({})", column.name)
        } else {
            String::new()
        };
        _ = writeln!(
            text,
            "{}",
            printable(
                format!("#   {}{name}: {}", column.source, Vec::from_iter(values).join(" | "))
                    .trim_end()
            )
        );
    }
    text += "\nmode = \"update\"   # add, update, delete, or sync for a full dump\n";
    if let Some(count) = columns.iter().find(|it| it.words.concat() == "rowcount") {
        _ = writeln!(text, "row_count = {}", quoted(&count.source));
    }
    let Layout { member, delimiter, has_header, encoding, element } = &reader.layout;
    text += "\n[file]\n";
    let encoding = encoding.filter(|_| !content.is_sheet).map(|it| it.name().to_ascii_lowercase());
    for (key, value) in [
        ("member", member),
        ("delimiter", delimiter),
        ("encoding", &encoding),
        ("element", element),
    ] {
        value.iter().for_each(|value| _ = writeln!(text, "{key} = {}", quoted(value)));
    }
    has_header.iter().for_each(|has_header| _ = writeln!(text, "header = {has_header}"));
    Ok(text + "\n[fields]\n" + &fields(&columns))
}

fn fields(columns: &[Column]) -> String {
    let number = |label: &str, column: &Column| {
        format!("{label} = {}\n", quoted(&format!("{{{{ {} | digits }}}}", column.source)))
    };
    let named = |words: &[&str], digits: std::ops::RangeInclusive<usize>| {
        columns
            .iter()
            .find(|it| it.has(words) && !it.has(&WRONG_WORDS) && it.has_digits(digits.clone()))
    };
    let imsi = named(&["imsi"], 5..=15);
    if let Some(imei) = named(&["imei"], 14..=16) {
        return number("imei", imei)
            + &imsi.map(|it| number("imsi", it)).unwrap_or_default()
            + "black = \"yes\"   # or gray, or white\n";
    }
    if let Some(tac) = named(&["tac"], 8..=8) {
        let end = |label, digit| {
            format!(
                "{label} = {}\n",
                quoted(&format!("{{{{ {} | fill(14, '{digit}') }}}}", tac.source))
            )
        };
        return end("bimei", 0) + &end("eimei", 9) + "black = \"yes\"   # or gray, or white\n";
    }
    let single = named(&NUMBER_WORDS, 5..=15)
        .or(columns.iter().find(|it| it.name.is_empty() && it.has_digits(7..=15)));
    let mut text =
        "# Numbers must be in full: put the country code before the {{ if the file lacks it.\n"
            .to_owned();
    text += &match (named(&FIRST_WORDS, 1..=15).zip(named(&LAST_WORDS, 1..=15)), single) {
        (Some((first, last)), _) => number("bdn", first) + &number("edn", last),
        (None, Some(single)) => number("dn", single),
        (None, None) => "# dn = \"{{ row.NAME | digits }}\"\n".into(),
    };
    let is_old = |column: &&Column| column.has(&WRONG_WORDS[..4]);
    let is_code = |column: &&Column| {
        column.filled().next().is_some()
            && column
                .filled()
                .all(|it| it.len() <= 15 && it.bytes().all(|byte| byte.is_ascii_hexdigit()))
    };
    let mut current = columns.iter().filter(|it| !is_old(it));
    if let Some(route) = current.clone().filter(is_code).find(|it| it.has(&ROUTE_WORDS)) {
        return text + &format!("rn = {}\n", quoted(&format!("{{{{ {} }}}}", route.source)));
    }
    let operator = current.find(|it| it.has(&OPERATOR_WORDS));
    let names = BTreeSet::from_iter(operator.into_iter().flat_map(Column::filled));
    let Some(operator) = operator.filter(|_| names.len() <= TABLE_KEYS_MAX) else {
        return text + "# Which column has the routing number?\n# rn = \"{{ row.NAME }}\"\n";
    };
    _ = writeln!(
        text,
        "rn = {}",
        quoted(&format!("{{{{ tables.operators[{}] }}}}", operator.source))
    );
    text += "\n# Give each operator its routing number.\n[tables.operators]\n";
    names.into_iter().fold(text, |text, name| text + &format!("# {} = \"\"\n", quoted(name)))
}
