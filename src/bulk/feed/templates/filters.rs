//! The filters that feeds add to Jinja, and those of Python's methods that people reach for.

use jiff::civil::Date;
use jiff::fmt::strtime::BrokenDownTime;
use minijinja::value::from_args;
use minijinja::{Environment, Error, ErrorKind, State, Value};

use crate::text::{excerpt, typed};

const WIDTH_MAX: usize = 64;

type Text = Result<String, Error>;

pub(super) fn add_to(environment: &mut Environment) {
    environment.add_filter("digits", digits);
    environment.add_filter("pad", pad);
    environment.add_filter("fill", fill);
    environment.add_filter("date", date);
    environment.set_unknown_method_callback(method);
    // Two cells such as `999.0` may be joined, after which nothing would show what they were.
    environment.set_formatter(|output, state, value| match value.as_str() {
        Some(text) => Ok(output.write_str(typed::whole(text))?),
        None => minijinja::escape_formatter(output, state, value),
    });
}

fn invalid(why: String) -> Error {
    Error::new(ErrorKind::InvalidOperation, why)
}

fn text(value: &Value) -> Text {
    match value.as_str() {
        Some(text) => Ok(typed::whole(text).into()),
        None if value.is_undefined() => Err(ErrorKind::UndefinedError.into()),
        None => Ok(value.to_string()),
    }
}

fn digits(value: &Value) -> Text {
    let mut text = text(value)?;
    typed::number(&text).map_err(|why| invalid(format!("{:?} {why}", excerpt(&text, 40))))?;
    if text.contains(|it: char| it.is_numeric() && !it.is_ascii()) {
        return Err(invalid(format!("{:?} has digits other than 0 to 9", excerpt(&text, 40))));
    }
    text.retain(|it| it.is_ascii_digit());
    Ok(text)
}

/// An empty cell stays empty, or it would become a number of its own.
fn filler(text: &str, width: usize, with: &str) -> Text {
    if width > WIDTH_MAX || with.chars().count() != 1 {
        return Err(invalid(format!(
            "the width is at most {WIDTH_MAX}, and is made up with one character"
        )));
    }
    Ok(with.repeat(if text.is_empty() { 0 } else { width.saturating_sub(text.chars().count()) }))
}

fn pad(value: &Value, width: usize) -> Text {
    let text = text(value)?;
    Ok(filler(&text, width, "0")? + &text)
}

fn fill(value: &Value, width: usize, with: Option<Value>) -> Text {
    let text = text(value)?;
    let filler = filler(&text, width, &with.map_or("0".into(), |it| it.to_string()))?;
    Ok(text + &filler)
}

/// In ISO's form, which compares as text. A time after the date is passed over.
fn date(value: &Value, format: Option<&str>) -> Text {
    let text = text(value)?;
    let ends_there = |end: usize| {
        // A time may follow with nothing between.
        text.get(end..).is_some_and(|rest| {
            [0, 4, 6].contains(&rest.bytes().take_while(u8::is_ascii_digit).count())
        })
    };
    let by_format = |format: &str| {
        let (parts, end) = BrokenDownTime::parse_prefix(format, &text).ok()?;
        // A year of two digits that is read as one of four would pass for a date long ago.
        parts.to_date().ok().filter(|date| ends_there(end) && date.year() >= 1000)
    };
    // A workbook's dates come in ISO's form, however they are shown.
    let date: Option<Date> = format.and_then(by_format).or_else(|| by_format("%Y-%m-%d"));
    match date {
        Some(date) => Ok(date.to_string()),
        None if text.is_empty() => Ok(text),
        None => Err(invalid(format!(
            "{:?} is no date in the form {}",
            excerpt(&text, 40),
            format.unwrap_or("%Y-%m-%d")
        ))),
    }
}

fn method(state: &mut State, value: &Value, name: &str, args: &[Value]) -> Result<Value, Error> {
    let Some(text) = value.as_str() else {
        let (true, Ok((key, default))) =
            (name == "get", from_args::<(&Value, Option<Value>)>(args))
        else {
            return Err(ErrorKind::UnknownMethod.into());
        };
        return Ok(Some(value.get_item(key)?)
            .filter(|it| !it.is_undefined())
            .or(default)
            .unwrap_or("".into()));
    };
    let first = || from_args::<(&str,)>(args).map(|(first,)| first);
    let marks = args.first().and_then(Value::as_str);
    let is_mark = |it: char| marks.map_or(it.is_whitespace(), |marks| marks.contains(it));
    Ok(match name {
        "startswith" => text.starts_with(first()?).into(),
        "endswith" => text.ends_with(first()?).into(),
        "removeprefix" => text.strip_prefix(first()?).unwrap_or(text).into(),
        "removesuffix" => text.strip_suffix(first()?).unwrap_or(text).into(),
        "strip" => text.trim_matches(is_mark).into(),
        "lstrip" => text.trim_start_matches(is_mark).into(),
        "rstrip" => text.trim_end_matches(is_mark).into(),
        "isdigit" => (!text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())).into(),
        "lower" | "upper" | "replace" | "split" | "zfill" => {
            let args = Vec::from_iter([value].into_iter().chain(args).cloned());
            state.apply_filter(if name == "zfill" { "pad" } else { name }, &args)?
        }
        _ => return Err(ErrorKind::UnknownMethod.into()),
    })
}
