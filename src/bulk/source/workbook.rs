//! A sheet of an xlsx workbook as CSV, with each row on the line of its number.
//!
//! Only the workbook's table of texts is held in memory, and that is bounded.

use std::collections::HashMap;
use std::io::{BufRead, BufReader, Read, Seek, Write};

use jiff::SignedDuration;
use jiff::civil::date;
use zip::ZipArchive;

use super::limits;
use super::members::{choose, damaged, no_room};
use crate::bulk::{Error, LINE_BYTES_MAX, Result};
use crate::text::xml::{Events, Part};

/// For a formula that was saved without its value. It reads as an error value.
const NOT_WORKED_OUT: &str = "#FORMULA!";
const WORKBOOK: &str = "xl/workbook.xml";
/// For any part but a sheet.
const PART_BYTES_MAX: u64 = 128 << 20;
const ROWS_MAX: u64 = 1 << 20;
const COLUMNS_MAX: usize = 1 << 14;
/// A spreadsheet keeps 15 digits of a number, and makes zeros of any more.
const EXACT_BELOW: f64 = 1e15;

pub(super) fn is_one(zip: &ZipArchive<impl Read + Seek>) -> Result<bool> {
    let has = |name| zip.index_for_name(name).is_some();
    if has("xl/workbook.bin") || (has("mimetype") && has("content.xml")) || has("word/document.xml")
    {
        return Err(Error::Invalid(
            "the file is a document, or a spreadsheet but not xlsx; save it as xlsx or CSV".into(),
        ));
    }
    Ok(has(WORKBOOK))
}

fn attribute<'a>(attributes: &'a [(String, String)], name: &str) -> &'a str {
    attributes.iter().find(|(own, _)| own == name).map_or("", |(_, value)| value)
}

fn events<'a, R: Read + Seek>(
    zip: &'a mut ZipArchive<R>,
    name: &str,
    bytes_max: u64,
) -> Result<Events<impl BufRead + use<'a, R>>> {
    let part = zip.by_name(name).map_err(|error| damaged(format!("{name}: {error}")))?;
    let size = part.size();
    if size > bytes_max {
        return Err(damaged(format!("{name} is larger than {} MiB", bytes_max >> 20)));
    }
    Ok(Events::new(BufReader::new(part.take(size + 1))))
}

/// Gives each start tag and each text of a part, with the names of the elements that it is in.
fn visit(
    zip: &mut ZipArchive<impl Read + Seek>,
    name: &str,
    mut visit: impl FnMut(&[String], &Part),
) -> Result<()> {
    if zip.index_for_name(name).is_none() {
        return Ok(());
    }
    let (mut events, mut path) = (events(zip, name, PART_BYTES_MAX)?, Vec::new());
    while let Some(part) = events.next().map_err(damaged)? {
        match &part {
            Part::Start { name, .. } => path.push(name.clone()),
            Part::End => _ = path.pop(),
            Part::Text(_) => {}
        }
        visit(&path, &part);
    }
    Ok(())
}

/// What the cells of all sheets refer to.
#[derive(Default)]
struct Book {
    /// The name and the part of each one that is not hidden.
    sheets: Vec<(String, String)>,
    texts: String,
    text_starts: Vec<u32>,
    /// By style.
    formats: Vec<Format>,
    counts_from_1904: bool,
}

#[derive(Clone, Copy, Default)]
enum Format {
    #[default]
    Plain,
    Date,
    /// Zeros in front make it this long.
    Padded(usize),
}

impl Format {
    fn of(id: &str, code: Option<&String>) -> Self {
        let Some(code) = code else {
            return if matches!(id.parse(), Ok(14..=17 | 22)) { Self::Date } else { Self::Plain };
        };
        let unquoted =
            String::from_iter(code.split(['"', '[', ']']).step_by(2)).to_ascii_lowercase();
        match () {
            () if code.len() <= 32 && code.bytes().all(|byte| byte == b'0') => {
                Self::Padded(code.len())
            }
            () if unquoted.contains("yy") || unquoted.contains("dd") => Self::Date,
            () => Self::Plain,
        }
    }
}

impl Book {
    fn read(zip: &mut ZipArchive<impl Read + Seek>) -> Result<Self> {
        let (mut book, mut targets, mut codes) = (Self::default(), HashMap::new(), HashMap::new());
        visit(zip, "xl/_rels/workbook.xml.rels", |_, part| {
            if let Part::Start { attributes, .. } = part {
                let target = attribute(attributes, "Target");
                let target =
                    target.strip_prefix('/').map_or_else(|| format!("xl/{target}"), Into::into);
                targets.insert(attribute(attributes, "Id").to_owned(), target);
            }
        })?;
        visit(zip, WORKBOOK, |_, part| {
            let Part::Start { name, attributes } = part else { return };
            let of = |name| attribute(attributes, name);
            book.counts_from_1904 |=
                name == "workbookPr" && ["1", "true"].contains(&of("date1904"));
            if name == "sheet" && !of("state").to_ascii_lowercase().contains("hidden") {
                book.sheets.extend(targets.remove(of("id")).map(|part| (of("name").into(), part)));
            }
        })?;
        visit(zip, "xl/styles.xml", |path, part| {
            let (Part::Start { name, attributes }, [.., parent, _]) = (part, path) else { return };
            let id = attribute(attributes, "numFmtId");
            match (&**parent, &**name) {
                ("numFmts", "numFmt") => {
                    _ = codes.insert(id.to_owned(), attribute(attributes, "formatCode").to_owned())
                }
                ("cellXfs", "xf") => book.formats.push(Format::of(id, codes.get(id))),
                _ => {}
            }
        })?;
        visit(zip, "xl/sharedStrings.xml", |path, part| match (part, path) {
            (Part::Start { name, .. }, _) if name == "si" => {
                book.text_starts.push(book.texts.len() as u32)
            }
            // `rPh` is a hint on how to pronounce it.
            (Part::Text(text), [.., parent, name]) if name == "t" && parent != "rPh" => {
                book.texts.push_str(text)
            }
            _ => {}
        })?;
        Ok(book)
    }

    /// `value` is what the cell holds, which its `kind` and `style` explain.
    fn cell(&self, kind: &str, style: &str, value: String) -> Result<String> {
        if kind == "s" {
            let start = |place: usize| self.text_starts.get(place).map(|start| *start as usize);
            let text = value.trim().parse().ok().and_then(|place| {
                Some(&self.texts[start(place)?..start(place + 1).unwrap_or(self.texts.len())])
            });
            return text
                .map(Into::into)
                .ok_or_else(|| damaged("a cell names a text that is not there"));
        }
        let number = value.parse::<f64>().ok().filter(|_| ["", "n"].contains(&kind));
        let format = style.parse().ok().and_then(|style: usize| self.formats.get(style).copied());
        Ok(match (number, format.unwrap_or_default()) {
            (None, _) if kind == "b" => if value == "1" { "TRUE" } else { "FALSE" }.into(),
            (None, _) => value,
            (Some(days), Format::Date) if let Some(date) = self.date(days) => date,
            (Some(number), _) if number.abs() >= EXACT_BELOW => {
                format!("{number:.14E}").replace('E', "E+")
            }
            (Some(number), Format::Padded(width)) => format!("{number:0width$}"),
            (Some(number), _) => number.to_string(),
        })
    }

    fn date(&self, days: f64) -> Option<String> {
        let epoch = if self.counts_from_1904 { date(1904, 1, 1) } else { date(1899, 12, 30) };
        let time = epoch
            .at(0, 0, 0, 0)
            .checked_add(SignedDuration::from_secs((days * 86_400.0).round() as i64))
            .ok()?;
        Some(time.strftime(if days.fract() == 0.0 { "%F" } else { "%F %T" }).to_string())
    }

    /// Gives each row that has any value, with its number, for as long as `take` returns true.
    fn rows(
        &self,
        mut events: Events<impl BufRead>,
        mut take: impl FnMut(u64, &[String]) -> Result<bool>,
    ) -> Result<()> {
        let (mut path, mut number, mut cells) = (Vec::new(), 0, Vec::<String>::new());
        let (mut of_cell, mut value, mut row_bytes) = (Vec::new(), String::new(), 0);
        let mut has_formula = false;
        while let Some(part) = events.next().map_err(damaged)? {
            match part {
                Part::Start { name, attributes } => {
                    match &*name {
                        "row" => {
                            number =
                                attribute(&attributes, "r").parse().unwrap_or(0).max(number + 1)
                        }
                        "c" => (of_cell, has_formula) = (attributes, false),
                        "f" => has_formula = true,
                        _ => {}
                    }
                    path.push(name);
                }
                Part::Text(text) if matches!(&path[..], [.., parent, name] if name == "v" || (name == "t" && parent != "rPh")) => {
                    value += &text
                }
                Part::Text(_) => {}
                Part::End => match path.pop().as_deref() {
                    Some("c") => {
                        let letters = attribute(&of_cell, "r")
                            .bytes()
                            .take_while(u8::is_ascii_uppercase)
                            .take(4);
                        let column = letters
                            .fold(0, |column, letter| column * 26 + usize::from(letter - b'@'));
                        cells.resize(
                            column.saturating_sub(1).max(cells.len()).min(COLUMNS_MAX),
                            String::new(),
                        );
                        let [kind, style] = ["t", "s"].map(|name| attribute(&of_cell, name));
                        let text = if value.is_empty() && has_formula && kind != "str" {
                            NOT_WORKED_OUT.into()
                        } else if value.is_empty() {
                            String::new()
                        } else {
                            self.cell(kind, style, std::mem::take(&mut value))?
                        };
                        row_bytes += text.len();
                        cells.push(text);
                    }
                    Some("row") => {
                        while cells.pop_if(|cell| cell.trim().is_empty()).is_some() {}
                        if !cells.is_empty() && !take(number, &cells)? {
                            break;
                        }
                        (cells, row_bytes) = (Vec::new(), 0);
                    }
                    _ => {}
                },
            }
            if row_bytes + value.len() > LINE_BYTES_MAX
                || cells.len() > COLUMNS_MAX
                || number > ROWS_MAX
            {
                return Err(damaged(format!(
                    "row {number} is longer than 256 KiB, or lies beyond a sheet's end"
                )));
            }
        }
        Ok(())
    }
}

fn quoted(cell: &str) -> String {
    let cell = cell.replace(['\r', '\n', '\0'], " ");
    if cell.contains([',', ';', '|', '\t', '"']) {
        format!("\"{}\"", cell.replace('"', "\"\""))
    } else {
        cell
    }
}

/// Gives the sheet's name, if there was a choice. `size` is that of the file as it came.
pub(super) fn write_csv(
    zip: &mut ZipArchive<impl Read + Seek>,
    wanted: Option<&str>,
    size: u64,
    csv: &mut dyn Write,
) -> Result<Option<String>> {
    let (book, mut filled) = (Book::read(zip)?, Vec::new());
    for sheet @ (_, part) in &book.sheets {
        book.rows(events(zip, part, u64::MAX)?, |_, _| {
            filled.push(sheet);
            Ok(false)
        })?;
    }
    let names = Vec::from_iter(filled.iter().map(|(name, _)| &**name));
    let (name, part) = filled[choose(&names, wanted, "sheet")?];
    let (mut line, mut width, mut written) = (1, 0, 0);
    book.rows(events(zip, part, u64::MAX)?, |number, cells| {
        // Empty cells at the end of a row are not stored.
        width = width.max(cells.len());
        let cells = cells.iter().map(|cell| quoted(cell)).chain(std::iter::repeat(String::new()));
        let text = "\n".repeat((number - line) as usize)
            + &Vec::from_iter(cells.take(width)).join(",")
            + "\n";
        (line, written) = (number + 1, written + text.len() as u64);
        limits::check(written, size)?;
        csv.write_all(text.as_bytes()).map(|()| true).map_err(no_room)
    })?;
    Ok((filled.len() > 1).then(|| name.clone()))
}
