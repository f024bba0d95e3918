//! The comments of a file, and those of them that pdba writes for itself.

use crate::text::Line;

/// Starts a line that other programs take for a comment, and that holds what their format lacks.
pub(crate) const DIRECTIVE: &str = "#pdba ";
pub(crate) const START_MARK: &str = "# pdba export: format ";
pub(crate) const END_MARK: &str = "# end of export";
pub(crate) const XML_START_MARK: &str = "<!-- pdba export: format ";
pub(crate) const XML_END_MARK: &str = "<!-- end of export";

/// What follows the `#`. A spreadsheet may have quoted the line.
pub(crate) fn comment(text: &str) -> Option<&str> {
    text.trim_start_matches([' ', '\t', '"']).strip_prefix('#')
}

pub(crate) fn is_blank(text: &str) -> bool {
    text.bytes().all(|byte| b" \t,;|\"".contains(&byte))
}

pub(crate) fn is_data(line: &Line) -> bool {
    !is_blank(&line.text) && comment(&line.text).is_none()
}
