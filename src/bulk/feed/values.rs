//! From what a template gives to the value of a field.

use crate::front::catalog::{Field, Form, Kind};
use crate::text::{cells, excerpt, typed};

const VALUE_BYTES_MAX: usize = 4096;
const NO_VALUE: [&str; 8] = ["null", "\\N", "-", "--", "n/a", "nan", "nil", "?"];
const IMEI_DIGITS: usize = 14;

/// The error says what is wrong with it.
pub(super) fn clean(kind: &Kind, field: &Field, text: String) -> Result<String, String> {
    let (label, is_plain) = (field.label, text.bytes().all(|byte| byte.is_ascii_alphanumeric()));
    let text = if is_plain { text } else { text.trim().into() };
    if text.len() > VALUE_BYTES_MAX
        || (!is_plain
            && text.contains(|it: char| it.is_control() && !(field.is_list && it.is_whitespace())))
    {
        return Err(format!(
            "this {label} is longer than 4 KiB, or has a line break or the like in it"
        ));
    }
    let is_among = |words: &[&str]| words.iter().any(|word| word.eq_ignore_ascii_case(&text));
    Ok(match () {
        () if text.is_empty() && field.is_key && field.default.is_empty() => {
            return Err(format!("the row gives no {label}"));
        }
        () if text.is_empty() => field.default.into(),
        () if field.is_route && (text == "None" || is_among(&NO_VALUE)) => {
            return Err(format!("{text:?} is no {label}, but a program's word for no value"));
        }
        () if !field.is_key && is_among(&["none"]) && !is_among(field.choices) => String::new(),
        () if field.choices.contains(&"yes") && is_among(&["true", "y", "1"]) => "yes".into(),
        () if field.choices.contains(&"yes") && is_among(&["false", "n", "0"]) => "no".into(),
        () if field.is_list => {
            let mut items = Vec::new();
            for item in text.split_whitespace() {
                let item = number(kind, field, item.into())?;
                if !items.contains(&item) {
                    items.push(item);
                }
            }
            items.join(" ")
        }
        () => number(kind, field, text)?,
    })
}

fn number(kind: &Kind, field: &Field, text: String) -> Result<String, String> {
    let is_digits = |text: &str| text.bytes().all(|byte| byte.is_ascii_digit());
    let digits = match field.form {
        Form::Text if field.is_route && text.strip_prefix('+').is_some_and(is_digits) => {
            return Ok(text[1..].into());
        }
        Form::Text => return Ok(text),
        _ if is_digits(&text) => text,
        _ => cells::number(&text, field.label)?.trim_start_matches('+').to_ascii_lowercase(),
    };
    if field.form != Form::Imei || digits.len() <= IMEI_DIGITS {
        return Ok(digits);
    }
    // The ends of a block are made up, and so have no check digit.
    let has_check_digit = digits.len() == IMEI_DIGITS + 1
        && (kind.is_range() || typed::ends_with_check_digit(&digits));
    match typed::imei(&digits) {
        imei if (imei.len() == IMEI_DIGITS || has_check_digit) && imei.is_ascii() => {
            Ok(imei[..IMEI_DIGITS].into())
        }
        imei => {
            Err(format!("the IMEI {} has a wrong check digit, or is too long", excerpt(imei, 20)))
        }
    }
}
