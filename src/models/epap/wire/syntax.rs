//! The shape of a request: `verb(label value, label value)`.

use super::Dialect;
use super::grammar::Verb;
use super::param::{Form, Param, is_decimal};
use crate::models::epap::code::{Code, Detail, Refusal, Result};

const LOCATION_WORD_CHARS_MAX: usize = 24;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Token<'a> {
    Open,
    Close,
    Comma,
    Word(&'a str),
    End,
}

#[derive(Clone)]
struct Tokens<'a> {
    rest: &'a str,
    /// The word before the latest token, to say where a fault is.
    before: &'a str,
    latest: Token<'a>,
}

impl<'a> Tokens<'a> {
    fn new(text: &'a str) -> Self {
        Self { rest: text, before: "", latest: Token::End }
    }

    fn next(&mut self) -> Token<'a> {
        if let Token::Word(word) = self.latest {
            self.before = word;
        }
        let text = self.rest.trim_ascii_start();
        let ends_word = |byte: u8| byte.is_ascii_whitespace() || b"(),".contains(&byte);
        let (token, length) = match text.as_bytes().first() {
            None => (Token::End, 0),
            Some(b'(') => (Token::Open, 1),
            Some(b')') => (Token::Close, 1),
            Some(b',') => (Token::Comma, 1),
            Some(_) => {
                let length = text.bytes().position(ends_word).unwrap_or(text.len());
                (Token::Word(&text[..length]), length)
            }
        };
        (self.rest, self.latest) = (&text[length..], token);
        token
    }

    /// A fault at the latest token.
    fn fault(&self, reason: &'static str) -> Refusal {
        let at = if let Token::Word(word) = self.latest { word } else { "" };
        // Clients match replies with patterns, so nothing echoed may look like part of one.
        let plain = |word: &str| -> String {
            let safe =
                |c: char| if c.is_ascii_alphanumeric() || "_#.-+".contains(c) { c } else { '?' };
            word.chars().take(LOCATION_WORD_CHARS_MAX).map(safe).collect()
        };
        let location = format!("{} {{{}}}", plain(self.before), plain(at)).trim_start().to_owned();
        Code::ParseFailed.with(Detail::Syntax { reason, location: Some(location) })
    }
}

/// The word after `label`, if one can be made out however broken the rest is.
pub(super) fn find_value<'a>(text: &'a str, label: &str) -> Option<&'a str> {
    let mut tokens = Tokens::new(text);
    loop {
        let is_value = matches!(tokens.latest, Token::Word(_));
        match tokens.next() {
            Token::End => return None,
            Token::Word(_) if is_value && matches!(tokens.clone().next(), Token::Comma) => {}
            Token::Word(word) if word.eq_ignore_ascii_case(label) => {
                return if let Token::Word(value) = tokens.next() { Some(value) } else { None };
            }
            _ => {}
        }
    }
}

pub(super) fn find_iid(text: &str) -> Option<u32> {
    find_value(text, "iid").filter(|it| is_decimal(it))?.parse().ok().filter(|iid| *iid > 0)
}

pub(super) fn has_verb(text: &str, verb: &str) -> bool {
    matches!(Tokens::new(text).next(), Token::Word(word) if word.eq_ignore_ascii_case(verb))
}

/// The verb, and each parameter with its value as sent.
pub(super) fn parse(
    text: &str,
    dialect: Dialect,
) -> Result<(&'static Verb, Vec<(&'static Param, &str)>)> {
    let mut tokens = Tokens::new(text);
    let verb = if let Token::Word(word) = tokens.next() { Verb::named(word) } else { None };
    let verb = verb.ok_or_else(|| tokens.fault("Unknown request verb"))?;
    if tokens.next() != Token::Open {
        return Err(tokens.fault("Missing paren"));
    }
    let mut params = Vec::new();
    if tokens.clone().next() == Token::Close {
        tokens.next();
    } else {
        loop {
            params.push(parameter(&mut tokens, verb, &params, dialect)?);
            match tokens.next() {
                Token::Comma => {}
                Token::Close => break,
                Token::Word(_) => return Err(tokens.fault("Missing comma")),
                Token::Open | Token::End => return Err(tokens.fault("Missing paren")),
            }
        }
    }
    if tokens.next() != Token::End {
        return Err(tokens.fault("Text after the closing paren"));
    }
    Ok((verb, params))
}

fn parameter<'a>(
    tokens: &mut Tokens<'a>,
    verb: &Verb,
    earlier: &[(&'static Param, &str)],
    dialect: Dialect,
) -> Result<(&'static Param, &'a str)> {
    let label = match tokens.next() {
        Token::Word(label) => label,
        Token::End => return Err(tokens.fault("Missing paren")),
        _ => return Err(tokens.fault("Unknown parameter")),
    };
    let Some(param) = verb.param(label) else {
        let value_start = label.find(|c: char| c.is_ascii_digit() || c == '#');
        let run_together = value_start.is_some_and(|start| verb.param(&label[..start]).is_some());
        return Err(tokens.fault(if run_together {
            "Space required"
        } else {
            "Unknown parameter"
        }));
    };
    let repeats = param.repeats || (param.repeats_for_udr && dialect == Dialect::Udr);
    if !repeats && earlier.iter().any(|(seen, _)| seen.label == param.label) {
        return Err(tokens.fault("Duplicate parameter"));
    }
    if param.bare_is_none && matches!(tokens.clone().next(), Token::Comma | Token::Close) {
        return Ok((param, "none"));
    }
    let Token::Word(value) = tokens.next() else { return Err(tokens.fault("Value expected")) };
    let is_text = dialect != Dialect::Epap && matches!(param.form, Form::EntityId | Form::Asd);
    if value.starts_with('#') && !is_text && !matches!(param.form, Form::Dn | Form::Imsi) {
        return Err(tokens.fault("Invalid value"));
    }
    if matches!(param.form, Form::Integer(..)) && is_decimal(value) && value.parse::<u32>().is_err()
    {
        return Err(tokens.fault("Numeric value too large"));
    }
    Ok((param, value))
}
