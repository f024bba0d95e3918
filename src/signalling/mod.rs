//! The protocols in which a network asks a card, one folder each.

pub(crate) mod eir5g;
pub(crate) mod r#enum;
