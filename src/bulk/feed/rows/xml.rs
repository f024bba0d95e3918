//! Rows that are elements of an XML document. Their cells are their attributes and the elements in them.

use std::collections::BTreeMap;
use std::io::{BufReader, Read};
use std::sync::Arc;

use encoding_rs::Encoding;
use encoding_rs_io::DecodeReaderBytesBuilder;

use super::{BadRow, Header, Lacking, Next, Row};
use crate::bulk::feed::Layout;
use crate::bulk::source::Content;
use crate::bulk::{Error, LINE_BYTES_MAX, Result};
use crate::proto::pdbi::Code;
use crate::text::xml::{Events, Part};
use crate::text::{plain, printable};

/// How much of the document tells which element is a row.
const PARTS_SAMPLED: usize = 20_000;
const CELLS_MAX: usize = 1000;

type Document = Events<BufReader<Box<dyn Read + Send>>>;

fn open(content: &Content, encoding: &'static Encoding) -> Result<Document> {
    let mut decoder = DecodeReaderBytesBuilder::new();
    let decoded =
        decoder.encoding(Some(encoding)).bom_override(true).strip_bom(true).build(content.bytes()?);
    Ok(Events::new(BufReader::new(Box::new(decoded))))
}

fn next(document: &mut Document) -> Result<Option<Part>> {
    document.next().map_err(|why| {
        Error::Invalid(printable(&format!("the file is XML that cannot be read: {why}")))
    })
}

/// Of the elements that hold the most of the `columns`, the one that comes most often, and then the innermost.
fn row_element(mut document: Document, columns: &[String]) -> Result<Option<String>> {
    // For each that is open: its name, which of the columns are in it, and whether it has attributes and elements.
    let mut open = Vec::<(String, Vec<bool>, [bool; 2])>::new();
    let mut fits = BTreeMap::<String, (usize, usize, bool, usize)>::new();
    let marks = |name: &str| Vec::from_iter(columns.iter().map(|it| it.eq_ignore_ascii_case(name)));
    let add = |all: &mut Vec<bool>, more: &[bool]| {
        all.iter_mut().zip(more).for_each(|(has, more)| *has |= more)
    };
    for _ in 0..PARTS_SAMPLED {
        match next(&mut document)? {
            Some(Part::Start { name, attributes }) => {
                let mut held = vec![false; columns.len()];
                attributes.iter().for_each(|(name, _)| add(&mut held, &marks(name)));
                open.push((name, held, [!attributes.is_empty(), false]));
            }
            Some(Part::End) => {
                let Some((name, held, [has_attributes, has_elements])) = open.pop() else { break };
                if let Some(parent) = open.last_mut() {
                    add(&mut parent.1, &held);
                    add(&mut parent.1, &marks(&name));
                    parent.2[1] = true;
                }
                if has_attributes || has_elements {
                    let fit = fits.entry(name).or_default();
                    *fit = (
                        fit.0.max(held.iter().filter(|it| **it).count()),
                        fit.1 + 1,
                        has_elements && !open.is_empty(),
                        open.len(),
                    );
                }
            }
            Some(Part::Text(_)) => {}
            None => break,
        }
    }
    Ok(fits.into_iter().max_by_key(|(_, fit)| *fit).map(|(name, _)| name))
}

pub(super) struct Elements {
    document: Document,
    element: String,
    /// That of the latest row.
    header: Arc<Header>,
    first_names: Option<Vec<String>>,
    /// The columns that no row has had so far.
    unseen: Vec<String>,
    /// Another element that has cells in it, while no row has come.
    other: Option<String>,
    depth: usize,
}

impl Elements {
    pub fn open(
        content: &Content,
        layout: &mut Layout,
        encoding: &'static Encoding,
        columns: &[String],
    ) -> Result<Self> {
        if layout.element.is_none() {
            layout.element = row_element(open(content, encoding)?, columns)?;
        }
        let element = layout
            .element
            .as_deref()
            .unwrap_or_default()
            .rsplit(':')
            .next()
            .unwrap_or_default()
            .into();
        Ok(Self {
            document: open(content, encoding)?,
            element,
            header: Arc::default(),
            first_names: None,
            unseen: columns.into(),
            other: None,
            depth: 0,
        })
    }

    pub fn next(&mut self) -> Next {
        while let Some(part) = next(&mut self.document)? {
            match part {
                Part::Start { name, attributes } if name == self.element => {
                    return self.row(attributes).map(Some);
                }
                Part::Start { name, .. } => {
                    self.depth += 1;
                    self.other = self.other.take().or((self.depth == 2).then_some(name));
                }
                Part::End => self.depth -= 1,
                Part::Text(_) => {}
            }
        }
        match (self.unseen.first(), &self.other) {
            (_, Some(other)) if !self.header.is_of_one_row => Err(Error::Invalid(format!(
                "the file has no element <{}>, but such as <{other}>",
                self.element
            ))),
            (Some(name), _) if self.header.is_of_one_row => {
                Err(Error::Invalid(self.header.explain(name, &Lacking::Absent)))
            }
            _ => Ok(None),
        }
    }

    fn row(
        &mut self,
        mut cells: Vec<(String, String)>,
    ) -> Result<std::result::Result<Row, BadRow>> {
        // For each element that is open: its name, unless another has come in it, and its text.
        let (line, mut open, mut bytes) =
            (self.document.line, vec![(Some(self.element.clone()), String::new())], 0);
        while !open.is_empty() {
            match next(&mut self.document)?.unwrap_or(Part::End) {
                Part::Start { name, attributes } => {
                    bytes += name.len()
                        + attributes
                            .iter()
                            .map(|(name, value)| name.len() + value.len())
                            .sum::<usize>();
                    open.last_mut().into_iter().for_each(|parent| parent.0 = None);
                    open.push((Some(name), String::new()));
                    cells.extend(attributes);
                }
                Part::Text(text) => {
                    bytes += text.len();
                    open.last_mut().into_iter().for_each(|own| own.1 += &text);
                }
                Part::End => cells.extend(open.pop().and_then(|(name, text)| Some((name?, text)))),
            }
            if bytes > LINE_BYTES_MAX || cells.len() > CELLS_MAX {
                return Err(Error::Invalid(format!(
                    "the <{}> in line {line} is longer than 256 KiB, or has over {CELLS_MAX} cells",
                    self.element
                )));
            }
        }
        let (names, values): (Vec<_>, Vec<_>) =
            cells.into_iter().map(|(name, value)| (name, plain(value.trim()))).unzip();
        let text = Vec::from_iter(
            names.iter().zip(&values).map(|(name, value)| format!("{name}={value}")),
        )
        .join(" ");
        if !self.header.is_of_one_row || names != self.header.names {
            let first = self.first_names.get_or_insert_with(|| names.clone());
            let differs_from = names.iter().zip(first).position(|(own, first)| own != first);
            self.header = Arc::new(Header { names, is_of_one_row: true, differs_from });
            self.unseen.retain(|name| matches!(self.header.place(name), Err(Lacking::Absent)));
        }
        Ok(match text.contains(char::REPLACEMENT_CHARACTER) {
            true => Err(BadRow::new(
                line,
                &text,
                Code::ParseFailed,
                "the row is not in the file's encoding".into(),
            )),
            false => Ok(Row::new(line, text, self.header.clone(), &values)),
        })
    }
}
