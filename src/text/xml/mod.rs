//! Small XML documents as trees, and text made safe to put in one.
//!
//! A document with a DTD is refused, so no entity is ever declared, expanded or fetched.

mod comments;
mod events;
mod strict;

use std::borrow::Cow;
use std::ops::Range;

use encoding_rs::{Encoding, UTF_8};
use quick_xml::escape::resolve_predefined_entity;
use quick_xml::events::{BytesStart, Event};
use quick_xml::{Reader, XmlVersion};

use super::excerpt;
pub(crate) use comments::Comments;
pub(crate) use events::{Events, Part};

const DEPTH_MAX: usize = 16;
const ELEMENTS_MAX: usize = 50_000;
const ATTRIBUTES_MAX: usize = 32;

/// Names are without their namespace prefix.
#[derive(Clone, Debug, Default)]
pub(crate) struct Element {
    pub name: String,
    /// Those that belong to XML itself are left out.
    pub attributes: Vec<(String, String)>,
    /// Those that have a namespace prefix, without it.
    pub qualified: Vec<(String, String)>,
    /// All that is directly in it, joined.
    pub text: String,
    pub children: Vec<Element>,
    /// Where it stands in the document.
    pub span: Range<usize>,
}

#[derive(Debug)]
pub(crate) struct Malformed {
    pub why: String,
    /// The outermost element, if its start could be read.
    pub root: Option<Box<Element>>,
}

impl Element {
    pub fn parse(document: &str) -> Result<Self, Malformed> {
        Self::parse_by(document, None)
    }

    /// For what is kept as XML, and so must be well-formed to every reader.
    pub fn parse_strictly(document: &str) -> Result<Self, Malformed> {
        Self::parse_by(document, Some(strict::Rules::default()))
    }

    fn parse_by(document: &str, rules: Option<strict::Rules>) -> Result<Self, Malformed> {
        let mut open = Vec::new();
        read(document, rules, &mut open).map_err(|why| Malformed {
            why: excerpt(&why, 200),
            root: open.into_iter().next().map(Box::new),
        })
    }

    /// In any letter case.
    pub fn is(&self, name: &str) -> bool {
        self.name.eq_ignore_ascii_case(name)
    }

    pub fn attribute(&self, name: &str) -> Option<&str> {
        let found = self.attributes.iter().find(|(own, _)| own.eq_ignore_ascii_case(name));
        found.map(|(_, value)| value.as_str())
    }

    pub fn child(&self, name: &str) -> Option<&Self> {
        self.children.iter().find(|child| child.is(name))
    }

    fn open(tag: &BytesStart, start: usize) -> Result<Self, String> {
        let name = checked_name(tag.local_name().into_inner())?;
        let mut element = Self { name, span: start..start, ..Self::default() };
        for (count, attribute) in tag.attributes().enumerate() {
            if count == ATTRIBUTES_MAX {
                return Err(format!("an element has more than {ATTRIBUTES_MAX} attributes"));
            }
            let attribute = attribute.map_err(|error| error.to_string())?;
            let value = attribute.normalized_value(XmlVersion::Implicit1_0);
            let (name, value) = (attribute.key.0, value.map_err(|error| error.to_string())?);
            if attribute.value.contains('<') || !value.chars().all(is_allowed) {
                return Err(format!("the attribute {name} has a character that it must not"));
            }
            if !name.contains(':') && name != "xmlns" {
                element.attributes.push((checked_name(name)?, value.into()));
            } else if let Some((_, name)) = name.split_once(':').filter(|it| it.0 != "xmlns") {
                element.qualified.push((name.into(), value.into()));
            }
        }
        Ok(element)
    }
}

/// What a document's byte-order mark or declaration says, if either does.
pub(crate) fn named_encoding(start: &[u8]) -> Option<&'static Encoding> {
    if let Some((encoding, _)) = Encoding::for_bom(start) {
        return Some(encoding);
    }
    let declaration = start.strip_prefix(b"<?xml")?.split(|byte| *byte == b'>').next()?;
    let value = &declaration[memchr::memmem::find(declaration, b"encoding")?..];
    let label = value.split(|byte| b"\"'".contains(byte)).nth(1)?;
    // What could be read so far is not in UTF-16, whatever it says.
    Encoding::for_label(label).filter(|it| it.is_ascii_compatible())
}

/// `None` if it is not in the encoding that it names, or else in UTF-8.
pub(crate) fn decode(document: &[u8]) -> Option<Cow<'_, str>> {
    let (text, _, is_malformed) = named_encoding(document).unwrap_or(UTF_8).decode(document);
    (!is_malformed).then_some(text)
}

fn checked_name(name: &str) -> Result<String, String> {
    if strict::is_name(name) { Ok(name.into()) } else { Err(format!("{name:?} is not a name")) }
}

fn is_allowed(character: char) -> bool {
    matches!(character, '\t' | '\n' | '\r' | ' '..='\u{fffd}' | '\u{10000}'..)
}

fn read(
    document: &str,
    mut rules: Option<strict::Rules>,
    open: &mut Vec<Element>,
) -> Result<Element, String> {
    if let Some(character) = document.chars().find(|it| !is_allowed(*it)) {
        return Err(format!("{character:?} is no character of XML"));
    }
    let unmarked = document.trim_start_matches('\u{feff}');
    let (mut reader, skipped) = (Reader::from_str(unmarked), document.len() - unmarked.len());
    reader.config_mut().expand_empty_elements = true;
    reader.config_mut().check_comments = true;
    let (mut root, mut elements) = (None, 0);
    loop {
        let start = skipped + reader.buffer_position() as usize;
        let event = reader.read_event().map_err(|error| error.to_string())?;
        rules.iter_mut().try_for_each(|rules| rules.check(&event))?;
        let text = match event {
            Event::Start(_) if root.is_some() => return Err("it has a second root".into()),
            Event::Start(_) if open.len() == DEPTH_MAX => {
                return Err(format!("it is nested deeper than {DEPTH_MAX}"));
            }
            Event::Start(_) if elements == ELEMENTS_MAX => {
                return Err(format!("it has more than {ELEMENTS_MAX} elements"));
            }
            Event::Start(tag) => {
                elements += 1;
                open.push(Element::open(&tag, start)?);
                continue;
            }
            Event::End(_) => {
                let mut element = open.pop().ok_or("it has an end tag too many")?;
                element.span.end = skipped + reader.buffer_position() as usize;
                match open.last_mut() {
                    Some(parent) => parent.children.push(element),
                    None => root = Some(element),
                }
                continue;
            }
            Event::Text(text) => text.xml10_content(),
            Event::CData(text) => text.xml10_content(),
            Event::GeneralRef(name) => {
                let character = name.resolve_char_ref().map_err(|error| error.to_string())?;
                let text = character.filter(|it| is_allowed(*it)).map(|it| it.to_string().into());
                text.or(resolve_predefined_entity(&name).map(Cow::Borrowed))
                    .ok_or_else(|| format!("&{}; is not known", &*name))?
            }
            Event::DocType(_) => return Err("it has a DTD, which is not allowed".into()),
            Event::Eof => {
                let unclosed = |it: &Element| format!("<{}> is not closed", it.name);
                return root
                    .ok_or_else(|| open.last().map_or("it has no element".into(), unclosed));
            }
            Event::Empty(_) | Event::Comment(_) | Event::Decl(_) | Event::PI(_) => continue,
        };
        match open.last_mut() {
            Some(element) => element.text.push_str(&text),
            None if text.trim().is_empty() => {}
            None => return Err("it has text outside its root".into()),
        }
    }
}

/// For an element's text or an attribute's value. The result is one line.
pub(crate) fn escape(text: &str) -> Cow<'_, str> {
    let escaped = quick_xml::escape::escape(text);
    if escaped.chars().all(|it| (' '..='~').contains(&it)) {
        return escaped;
    }
    // Readers of lines would change some of these.
    let safe = |it: char| match it {
        _ if !is_allowed(it) => "?".into(),
        ' '..='~' => it.to_string(),
        _ if it.is_alphanumeric() => it.to_string(),
        _ => format!("&#{};", u32::from(it)),
    };
    escaped.chars().map(safe).collect::<String>().into()
}

/// Adds an element that holds only text.
pub(crate) fn put(document: &mut String, name: &str, text: &str) {
    document.extend(["<", name, ">", &escape(text), "</", name, ">"]);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_document_is_read_in_the_encoding_that_it_names() {
        let latin = b"<?xml version='1.0' encoding='ISO-8859-1'?><a>\xe9</a>";
        assert!(decode(latin).unwrap().ends_with("<a>é</a>"));
        let wide = Vec::from_iter("\u{feff}<a>é</a>".encode_utf16().flat_map(u16::to_be_bytes));
        assert_eq!(decode(&wide).unwrap(), "<a>é</a>");
        assert_eq!(decode(b"<?xml version='1.0' encoding='UTF-16'?><a/>").unwrap().len(), 43);
        assert_eq!(decode(b"<a>\xe9</a>"), None);
    }

    #[test]
    fn a_document_is_read_with_its_references_and_spans() {
        let document = "\u{feff}<?xml version='1.0'?><a:x xmlns:a='u' y='1&amp;2'><b>&#65;&lt;<![CDATA[&]]></b><c/></a:x>\n";
        let root = Element::parse(document).unwrap();
        assert_eq!((&*root.name, &root.attributes[..]), ("x", &[("y".into(), "1&2".into())][..]));
        assert_eq!(root.children[0].text, "A<&");
        assert_eq!(&document[root.children[1].span.clone()], "<c/>");
    }

    #[test]
    fn what_is_not_plain_and_whole_is_refused() {
        let (deep, wide) = ("<a>".repeat(17), format!("<a>{}</a>", "<b/>".repeat(ELEMENTS_MAX)));
        for (document, why) in [
            ("<!DOCTYPE a [<!ENTITY b SYSTEM 'file:///x'>]><a>&b;</a>", "DTD"),
            ("<a>&b;</a>", "&b; is not known"),
            ("<a>&#1;</a>", "is not known"),
            ("<a>\u{1}</a>", "no character"),
            ("<a b='<'/>", "must not"),
            ("<a><b>", "<b> is not closed"),
            ("<a/><a/>", "second root"),
            ("<a/>b", "outside"),
            ("<1/>", "not a name"),
            ("", "no element"),
            (&deep, "deeper"),
            (&wide, "more than"),
        ] {
            let error = Element::parse(document).unwrap_err().why;
            assert!(error.contains(why), "{error}");
        }
    }

    #[test]
    fn escaped_text_is_one_line_and_reads_back() {
        let text = "<a b=\"c\">&'\r\n\t é\u{a0}\u{200b}]]>";
        let escaped = escape(text);
        let element = Element::parse(&format!("<a b=\"{escaped}\">{escaped}</a>")).unwrap();
        assert_eq!((element.attribute("b"), &*element.text), (Some(text), text));
        assert!(!escaped.contains(['\n', '\r', '\u{a0}']));
    }
}
