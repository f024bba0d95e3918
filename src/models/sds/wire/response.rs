//! Answers, as each interface writes them.

use std::fmt::Write;

use super::request::{Head, Name};
use crate::models::sds::code::{Code, Result};
use crate::models::sds::records::{Addresses, Destinations};
use crate::models::sds::rules::{Done, Found};
use crate::text::excerpt;
use crate::text::xml::{self, escape};
use crate::values::Keyword;

const DESCRIPTION_CHARS_MAX: usize = 1024;
const ENVELOPE_START: &str = concat!(
    r#"<?xml version="1.0" encoding="UTF-8"?>"#,
    "\n",
    r#"<SOAP-ENV:Envelope xmlns:SOAP-ENV="http://schemas.xmlsoap.org/soap/envelope/""#,
    r#" xmlns:SOAP-ENC="http://schemas.xmlsoap.org/soap/encoding/""#,
    r#" xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance" xmlns:xsd="http://www.w3.org/2001/XMLSchema""#,
    r#" xmlns:ns2="http://www.tekelec.com/sds/" xmlns:ns4="http://www.tekelec.com/sds/dsr/""#,
    r#" xmlns:ns3="http://www.tekelec.com/sds/dsr/soap/" xmlns:ns5="http://www.tekelec.com/sds/soap">"#,
    "<SOAP-ENV:Header></SOAP-ENV:Header><SOAP-ENV:Body>",
);
const ENVELOPE_END: &str = "</SOAP-ENV:Body></SOAP-ENV:Envelope>";

pub(super) struct Response {
    pub head: Head,
    /// Of a block, that of the request which failed it, if any did.
    pub outcome: Result<Done>,
    /// The answers in a block that was run.
    pub parts: Option<Vec<Response>>,
}

impl Response {
    pub fn new(head: Head, outcome: Result<Done>) -> Self {
        Self { head, outcome, parts: None }
    }

    pub fn code(&self) -> Code {
        self.outcome.as_ref().map_or_else(|refusal| refusal.code, |_| Code::Success)
    }

    /// `error` and `affected`, and `description`.
    fn attributes(&self) -> ([String; 2], String) {
        let (affected, description) = match &self.outcome {
            Ok(done) => (done.affected, done.description.to_string()),
            Err(refusal) => (0, refusal.detail.clone()),
        };
        let description = match description.as_str() {
            "" => String::new(),
            text => format!(" description=\"{}\"", escape(&excerpt(text, DESCRIPTION_CHARS_MAX))),
        };
        (
            [format!("error=\"{}\"", self.code() as u32), format!("affected=\"{affected}\"")],
            description,
        )
    }

    fn put_rows(&self, text: &mut String, tag: &str) {
        let Some(Done { found, .. }) =
            self.outcome.as_ref().ok().filter(|done| !done.found.is_empty())
        else {
            return;
        };
        _ = write!(text, "<{tag}>");
        for row in found {
            match row {
                Found::Route(key, destinations) => {
                    let tag = if key.kind().is_nai() { "nai" } else { key.kind().label() };
                    _ = write!(text, "<{tag}");
                    for (label, value) in key.fields().iter().rev() {
                        _ = write!(text, " {label}=\"{}\"", escape(value));
                    }
                    _ = write!(text, ">{}</{tag}>", destinations.to_xml());
                }
                Found::Subscriber(addresses, destinations) => {
                    _ = write!(
                        text,
                        "<subscriber>{}{}</subscriber>",
                        addresses.to_xml(),
                        destinations.to_xml()
                    );
                }
            }
        }
        _ = write!(text, "</{tag}>");
    }

    pub fn to_xml(&self) -> String {
        let (Head { name, id, text: request, is_echoed }, parts) =
            (&self.head, self.parts.as_deref());
        let tag = name.map_or("error", Name::word);
        let mut text = format!("<{tag}Resp");
        if *name == Some(Name::Block) {
            _ = write!(text, " nbreq=\"{}\"", parts.unwrap_or_default().len());
        }
        id.iter().for_each(|id| _ = write!(text, " id=\"{id}\""));
        text.push('>');
        if let Some(parts) = parts {
            text.extend(parts.iter().map(Self::to_xml));
        } else {
            let ([error, affected], description) = self.attributes();
            _ = write!(
                text,
                "{}<res {error} {affected}{description}/>",
                if *is_echoed { request } else { "" }
            );
            self.put_rows(&mut text, "rset");
        }
        text + "</" + tag + "Resp>"
    }

    pub fn to_soap(&self) -> String {
        let (([error, affected], description), mut text) =
            (self.attributes(), String::from(ENVELOPE_START));
        let attributes = format!("{affected} {error}{description}");
        match self.head.name {
            name @ (None | Some(Name::ReadSubscriber | Name::ReadNai | Name::ReadDomain)) => {
                let tag = name.map_or("error", Name::word);
                _ = write!(text, "<ns3:{tag}Response><result {attributes}></result>");
                self.put_rows(&mut text, "resultSet");
                _ = write!(text, "</ns3:{tag}Response>");
            }
            Some(_) => _ = write!(text, "<ns2:sdsResult {attributes}></ns2:sdsResult>"),
        }
        text + ENVELOPE_END
    }
}

impl Destinations {
    pub(in crate::models::sds) fn to_xml(&self) -> String {
        let mut text = String::new();
        self.iter().for_each(|(of_type, name)| xml::put(&mut text, of_type.word(), name));
        text
    }
}

impl Addresses {
    pub(in crate::models::sds) fn to_xml(&self) -> String {
        let mut text = String::new();
        if !self.account.is_empty() {
            xml::put(&mut text, "accountId", &self.account);
        }
        self.routes
            .iter()
            .for_each(|key| xml::put(&mut text, key.kind().label(), &key.to_string()));
        text
    }
}
