//! The cells of a row, as programs and spreadsheets write them.

use std::borrow::Cow;

use csv_core::{ReadFieldResult, ReaderBuilder};

use super::typed;

/// A spreadsheet takes a cell that starts with this for text, whatever follows.
const TEXT_MARK: char = '\'';

pub(crate) struct Splitter {
    pub delimiter: u8,
    quoted: csv_core::Reader,
}

impl Splitter {
    pub fn new(delimiter: u8) -> Self {
        Self { delimiter, quoted: ReaderBuilder::new().delimiter(delimiter).build() }
    }

    /// Without their padding and quotes. `None` if a quote is not closed.
    pub fn split<'a>(&mut self, line: &'a str) -> Option<Vec<Cow<'a, str>>> {
        if !line.contains('"') {
            let (mut cells, mut start) = (Vec::with_capacity(8), 0);
            for cell in line.as_bytes().split(|byte| *byte == self.delimiter) {
                cells.push(line[start..start + cell.len()].trim().into());
                start += cell.len() + 1;
            }
            return Some(cells);
        }
        self.quoted.reset();
        let (line, mut cells) = (format!("{line}\n"), Vec::new());
        let (mut rest, mut cell) = (line.as_bytes(), vec![0; line.len()]);
        loop {
            let padding = |byte: &&u8| b" \t".contains(byte) && **byte != self.delimiter;
            rest = &rest[rest.iter().take_while(padding).count()..];
            let (result, read, written) = self.quoted.read_field(rest, &mut cell);
            let ReadFieldResult::Field { record_end } = result else {
                return None;
            };
            cells.push(String::from_utf8_lossy(&cell[..written]).trim().to_owned().into());
            rest = &rest[read..];
            if record_end {
                return Some(cells);
            }
        }
    }
}

/// Whether a spreadsheet has written it as a fraction or with an exponent, as in `4.91517E+12`.
fn is_mangled(cell: &str) -> bool {
    let is_number = |text: &str| !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
    let (mantissa, exponent) = cell.split_once(['e', 'E']).unwrap_or((cell, "0"));
    let (whole, fraction) = mantissa.split_once(['.', ',']).unwrap_or((mantissa, "0"));
    let parts = [whole, fraction, exponent.trim_start_matches(['+', '-'])];
    cell.contains(['.', ',', '+', '-']) && parts.into_iter().all(is_number)
}

/// What a cell says, without the marks that keep a spreadsheet from taking it for a number.
pub(crate) fn unguarded(cell: &str) -> &str {
    let formula = cell.strip_prefix("=\"").and_then(|rest| rest.strip_suffix('"'));
    formula.or(cell.strip_prefix(TEXT_MARK)).unwrap_or(cell)
}

/// The same for a cell that may hold digits, which a spreadsheet may have rounded.
pub(crate) fn value<'a>(cell: &'a str, label: &str) -> Result<&'a str, String> {
    if cell.bytes().all(|byte| byte.is_ascii_alphanumeric()) {
        return Ok(cell);
    }
    if typed::is_error_value(cell) {
        return Err(format!("this {label} is a spreadsheet's error value"));
    }
    let cell = typed::whole(cell);
    if is_mangled(cell) {
        return Err(format!("a spreadsheet has changed this {label}; save the column as text"));
    }
    Ok(unguarded(cell))
}

/// The same for a phone number, an IMSI or an IMEI, which may have been typed with marks in it.
pub(crate) fn number<'a>(cell: &'a str, label: &str) -> Result<Cow<'a, str>, String> {
    if typed::is_error_value(cell) {
        return value(cell, label).map(Into::into);
    }
    typed::number(unguarded(cell)).map_err(|why| format!("this {label} {why}"))
}

/// An id or a name may be any text. This keeps it one cell, and no formula, comment or number.
pub(crate) fn guarded(text: String) -> String {
    let is_misread = text.starts_with(['=', '+', '-', '@', '#', '"', '|', ';', ',', TEXT_MARK])
        || is_mangled(&text);
    let text = if is_misread { format!("{TEXT_MARK}{text}") } else { text };
    if text.contains(['|', ';', ',', '"']) {
        format!("\"{}\"", text.replace('"', "\"\""))
    } else {
        text
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_guarded_id_is_no_formula_and_reads_back() {
        for id in [
            "d1", "=cmd|a", "+49", "-1", "@a", "#1", "'a", "\"", "a\"b", "1.5", "4E+1", "=\"a\"",
            "|;", "a,b",
        ] {
            let cell = guarded(id.into());
            assert!(!cell.trim_start_matches('"').starts_with(['=', '+', '-', '@', '#']), "{cell}");
            for delimiter in [',', '|', ' '] {
                let line = format!("{cell}{delimiter}{delimiter}{cell}");
                let cells = Splitter::new(delimiter as u8).split(&line).unwrap();
                assert_eq!(
                    Vec::from_iter(cells.iter().map(|it| value(it, "").unwrap())),
                    [id, "", id]
                );
            }
        }
    }

    #[test]
    fn a_number_that_a_spreadsheet_has_rounded_is_never_guessed() {
        for cell in ["4.91517E+12", "4,91517E+12", "4E+12", "4.9e12", "4915170000000.00"] {
            assert!(value(cell, "dn").is_err(), "{cell}");
        }
        for cell in ["4e12", "1-2-3", "s-1", "+4915"] {
            assert_eq!(value(cell, "dn"), Ok(cell));
        }
    }
}
