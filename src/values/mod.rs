//! The values that every layer shares: digit strings, words from closed lists, and result codes.

mod code;
mod keyword;
mod number;

pub(crate) use code::{Numbered, codes};
pub(crate) use keyword::{Keyword, keywords};
pub(crate) use number::{Number, Span};
