//! Text as people and programs write it: encodings and lines, the cells of a row, and XML.
//!
//! Nothing here knows what the text means. All of it is bounded, whatever the input.

pub(crate) mod cells;
mod encodings;
mod lines;
pub(crate) mod typed;
pub(crate) mod xml;

pub(crate) use encodings::encoding_of;
pub(crate) use lines::{Line, Lines, SNIFF_BYTES, decode_text, plain};

/// The start of a text.
pub(crate) fn excerpt(text: &str, chars_max: usize) -> String {
    text.chars().take(chars_max).collect()
}

/// Text of a user's, made safe for one line of a log or a terminal.
pub(crate) fn printable(text: &str) -> String {
    text.replace('\t', " ").replace(char::is_control, "?")
}
