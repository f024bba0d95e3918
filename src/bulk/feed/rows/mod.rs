//! The rows of a file, whatever its layout.

mod delimited;
mod header;
mod xml;

use std::io::Read;
use std::sync::Arc;

use super::Layout;
use crate::bulk::source::{Content, unreadable};
use crate::bulk::{Error, Result};
use crate::front::Failure;
use crate::proto::pdbi::Code;
use crate::text::{self, excerpt};
use delimited::Delimited;
pub(super) use header::{Header, Lacking};
use xml::Elements;

const START_BYTES: u64 = 4096;

#[derive(Clone)]
pub(in crate::bulk) struct Row {
    pub line: u64,
    /// For reports.
    pub text: String,
    pub(super) header: Arc<Header>,
    /// All cells, one after another, and where each ends.
    joined: String,
    ends: Vec<u32>,
}

impl Row {
    fn new(line: u64, text: String, header: Arc<Header>, cells: &[impl AsRef<str>]) -> Self {
        let mut joined = String::with_capacity(cells.iter().map(|cell| cell.as_ref().len()).sum());
        let ends = cells.iter().map(|cell| {
            joined.push_str(cell.as_ref());
            joined.len() as u32
        });
        Self { ends: ends.collect(), line, text, header, joined }
    }

    pub(super) fn cells(&self) -> usize {
        self.ends.len()
    }

    pub(super) fn cell(&self, place: usize) -> Option<&str> {
        let end = *self.ends.get(place)? as usize;
        Some(&self.joined[place.checked_sub(1).map_or(0, |before| self.ends[before] as usize)..end])
    }
}

pub(in crate::bulk) struct BadRow {
    pub line: u64,
    pub text: String,
    pub failure: Failure,
}

impl BadRow {
    pub(super) fn new(line: u64, text: &str, code: Code, description: String) -> Self {
        Self { line, text: excerpt(text, 1000), failure: Failure::of(code, description) }
    }

    pub(super) fn of_value(row: Row, why: String) -> Self {
        Self::new(row.line, &row.text, Code::InvalidValue, text::printable(&why))
    }
}

type Next = Result<Option<std::result::Result<Row, BadRow>>>;

enum Body {
    Delimited(Box<Delimited>),
    Xml(Box<Elements>),
}

pub(in crate::bulk) struct Rows {
    body: Body,
    /// With all that has been worked out.
    pub(super) layout: Layout,
}

impl Rows {
    /// It fails if the header lacks any of the `columns`.
    pub(super) fn open(content: &Content, layout: &Layout, columns: &[String]) -> Result<Self> {
        let mut start = Vec::new();
        content.bytes()?.take(START_BYTES).read_to_end(&mut start).map_err(unreadable)?;
        text::decode_text(&start).map_err(|error| Error::Invalid(error.to_string()))?;
        let named = content
            .is_sheet
            .then_some(encoding_rs::UTF_8)
            .or(layout.encoding)
            .or(text::xml::named_encoding(&start));
        let encoding = match named {
            Some(encoding) if !encoding.is_single_byte() => encoding,
            // Text in a code page is never valid UTF-8 by chance, so such a file has been saved anew.
            named => match text::encoding_of(content.bytes()?).map_err(unreadable)? {
                found if found.output_encoding() == encoding_rs::UTF_8 => found,
                found => named.unwrap_or(found),
            },
        };
        let mut layout =
            Layout { encoding: Some(encoding), member: content.member.clone(), ..layout.clone() };
        let is_xml =
            layout.delimiter.is_none() && encoding.decode(&start).0.trim_start().starts_with('<');
        let body = match (content.is_sheet, layout.element.is_some() || is_xml) {
            (false, true) => {
                Body::Xml(Elements::open(content, &mut layout, encoding, columns)?.into())
            }
            _ => Body::Delimited(Delimited::open(content, &mut layout, encoding, columns)?.into()),
        };
        Ok(Self { body, layout })
    }

    pub fn next(&mut self) -> Next {
        match &mut self.body {
            Body::Delimited(rows) => rows.next(),
            Body::Xml(rows) => rows.next(),
        }
    }

    /// What the user should know of how the file is read, if anything.
    pub fn remark(&self) -> String {
        match self.layout.encoding.filter(|it| *it != encoding_rs::UTF_8) {
            Some(encoding) => format!("the file is read as {}", encoding.name()),
            None => String::new(),
        }
    }
}
