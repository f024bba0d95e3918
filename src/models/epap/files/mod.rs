//! EPAP's files: PDBI commands, raw delimited text, and CSV with a header.
//!
//! Every format can hold a line that starts with `#pdba`, which other programs take for a comment.
//! It names a dialect, allows nested blocks, notes a seam or holds a command,
//! so that an export loses nothing that its format lacks.

mod action;
mod columns;
mod commands;
mod csv;
mod delimited;
mod export;
mod placed;
mod recent;
mod sheet;

use std::borrow::Cow;

use super::code::{Code, Detail, Refusal};
use super::wire::{Dialect, REQUEST_BYTES_MAX, Style};
use crate::bulk::marks::{
    DIRECTIVE, END_MARK, comment, is_blank, is_data, is_sep, may_be_title, own_format,
};
use crate::bulk::{Exporter, Mode, Reader};
use crate::front::Parsed;
use crate::front::settings::Settings;
use crate::proto::v1::{ExportRequest, ImportOptions};
use crate::text::cells::{self, Splitter};
use crate::text::{Line, excerpt};
use crate::values::{Keyword, keywords};
use action::Source;
pub(crate) use action::{command_of, failure_in_full};
pub(crate) use commands::{parse_as_whole, parse_in_full, split};
pub(crate) use placed::parse_placed;

const WRITE_A_FEED: &str = "say how to read it in a feed, which `pdba feed guess` drafts";

keywords! { Format { Pdbi = "pdbi", Delimited = "delimited", Csv = "csv" } }

pub(crate) fn reader(
    options: &ImportOptions,
    start: &[Line],
    settings: &Settings,
) -> Result<Box<dyn Reader>, String> {
    let style = Style::new(settings, Dialect::from_option("dialect", &options.dialect)?);
    // An export has its numbers in full, and names its own dialect.
    let is_export = own_format(start).is_some();
    let style = if is_export { Style::default() } else { style };
    let format = match options.format.as_str() {
        "" => recognise(start)?,
        word => {
            Format::from_option("format", word).map_err(|why| why + ", sds-csv, sds-xml, ixml")?
        }
    };
    let has_data = start.iter().any(is_data);
    let body = match format {
        Format::Csv if has_data => Body::Csv(csv::Csv::new(start, options)?.into()),
        _ if has_data && options.update => {
            return Err("only a CSV can be imported with update".into());
        }
        Format::Delimited => Body::Delimited(delimited::Delimited::default().into()),
        Format::Csv | Format::Pdbi => Body::Commands,
    };
    let source = if is_export { Source::OwnExport } else { Source::Epap };
    let begins =
        |line: &&Line| commands::is_command(&line.text) || delimited::is_heading(&line.text);
    let is_title =
        |line: &Line| !is_data(line) || (may_be_title(line) && !line.text.contains(['(', '_']));
    let title_until = start
        .iter()
        .find(begins)
        .filter(|_| !matches!(body, Body::Csv(_)))
        .map_or(0, |line| line.number - 1);
    let title_until =
        if start.iter().take(title_until as usize).all(is_title) { title_until } else { 0 };
    Ok(Box::new(File { body, style, source, may_nest: false, title_until }))
}

pub(crate) fn exporter(
    request: &ExportRequest,
    mode: Mode,
    settings: &Settings,
) -> Result<Box<dyn Exporter>, String> {
    Ok(Box::new(export::Export::new(sheet::Sheet::new(request, settings)?, mode)))
}

fn malformed(reason: &'static str) -> Refusal {
    Code::ParseFailed.with(Detail::Syntax { reason, location: None })
}

fn cells_of<'a>(splitter: &mut Splitter, line: &'a str) -> Result<Vec<Cow<'a, str>>, Refusal> {
    splitter.split(line).ok_or_else(|| malformed("Missing quote"))
}

fn cell_value<'a>(cell: &'a str, label: &str) -> Result<&'a str, Refusal> {
    cells::value(cell, label).map_err(|why| Code::InvalidValue.because(why))
}

fn recognise(start: &[Line]) -> Result<Format, String> {
    let first_data = start.iter().position(is_data).unwrap_or(start.len());
    let has_heading = start[..first_data].iter().any(|line| delimited::is_heading(&line.text));
    let is_command = |line: &Line| commands::is_command(&line.text);
    match start.get(first_data) {
        _ if let Some(format) = own_format(start) => {
            Ok(if format.eq_ignore_ascii_case("pdbi") { Format::Pdbi } else { Format::Delimited })
        }
        Some(line) if is_command(line) => Ok(Format::Pdbi),
        None if has_heading => Ok(Format::Delimited),
        None => Ok(Format::Pdbi),
        _ if csv::header_line(start).is_some_and(|line| !has_heading || is_data(line)) => {
            Ok(Format::Csv)
        }
        _ if start.iter().any(is_command) => Ok(Format::Pdbi),
        _ if start.iter().any(|line| delimited::is_heading(&line.text)) => Ok(Format::Delimited),
        Some(line) if line.has_mark("<") => {
            Err(format!("the file is XML, but not SDS's or UDR's; {WRITE_A_FEED}"))
        }
        Some(line) => Err(format!(
            "the file is not PDBI commands, a CSV with a header such as dn,rn,pt, or delimited text \
             with headings such as \"# Single DNs\": line {} is {:?}; {WRITE_A_FEED}",
            line.number,
            excerpt(&line.text, 40),
        )),
    }
}

enum Body {
    Commands,
    Delimited(Box<delimited::Delimited>),
    Csv(Box<csv::Csv>),
}

struct File {
    body: Body,
    style: Style,
    source: Source,
    may_nest: bool,
    /// The last line above the first command or heading, if all of those are a title.
    title_until: u64,
}

impl File {
    fn obey(&mut self, line: &Line, found: &mut dyn FnMut(&str, Parsed)) {
        let text = comment(&line.text).unwrap_or_default()[DIRECTIVE.len() - 1..].trim_start();
        let text = text.trim_end_matches([' ', '\t', ',', ';', '|', '"']);
        let (word, value) = text.split_once([' ', '\t']).unwrap_or_default();
        match (&*word.to_ascii_lowercase(), value.trim()) {
            ("dialect", name) if let Some(dialect) = Dialect::from_word(name) => {
                self.style.dialect = dialect
            }
            ("nesting", name) if let Some(may_nest) = bool::from_word(name) => {
                self.may_nest = may_nest
            }
            ("seam", dn) => found(text, commands::parse_seam(dn)),
            _ => found(text, commands::parse(text, Style::plain(Dialect::Full), Source::OwnExport)),
        }
    }

    fn take(&mut self, line: &Line, found: &mut dyn FnMut(&str, Parsed)) {
        let is_directive = line.has_mark(DIRECTIVE);
        if line.too_long || line.text.len() > REQUEST_BYTES_MAX {
            if is_directive || comment(&line.text).is_none() {
                found(&line.text[..line.text.floor_char_boundary(120)], Err(action::too_long()));
            }
            return;
        }
        match (&mut self.body, comment(&line.text)) {
            _ if is_directive => self.obey(line, found),
            (Body::Delimited(delimited), Some(comment)) => delimited.take_heading(comment),
            (Body::Csv(csv), Some(comment)) if !csv.may_be_row(line, comment) => {}
            (Body::Commands, Some(_)) => {}
            _ if is_blank(&line.text) || is_sep(line) => {}
            _ if self.title_until >= line.number => {}
            (Body::Commands, _) => split(&line.text)
                .for_each(|text| found(text, commands::parse(text, self.style, self.source))),
            (Body::Delimited(delimited), _) => {
                found(&line.text, delimited.row(&line.text, self.style.dialect, self.source))
            }
            (Body::Csv(csv), _) => {
                csv.row(line, self.style).into_iter().for_each(|row| found(&line.text, row))
            }
        }
    }
}

impl Reader for File {
    fn read(&mut self, line: &Line, found: &mut dyn FnMut(&str, Parsed)) {
        let may_nest = self.may_nest;
        self.take(line, &mut |text, parsed| {
            found(text, if may_nest { parsed.map(action::nesting) } else { parsed })
        });
    }

    fn read_deferred(&self, text: &str) -> Parsed {
        parse_in_full(text)
    }

    fn remark(&self) -> String {
        match &self.body {
            Body::Csv(csv) if !csv.left_out.is_empty() => {
                format!("columns that are no fields are left out: {}", csv.left_out.join(", "))
            }
            _ => String::new(),
        }
    }

    fn end_mark(&self) -> Option<&'static str> {
        (self.source == Source::OwnExport).then_some(END_MARK)
    }
}
