//! An XML document of any size, one part at a time.

use std::io::{BufRead, Read, Take};

use quick_xml::escape::resolve_predefined_entity;
use quick_xml::events::Event;
use quick_xml::{Reader, XmlVersion};

use crate::text::excerpt;

const PART_BYTES_MAX: u64 = 1 << 20;
const DEPTH_MAX: usize = 64;

/// Names are without their namespace prefix.
pub(crate) enum Part {
    Start {
        name: String,
        attributes: Vec<(String, String)>,
    },
    /// An element's text may come in several.
    Text(String),
    End,
}

/// A DTD is passed over, so none of its entities is known.
pub(crate) struct Events<R> {
    reader: Reader<Take<R>>,
    buffer: Vec<u8>,
    depth: usize,
    /// Counted from 1.
    pub line: u64,
}

impl<R: BufRead> Events<R> {
    /// `document` is in UTF-8.
    pub fn new(document: R) -> Self {
        let mut reader = Reader::from_reader(Read::take(document, 0));
        reader.config_mut().expand_empty_elements = true;
        Self { reader, buffer: Vec::new(), depth: 0, line: 1 }
    }

    /// `None` at the end of a document that is whole.
    pub fn next(&mut self) -> Result<Option<Part>, String> {
        loop {
            self.buffer.clear();
            self.reader.get_mut().set_limit(PART_BYTES_MAX);
            let part = match self.reader.read_event_into(&mut self.buffer) {
                Ok(Event::Eof) if self.depth == 0 => return Ok(None),
                Ok(Event::Eof) => Err("it ends before its last element is closed".into()),
                Ok(event) => part(&event),
                Err(error) => Err(error.to_string()),
            };
            let part = match (part, self.reader.get_ref().limit()) {
                (_, 0) => Err("a tag, a text or a comment is longer than 1 MiB".into()),
                (Ok(Some(Part::Start { .. })), _) if self.depth == DEPTH_MAX => {
                    Err(format!("it is nested deeper than {DEPTH_MAX}"))
                }
                (part, _) => part,
            };
            let part = part.map_err(|why| format!("line {}: {}", self.line, excerpt(&why, 200)))?;
            self.line += memchr::memchr_iter(b'\n', &self.buffer).count() as u64;
            match part {
                Some(Part::Start { .. }) => self.depth += 1,
                Some(Part::End) => self.depth = self.depth.saturating_sub(1),
                Some(Part::Text(_)) => {}
                None => continue,
            }
            return Ok(part);
        }
    }
}

fn part(event: &Event) -> Result<Option<Part>, String> {
    Ok(Some(match event {
        Event::Start(tag) => {
            let mut attributes = Vec::new();
            for attribute in tag.attributes().with_checks(false) {
                let attribute = attribute.map_err(|error| error.to_string())?;
                let value = attribute
                    .normalized_value(XmlVersion::Implicit1_0)
                    .map_err(|error| error.to_string())?;
                if !attribute.key.0.starts_with("xmlns") {
                    attributes.push((attribute.key.local_name().into_inner().into(), value.into()));
                }
            }
            Part::Start { name: tag.local_name().into_inner().into(), attributes }
        }
        Event::End(_) => Part::End,
        Event::Text(text) => Part::Text(text.xml10_content().into()),
        Event::CData(text) => Part::Text(text.xml10_content().into()),
        Event::GeneralRef(name) => {
            let character = name.resolve_char_ref().map_err(|error| error.to_string())?;
            let text =
                character.map(String::from).or(resolve_predefined_entity(name).map(Into::into));
            Part::Text(text.ok_or_else(|| format!("&{}; is not known", &**name))?)
        }
        Event::Comment(text) if text.contains("<!--") => {
            return Err("a comment is not closed before the next".into());
        }
        _ => return Ok(None),
    }))
}
