//! The comments of a file, and those of them that pdba writes for itself.

use crate::text::{Line, typed};

/// Starts a line that other programs take for a comment, and that holds what their format lacks.
pub(crate) const DIRECTIVE: &str = "#pdba ";
pub(crate) const START_MARK: &str = "# pdba export: format ";
pub(crate) const END_MARK: &str = "# end of export";
pub(crate) const XML_START_MARK: &str = "<!-- pdba export: format ";
pub(crate) const XML_END_MARK: &str = "<!-- end of export";

const DELIMITERS: [char; 4] = [',', ';', '\t', '|'];
/// A spreadsheet may have put a `sep=` line and a title above the mark, and SDS's exports have a heading there.
const MARK_WITHIN: usize = 4;

/// What follows the `#`. A spreadsheet may have quoted the line. Its error values, such as `#N/A`, are rows.
pub(crate) fn comment(text: &str) -> Option<&str> {
    let text = text.trim_start_matches([' ', '\t', '"']);
    let rest = text.strip_prefix('#')?;
    let (cell, others) = text.split_once([',', ';', '\t', '|', ' ', '"']).unwrap_or((text, ""));
    let starts_row =
        text[cell.len()..].trim_start_matches('"').starts_with(DELIMITERS) && !is_blank(others);
    let is_rule = cell.bytes().all(|byte| byte == b'#') && !starts_row;
    (is_rule || !typed::is_error_value(cell)).then_some(rest)
}

/// The format that pdba has named at the start of a file, if it is one of its exports.
pub(crate) fn own_format(start: &[Line]) -> Option<&str> {
    start.iter().take(MARK_WITHIN).find_map(|line| {
        let mark = [START_MARK, XML_START_MARK].into_iter().find(|mark| line.has_mark(mark))?;
        let rest = &line.text.trim_start_matches([' ', '\t', '"'])[mark.len()..];
        rest.split(|it: char| !it.is_ascii_alphanumeric() && it != '-').next()
    })
}

/// The line by which a spreadsheet names its delimiter.
pub(crate) fn is_sep(line: &Line) -> bool {
    line.number == 1 && line.has_mark("sep=")
}

/// Whether a line above the first row can only be a title or a header: it has no number that could be a key.
pub(crate) fn may_be_title(line: &Line) -> bool {
    let is_key = |cell: &str| {
        let cell = cell.trim_matches([' ', '"', '+']);
        cell.len() >= 5 && cell.bytes().all(|byte| byte.is_ascii_hexdigit())
    };
    let is_long = |digits: &str| digits.len() > "20270131".len();
    !line.text.split(DELIMITERS).any(is_key)
        && !line.text.split(|it: char| !it.is_ascii_digit()).any(is_long)
        && !line.text.contains(['<', '@'])
}

pub(crate) fn is_blank(text: &str) -> bool {
    text.bytes().all(|byte| b" \t,;|\"".contains(&byte))
}

pub(crate) fn is_data(line: &Line) -> bool {
    !is_blank(&line.text) && !is_sep(line) && comment(&line.text).is_none()
}
