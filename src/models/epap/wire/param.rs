//! A parameter of a request, and reading its value on its own.

use super::{Dialect, Style};
use crate::models::epap::code::{Code, Detail, Result, invalid_value};
use crate::models::epap::records::{Asd, Dn, EntityId, GroupCode, Imei, Imsi, PointCode};
use crate::rtdb::check_clli;
use crate::text::typed;
use crate::values::{Keyword, Number};

#[derive(Clone, Copy)]
pub(crate) struct Param {
    pub label: &'static str,
    pub(super) form: Form,
    /// What it takes in the other dialects, if that is more.
    pub(super) wider: Option<Form>,
    /// A word that may stand in place of a value, such as `none`.
    pub(super) or_word: Option<&'static str>,
    pub(super) repeats: bool,
    pub(super) repeats_for_udr: bool,
    pub(super) bare_is_none: bool,
}

#[derive(Clone, Copy)]
pub(super) enum Form {
    Integer(u32, u32),
    Words(&'static [&'static str]),
    Dn,
    Imsi,
    /// An IMSI that takes no number prefix.
    PlainImsi,
    Imei,
    Asd,
    EntityId,
    PointCode,
    GroupCode,
    Clli,
    Version,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Value {
    /// The parameter's `or_word`.
    Word,
    Integer(u32),
    Keyword(&'static str),
    Dn(Dn),
    Imsi(Imsi),
    Imei(Imei),
    Asd(Asd),
    EntityId(EntityId),
    PointCode(PointCode),
    GroupCode(GroupCode),
    Text(String),
    Version {
        known: bool,
    },
}

pub(super) const fn param(label: &'static str, form: Form) -> Param {
    Param {
        label,
        form,
        wider: None,
        or_word: None,
        repeats: false,
        repeats_for_udr: false,
        bare_is_none: false,
    }
}

pub(super) const fn integer(label: &'static str, min: u32, max: u32) -> Param {
    param(label, Form::Integer(min, max))
}

pub(super) const fn words(label: &'static str, words: &'static [&'static str]) -> Param {
    param(label, Form::Words(words))
}

pub(super) const fn yes_no(label: &'static str) -> Param {
    words(label, bool::WORDS)
}

impl Param {
    pub(super) const fn or(self, word: &'static str) -> Self {
        Self { or_word: Some(word), ..self }
    }

    pub(super) const fn wider(self, min: u32, max: u32) -> Self {
        Self { wider: Some(Form::Integer(min, max)), ..self }
    }

    pub(super) const fn repeated(self) -> Self {
        Self { repeats: true, ..self }
    }
}

impl Param {
    /// The words that it takes, besides any numbers.
    pub fn keywords(&self) -> impl Iterator<Item = &'static str> + use<> {
        let words = if let Form::Words(words) = self.form { words } else { &[] };
        words.iter().copied().chain(self.or_word)
    }

    pub(super) fn read(&self, text: &str, style: Style) -> Result<Value> {
        if self.or_word.is_some_and(|word| word.eq_ignore_ascii_case(text)) {
            return Ok(Value::Word);
        }
        let is_wide = style.dialect != Dialect::Epap;
        let value = match self.wider.filter(|_| is_wide).unwrap_or(self.form) {
            Form::Integer(min, max) => {
                // Subsystem 1 is SCCP's own management.
                let reserved = |value: &u32| self.label == "ssn" && *value == 1;
                let valid = |value: &u32| {
                    is_decimal(text) && (min..=max).contains(value) && !reserved(value)
                };
                text.parse().ok().filter(valid).map(Value::Integer)
            }
            Form::Words(words) => words
                .iter()
                .find(|word| word.eq_ignore_ascii_case(text))
                .map(|word| Value::Keyword(word)),
            Form::Dn => prefixed(text, style.dn_prefix)
                .and_then(Dn::new)
                .filter(|dn| is_wide || dn.suits_epap())
                .map(Value::Dn),
            Form::Imsi => prefixed(text, style.imsi_prefix).and_then(Imsi::new).map(Value::Imsi),
            Form::PlainImsi => Number::parse(text).and_then(Imsi::new).map(Value::Imsi),
            Form::Imei => return self.imei(text).map(Value::Imei),
            Form::Asd => Asd::parse(text).filter(|asd| is_wide || asd.is_number()).map(Value::Asd),
            Form::EntityId => {
                EntityId::parse(text).filter(|id| is_wide || id.is_number()).map(Value::EntityId)
            }
            Form::PointCode => PointCode::parse(text).map(Value::PointCode),
            Form::GroupCode => {
                let letters =
                    text.len() == 2 && text.bytes().all(|byte| byte.is_ascii_alphabetic());
                GroupCode::from(&text.to_ascii_lowercase())
                    .ok()
                    .filter(|_| letters)
                    .map(Value::GroupCode)
            }
            Form::Clli => check_clli(text).ok().map(Value::Text),
            Form::Version => Some(Value::Version { known: text == "1.0" }),
        };
        value.ok_or_else(|| invalid_value(self.label))
    }

    fn imei(&self, text: &str) -> Result<Imei> {
        const DIGITS: usize = 14;
        let sent = Number::parse(text).ok_or_else(|| invalid_value(self.label))?;
        let imei = text.get(..DIGITS).and_then(Number::parse).and_then(Imei::new);
        let imei = imei.ok_or_else(|| invalid_value(self.label))?;
        if text.len() > DIGITS && !typed::ends_with_check_digit(text) {
            return Err(Code::CheckDigitError.with(Detail::CheckDigit(self.label, sent)));
        }
        Ok(imei)
    }
}

fn prefixed(text: &str, prefix: Option<Number>) -> Option<Number> {
    match (text.strip_prefix('#'), prefix) {
        (Some(whole), _) => Number::parse(whole),
        (None, Some(prefix)) => Number::parse(text)?.with_prefix(prefix),
        (None, None) => Number::parse(text),
    }
}

pub(super) fn is_decimal(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}
