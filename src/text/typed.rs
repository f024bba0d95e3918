//! Numbers as people type them and as spreadsheets save them.

use std::borrow::Cow;

const IMEI_DIGITS: usize = 14;
/// Those that end in neither `!` nor `?`: "not available", in several languages.
const NOT_AVAILABLE: [&str; 7] = ["N/A", "NV", "N/D", "N/B", "Н/Д", "I/T", "SAKNAS"];

fn is_digits(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

/// Such as `#N/A`, `#REF!`, or the `#####` of a column that is too narrow.
pub(crate) fn is_error_value(cell: &str) -> bool {
    let Some(name) = cell.strip_prefix('#') else { return false };
    let is_name = |name: &str| {
        name.len() >= 2 && name.chars().all(|it| it.is_uppercase() || "/0_¡¿.".contains(it))
    };
    NOT_AVAILABLE.contains(&name)
        || name.strip_suffix(['!', '?']).is_some_and(is_name)
        || (name.len() >= 2 && name.bytes().all(|byte| byte == b'#'))
}

/// As in `4.91517E+12`, which has lost digits. `4e12` may be hex.
pub(crate) fn has_exponent(cell: &str) -> bool {
    let Some(mark) = cell.bytes().position(|it| it.eq_ignore_ascii_case(&b'e')) else {
        return false;
    };
    let (mantissa, exponent) = (&cell[..mark], &cell[mark + 1..]);
    let (whole, fraction) = mantissa.split_once(['.', ',']).unwrap_or((mantissa, "0"));
    cell.contains(['.', ',', '+', '-'])
        && [whole, fraction, exponent.trim_start_matches(['+', '-'])].into_iter().all(is_digits)
}

/// Without the `.0` that a data frame puts after a whole number.
pub(crate) fn whole(cell: &str) -> &str {
    let whole = cell.strip_suffix(".0").or(cell.strip_suffix(",0"));
    whole.filter(|it| is_digits(it.trim_start_matches('+'))).unwrap_or(cell)
}

/// Without the marks between its digits. A leading `+` stays, and so does whatever is no number at all.
///
/// The error is the cause, and follows "it".
pub(crate) fn number(cell: &str) -> Result<Cow<'_, str>, &'static str> {
    let cell = whole(cell);
    if cell.bytes().all(|byte| byte.is_ascii_alphanumeric()) {
        return Ok(cell.into());
    }
    let is_mark =
        |it: char| matches!(it, ' ' | '-' | '.' | '(' | ')' | '\u{2010}'..='\u{2015}' | '\u{2212}');
    let bare = cell.replace(is_mark, "");
    let is_fraction = |(whole, part): (&str, &str)| {
        is_digits(whole)
            && is_digits(part)
            && (part.len() <= 2 || part.bytes().all(|it| it == b'0'))
    };
    if has_exponent(cell) {
        Err("has an exponent, so a spreadsheet has rounded it; save the column as text")
    } else if cell.replace(' ', "").contains("(0)") {
        Err("has a (0), which may or may not be meant as a digit")
    } else if cell.split_once(['.', ',']).is_some_and(is_fraction) {
        Err("has decimals, so a spreadsheet has changed it; save the column as text")
    } else if is_digits(bare.strip_prefix('+').unwrap_or(&bare)) && !cell.starts_with('-') {
        Ok(bare.into())
    } else {
        Ok(cell.into())
    }
}

/// Without a 0 in place of its check digit, or the software version of an IMEISV.
pub(crate) fn imei(digits: &str) -> &str {
    let has_suffix = digits.len() == IMEI_DIGITS + 2
        || (digits.len() == IMEI_DIGITS + 1 && digits.ends_with('0'));
    if has_suffix && is_digits(digits) { &digits[..IMEI_DIGITS] } else { digits }
}

/// Whether the last of an odd number of hex digits is the check digit of the others.
pub(crate) fn ends_with_check_digit(number: &str) -> bool {
    let parts = number.split_at_checked(number.len().saturating_sub(1));
    parts.is_some_and(|(digits, check)| u32::from_str_radix(check, 16) == Ok(check_digit(digits)))
}

/// Luhn's check digit for an even number of digits: in base 16 if any is a letter, as for an MEID.
fn check_digit(digits: &str) -> u32 {
    let base = if is_digits(digits) { 10 } else { 16 };
    let weighted =
        digits.chars().filter_map(|digit| digit.to_digit(16)).zip([1, 2].into_iter().cycle());
    let sum: u32 =
        weighted.map(|(digit, weight)| digit * weight / base + digit * weight % base).sum();
    (base - sum % base) % base
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_typed_number_reads_like_the_clean_one_or_says_why_not() {
        for cell in [
            "447 700 900 001",
            "44 7700-900001",
            "44.7700.900.001",
            "(44) 7700\u{2013}900001",
            "447700900001.0",
            "44.7700900001",
        ] {
            assert_eq!(number(cell).unwrap(), "447700900001", "{cell}");
        }
        assert_eq!(number("+44 7700 900001").unwrap(), "+447700900001");
        for (cell, why) in [
            ("4.477E+11", "exponent"),
            ("4E+11", "exponent"),
            ("+44 (0)7700 900001", "(0)"),
            ("447700900001.5", "decimals"),
            ("447700900000.000", "decimals"),
        ] {
            assert!(number(cell).unwrap_err().contains(why), "{cell}");
        }
        for other in ["4e12", "#4915", "n/a", "-4477", ""] {
            assert_eq!(number(other).unwrap(), other);
        }
    }

    #[test]
    fn error_values_are_known_in_any_language() {
        for cell in
            ["#N/A", "#REF!", "#DIV/0!", "#NAME?", "#WERT!", "#ЗНАЧ!", "#¡VALOR!", "#NV", "#####"]
        {
            assert!(is_error_value(cell), "{cell}");
        }
        assert!(!["#", "#pdba", "# NOTE!", "#4477", "#TODO"].into_iter().any(is_error_value));
    }
}
