//! Phone numbers in URIs (RFC 3966), and where they are ported (RFC 4694).

use std::borrow::Cow;

use percent_encoding::percent_decode_str;

use super::digits::is_decimal;
use crate::proto::v1::Destination;

/// How the answer about a number is written.
#[derive(Clone, Copy)]
pub(super) struct Style<'a> {
    /// Without one, the URI is a `tel:`.
    pub sip_host: Option<&'a str>,
    /// What a routing number is local to. `None` if they are global numbers.
    pub rn_context: Option<&'a str>,
}

pub(super) fn write<const COUNT: usize>(texts: [&str; COUNT], out: &mut Vec<u8>) {
    texts.iter().for_each(|text| out.extend_from_slice(text.as_bytes()));
}

/// An id from UDR may be any text, which must mean nothing to the URI or to what is around it.
fn write_escaped(id: &str, out: &mut Vec<u8>) {
    for byte in id.bytes() {
        match byte.is_ascii_alphanumeric() {
            true => out.push(byte),
            false => write([&format!("%{byte:02X}")], out),
        }
    }
}

impl Style<'_> {
    pub fn write(self, digits: &str, to: Option<&Destination>, out: &mut Vec<u8>) {
        write([if self.sip_host.is_some() { "sip:+" } else { "tel:+" }, digits, ";npdi"], out);
        if let Some(to) = to.filter(|to| !to.rn.is_empty()) {
            write([if self.rn_context.is_some() { ";rn=" } else { ";rn=+" }], out);
            write_escaped(&to.rn, out);
            self.rn_context.inspect(|context| write([";rn-context=", context], out));
        }
        self.sip_host.inspect(|host| write(["@", host, ";user=phone"], out));
    }
}

/// A `sip:`, `sips:` or `tel:` URI.
pub(super) struct Uri<'a> {
    /// With its parameters. It may be empty.
    user: &'a str,
    /// With any port. A `tel:` has none.
    pub host: Option<&'a str>,
    parameters: &'a str,
}

fn parameter<'a>(parameters: &'a str, wanted: &str) -> Option<&'a str> {
    let mut pairs = parameters.split(';').filter_map(|it| it.split_once('='));
    pairs.find(|(name, _)| name.eq_ignore_ascii_case(wanted)).map(|(_, value)| value)
}

/// Without escapes and visual separators.
fn plain(number: &str) -> Cow<'_, str> {
    if number.bytes().all(|byte| byte.is_ascii_digit() || byte == b'+') {
        return number.into();
    }
    percent_decode_str(number).decode_utf8_lossy().replace(['-', '.', '(', ')'], "").into()
}

impl<'a> Uri<'a> {
    pub fn parse(text: &'a str) -> Option<Self> {
        let (scheme, rest) = text.split_once(':')?;
        let is = |name| scheme.eq_ignore_ascii_case(name);
        if is("tel") {
            return Some(Self { user: rest, host: None, parameters: "" });
        }
        let (user, rest) = rest.split_once('@').unwrap_or(("", rest));
        let (host, parameters) = rest.split_at(rest.find([';', '?']).unwrap_or(rest.len()));
        (is("sip") || is("sips")).then_some(Self { user, host: Some(host), parameters })
    }

    /// Without its parameters and any password.
    pub fn user(&self) -> &'a str {
        self.user.split([';', ':']).next().unwrap_or_default()
    }

    /// Whether it says that its user is a phone number, which mere digits do not.
    pub fn is_of_phone(&self) -> bool {
        let is_marked = parameter(self.parameters, "user").is_some_and(|it| it == "phone");
        self.host.is_none() || is_marked || plain(self.user()).starts_with('+')
    }

    /// The digits of its user in full. No such number starts with the 0 of a national one.
    pub fn number(&self) -> Option<Cow<'a, str>> {
        let mut number = plain(self.user());
        if number.starts_with('+') {
            number = match number {
                Cow::Borrowed(number) => number[1..].into(),
                Cow::Owned(number) => number[1..].to_owned().into(),
            };
        } else if number.starts_with('0') || number.is_empty() {
            return None;
        } else if let Some(context) = parameter(self.user, "phone-context").map(plain) {
            number = format!("{}{number}", context.strip_prefix('+')?).into();
        }
        is_decimal(&number).then_some(number)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_number_is_found_however_a_uri_writes_it() {
        let number = |text| Uri::parse(text)?.number();
        for text in [
            "tel:+447700900123",
            "TEL:+44-7700-(900).123;npdi",
            "tel:7700900123;phone-context=+44",
            "sip:%2B447700900123@example.net",
            "sips:447700900123:secret@[2001:db8::1]:5061;user=phone?subject=x",
            "sip:+447700900123;npdi;rn=7002@example.net",
        ] {
            assert_eq!(number(text).as_deref(), Some("447700900123"), "{text}");
        }
        for text in [
            "sip:ann@a",
            "sip:a",
            "tel:+",
            "tel:++4",
            "tel:07700900123",
            "tel:7700900123;phone-context=a.example",
            "mailto:44@a",
        ] {
            assert_eq!(number(text), None, "{text}");
        }
    }
}
