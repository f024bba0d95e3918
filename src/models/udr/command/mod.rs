//! What a request names: its target, and a place in an entity.

pub(super) mod target;
pub(super) mod xpath;
