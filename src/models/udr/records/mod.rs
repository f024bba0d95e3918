//! What UDR stores, and the declarations that it must fit.

pub(super) mod content;
pub(super) mod document;
pub(super) mod holder;
pub(super) mod key;
pub(super) mod schema;
pub(super) mod sequences;
