//! A split's fields, as `pdba records` and files give them.

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::Offset;

use crate::models::sds::code::{Code, Result};
use crate::models::sds::records::key::{self, Key, Kind};
use crate::models::sds::records::split::{PART_DIGITS, Phase};
use crate::process::clock;
use crate::values::Keyword;

/// For a split that names none.
pub(crate) const COUNTRY_CODE: &str = "1";

/// Of a row in a file.
pub(crate) const COLUMNS: [&str; 7] =
    ["countryCode", "oldNpa", "newNpa", "nxx", "start", "end", "state"];

/// What is not given stays as it is.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Asked {
    pub new_npa: Option<String>,
    pub start: Option<u64>,
    pub end: Option<u64>,
    pub phase: Option<Phase>,
    /// An export gives it with its state. It is then made in that state.
    pub is_copy: bool,
    /// The export has a file for each kind, so the twins that a subscriber's row has no room for came on their own.
    pub has_loose_twins: bool,
}

fn part<'a>(label: &str, text: &'a str) -> Result<&'a str> {
    key::digits(label, text, PART_DIGITS..=PART_DIGITS)
}

pub(crate) fn key_of<'a>(field: impl Fn(&str) -> Option<&'a str>) -> Result<Key> {
    let code = field("countryCode").map_or(COUNTRY_CODE, |code| code.trim_start_matches('+'));
    let needed = |label| {
        let missing = || Code::MissingParameter.because(format!("no {label} is given"));
        part(label, field(label).ok_or_else(missing)?)
    };
    let code = key::digits("countryCode", code, 1..=3)?;
    Key::new(Kind::Split, &[code, needed("oldNpa")?, needed("nxx")?].concat())
}

pub(crate) fn new_npa<'a>(field: impl Fn(&str) -> Option<&'a str>) -> Result<Option<String>> {
    field("newNpa").map(|text| part("newNpa", text).map(Into::into)).transpose()
}

fn time(label: &str, text: &str) -> Result<u64> {
    if text.eq_ignore_ascii_case("now") {
        return Ok(clock::now_s());
    }
    // A bare zone, as in `[America/Chicago]`, would be dropped in silence.
    let in_utc = || {
        // 9999-12-31, which stands for never, lies just past the last timestamp.
        let time = text.parse::<DateTime>().ok()?.min(Offset::UTC.to_datetime(Timestamp::MAX));
        Offset::UTC.to_timestamp(time).ok()
    };
    let time = text.parse::<Timestamp>().ok().or_else(|| in_utc().filter(|_| !text.contains('[')));
    time.and_then(|time| time.as_second().try_into().ok()).ok_or_else(|| {
        key::invalid(
            label,
            text,
            "a date such as 2027-03-01, a time such as 2027-03-01T06:00:00Z, or now",
        )
    })
}

impl Asked {
    pub(crate) fn of_fields<'a>(
        field: impl Fn(&str) -> Option<&'a str>,
        is_exported: bool,
    ) -> Result<Self> {
        let time = |label| field(label).map(|text| time(label, text)).transpose();
        let phase = |text| {
            Phase::from_word(text)
                .ok_or_else(|| key::invalid("state", text, "pending, active or completed"))
        };
        let phase = field("state").map(phase).transpose()?;
        Ok(Self {
            new_npa: new_npa(&field)?,
            start: time("start")?,
            end: time("end")?,
            phase,
            is_copy: is_exported && phase.is_some(),
            has_loose_twins: false,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_last_day_there_is_can_be_given() {
        assert!(time("end", "9999-12-31").unwrap() > time("end", "9999-12-29").unwrap());
    }

    #[test]
    fn a_time_is_in_utc_unless_it_has_an_offset() {
        for text in
            ["2027-03-01", "2027-03-01 00:00", "2027-03-01T00:00:00Z", "2027-02-28T18:00-06:00"]
        {
            assert_eq!(
                time("start", text).map(crate::models::sds::records::split::time).unwrap(),
                "2027-03-01T00:00:00Z"
            );
        }
        for text in
            ["", "03/01/2027", "2027-02-30", "1969-12-31", "2027-03-01T00:00[America/Chicago]"]
        {
            assert_eq!(time("start", text).unwrap_err().code, Code::InvalidValue, "{text}");
        }
    }
}
