//! SDS's files: CSV of one kind or of all, and XML with a request on each line.
//!
//! A record that its format has no place for is written as a directive: a comment that holds its kind and
//! its CSV row. So an export loses nothing, and the original can still read it.

mod csv;
mod export;

use super::code::{Code, Result};
use super::command::Write;
use super::records::key::Kind;
use super::wire::request::{Body, Request};
use crate::bulk::marks::{self, DIRECTIVE, END_MARK, XML_END_MARK};
use crate::bulk::{Exporter, Mode, Reader};
use crate::front::Parsed;
use crate::proto::v1::{ExportRequest, ImportOptions};
use crate::text::xml::Comments;
use crate::text::{Line, plain};
use crate::values::Keyword;

const FORMAT_START: &str = "sds-";
const TITLE_LINES_MAX: u64 = 10;
const WHICH_KIND: &str = "the file is a CSV of SDS, but of which kind? Name it as import_1_imsi.csv, or give the format as sds-imsi";
const NO_HEADING: &str = "no heading, such as # imsi, comes before it";
const XML_DIRECTIVE: &str = "<!--pdba ";

#[derive(Clone, Copy, PartialEq)]
enum Format {
    Xml,
    /// With no kind, headings say which.
    Csv(Option<Kind>),
    Hlrr,
}

impl Format {
    /// `None` if the word is not about SDS.
    fn named(word: &str) -> Option<std::result::Result<Self, String>> {
        Some(match word.to_ascii_lowercase().strip_prefix(FORMAT_START)? {
            "xml" => Ok(Self::Xml),
            "csv" => Ok(Self::Csv(None)),
            kind => Kind::from_word(kind).map(|kind| Self::Csv(Some(kind))).ok_or_else(|| {
                format!(
                    "the format {word:?} is not {FORMAT_START} and one of xml, csv, {}",
                    Kind::WORDS.join(", ")
                )
            }),
        })
    }
}

/// As in `import_17_imsi.csv`.
fn kind_in_name(name: &str) -> Option<Kind> {
    let name = name.rsplit(['/', '\\']).next()?.to_ascii_lowercase();
    let stem = name
        .trim_end_matches(".gz")
        .rsplit_once('.')
        .filter(|it| ["csv", "xlsx"].contains(&it.1))?
        .0
        .strip_prefix("import_")?;
    Kind::from_word(stem.rsplit('_').next()?)
}

fn may_be_request(line: &Line) -> bool {
    let text = line.text.to_ascii_lowercase();
    ["subscriber", "domain", XML_DIRECTIVE].iter().any(|word| text.contains(word))
}

/// `None` if the file is not SDS's.
pub(crate) fn reader(
    options: &ImportOptions,
    name: &str,
    start: &[Line],
) -> Option<std::result::Result<Box<dyn Reader>, String>> {
    let own = marks::own_format(start).map(Format::named);
    if options.format.is_empty() && matches!(own, Some(None)) {
        return None;
    }
    let own = own.flatten().and_then(std::result::Result::ok);
    let (is_export, is_of_splits_alone) =
        (own.is_some(), own == Some(Format::Csv(Some(Kind::Split))));
    let mut data = start.iter().filter(|line| marks::is_data(line));
    let is_title = |line: &Line| {
        line.number <= TITLE_LINES_MAX && marks::may_be_title(line) && !csv::is_row(&line.text)
    };
    let first = data
        .clone()
        .find(|line| !is_title(line))
        .filter(|line| csv::is_row(&line.text))
        .or(data.next());
    let format = match (options.format.as_str(), kind_in_name(name)) {
        ("", _) if let Some(own) = own => Ok(own),
        ("", _) if first.is_some_and(|line| line.has_mark("<")) => {
            (start.iter().any(may_be_request)).then_some(Ok(Format::Xml))?
        }
        ("", Some(kind)) => Ok(Format::Csv(Some(kind))),
        ("", None) if first.is_some_and(|line| csv::is_row(&line.text)) => Ok(Format::Csv(None)),
        (word, kind) => Format::named(word)?
            .map(|it| if it == Format::Csv(None) { Format::Csv(kind) } else { it }),
    };
    let title_until =
        first.filter(|line| csv::is_row(&line.text)).map_or(0, |line| line.number - 1);
    let mut above =
        start.iter().take_while(|line| first.is_none_or(|first| line.number < first.number));
    let has_no_heading = first.is_some() && !above.any(|line| csv::heading(&line.text).is_some());
    Some(format.and_then(|format| {
        options.refuse_those_of_epap()?;
        if format == Format::Csv(None) && has_no_heading {
            return Err(WHICH_KIND.into());
        }
        let kind =
            if let Format::Csv(Some(kind)) = format { Ok(kind) } else { Err(NO_HEADING.into()) };
        let comments = Comments::default();
        Ok(Box::new(File { format, kind, is_export, is_of_splits_alone, title_until, comments })
            as _)
    }))
}

/// `None` if the format is not SDS's.
pub(crate) fn exporter(
    request: &ExportRequest,
    mode: Mode,
) -> Option<std::result::Result<Box<dyn Exporter>, String>> {
    let is_hlrr = request.format.eq_ignore_ascii_case("hlrr");
    let format = if is_hlrr { Ok(Format::Hlrr) } else { Format::named(&request.format)? };
    Some(
        request
            .refuse_columns()
            .and(format)
            .map(|format| Box::new(export::Export::new(format, mode)) as _),
    )
}

struct File {
    format: Format,
    /// Of the rows that come now, or why that is not known.
    kind: std::result::Result<Kind, String>,
    /// The line before the first row.
    title_until: u64,
    is_export: bool,
    is_of_splits_alone: bool,
    comments: Comments,
}

fn request(text: &str) -> Result<Write> {
    match Request::from_xml(text.as_bytes()).body? {
        Body::Write(write) => Ok(*write),
        _ => Err(Code::BadImportCommand.because("a file takes only inserts, updates and deletes")),
    }
}

impl File {
    fn write_in(&mut self, line: &Line) -> Option<Result<Write>> {
        let text = line.text.trim();
        if self.format == Format::Xml {
            let rest = plain(self.comments.strip(line));
            let Some(directive) =
                text.strip_prefix(XML_DIRECTIVE).and_then(|it| it.strip_suffix("-->"))
            else {
                return (!rest.is_empty()).then(|| request(&rest));
            };
            let row = quick_xml::escape::unescape(directive)
                .map_err(|error| Code::InvalidXml.because(error.to_string()));
            return Some(row.and_then(|row| csv::directive(&format!("{DIRECTIVE}{row}"))));
        }
        if line.has_mark(DIRECTIVE) {
            return Some(csv::directive(text));
        }
        if marks::comment(text).is_some() {
            self.take_heading(line);
        }
        (marks::is_data(line) && line.number > self.title_until).then(|| match &self.kind {
            Ok(kind) => csv::row(*kind, text),
            Err(why) => Err(Code::ParseFailed.because(why)),
        })
    }

    /// A comment that may be meant as the heading of another kind leaves the rows under it with none.
    fn take_heading(&mut self, line: &Line) {
        let Some(kind) = csv::heading(&line.text) else {
            if csv::starts_like_heading(&line.text).is_some_and(|kind| self.kind != Ok(kind)) {
                self.kind =
                    Err(format!("the heading in line {} names no one kind of record", line.number));
            }
            return;
        };
        self.kind = match self.format {
            Format::Csv(Some(named)) if named != kind && !self.is_export => Err(format!(
                "the heading in line {} says {kind}, but the file's name or format says {named}",
                line.number
            )),
            _ => Ok(kind),
        };
    }
}

impl Reader for File {
    fn read(&mut self, line: &Line, found: &mut dyn FnMut(&str, Parsed)) {
        let Some(mut write) = self.write_in(line) else { return };
        if let Ok(Write::Split { asked, .. }) = &mut write {
            asked.has_loose_twins = asked.is_copy && self.is_of_splits_alone;
        }
        if line.too_long {
            let start = &line.text[..line.text.floor_char_boundary(120)];
            return found(start, Err(Code::ParseFailed.because("the line is too long").into()));
        }
        found(&line.text, write.map(|write| Box::new(write) as _).map_err(Into::into));
    }

    fn has_comments(&self) -> bool {
        self.format == Format::Xml
    }

    fn end_mark(&self) -> Option<&'static str> {
        self.is_export.then_some(if self.format == Format::Xml { XML_END_MARK } else { END_MARK })
    }
}
