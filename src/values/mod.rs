//! The values that every layer shares: digit strings, and words from closed lists.

mod keyword;
mod number;

pub(crate) use keyword::{Keyword, keywords};
pub(crate) use number::{Number, Span};
