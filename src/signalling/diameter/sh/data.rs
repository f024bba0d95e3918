//! The XML of User-Data (3GPP TS 29.328, annex D), and Sh's names for UDR's entities.

use crate::models::repository::Document;
use crate::signalling::diameter::codes::Outcome;
use crate::signalling::diameter::config::Config;
use crate::signalling::diameter::fault::Result;
use crate::text::xml::{self, Element};

/// What an update says.
pub(super) struct Update {
    pub indication: String,
    pub sequence: u16,
    /// With none, the entity is deleted.
    pub xml: Option<String>,
}

/// The entity that a Service-Indication stands for, if there is such an entity.
pub(super) fn entity<'a>(config: &'a Config, indication: &'a str) -> &'a str {
    let usual = indication.strip_prefix("Camiant").and_then(|rest| rest.strip_suffix("Data"));
    match (config.service_indications.get(indication), usual) {
        (Some(named), _) => named,
        (None, Some("User")) => "Subscriber",
        (None, usual) => usual.unwrap_or(indication),
    }
}

pub(super) fn read(user_data: &[u8]) -> Result<Vec<Update>> {
    let malformed = |why: &str| Outcome::DATA_NOT_RECOGNIZED.because(why);
    let text = xml::decode(user_data).ok_or_else(|| malformed("it is not in its encoding"))?;
    let text = text.trim_matches(|it: char| it == '\0' || it.is_ascii_whitespace());
    let root = Element::parse(text).map_err(|it| malformed(&it.why))?;
    let update = |data: &Element| {
        let field = |name| data.child(name).map(|it| it.text.trim());
        let inner = |it: &Element| match (&it.children[..], it.text.trim()) {
            ([], "") => Err(malformed("ServiceData is empty; leave it out to delete")),
            ([], escaped) => Ok(escaped.to_owned()),
            ([only], "") => Ok(text[only.span.clone()].to_owned()),
            _ => Err(malformed("ServiceData holds more than one document")),
        };
        let sequence = field("SequenceNumber").and_then(|it| it.parse().ok());
        Ok(Update {
            indication: field("ServiceIndication")
                .ok_or(malformed("it has no ServiceIndication"))?
                .into(),
            sequence: sequence.ok_or(malformed("a SequenceNumber is from 0 to 65535"))?,
            xml: data.child("ServiceData").map(inner).transpose()?,
        })
    };
    let is_known = |it: &Element| it.is("RepositoryData");
    if !root.is("Sh-Data") || root.children.is_empty() || !root.children.iter().all(is_known) {
        return Err(malformed("it is not Sh-Data with RepositoryData and nothing else"));
    }
    root.children.iter().map(update).collect()
}

/// One with no document has been deleted.
pub(super) fn write<'a>(
    config: &Config,
    all: impl IntoIterator<Item = (&'a str, Option<&'a Document>)>,
) -> String {
    let mut text = String::from(r#"<?xml version="1.0" encoding="UTF-8"?><Sh-Data>"#);
    for (indication, document) in all {
        text.push_str("<RepositoryData>");
        xml::put(&mut text, "ServiceIndication", indication);
        xml::put(&mut text, "SequenceNumber", &document.map_or(0, |it| it.sequence).to_string());
        match document {
            Some(Document { xml, .. }) if config.service_data_as_cdata => {
                let inner = xml.replace("]]>", "]]]]><![CDATA[>");
                text.extend(["<ServiceData><![CDATA[", &inner, "]]></ServiceData>"]);
            }
            Some(Document { xml, .. }) => text.extend(["<ServiceData>", xml, "</ServiceData>"]),
            None => {}
        }
        text.push_str("</RepositoryData>");
    }
    text + "</Sh-Data>"
}
