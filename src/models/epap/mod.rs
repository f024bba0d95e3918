//! The EPAP data model: ported numbers, subscribers, network entities and handset lists.
//!
//! Text is parsed into a [`command`] before it meets the data. The [`rules`] turn a write into
//! changes to a draft, and a [`query`] reads records from any tables. Neither knows where a command
//! came from, so the [`wire`] and the [`files`] share them. What the rules keep true:
//!
//! - A DN names an IMSI exactly when that IMSI lists the DN, and then both are on the same SP or RN.
//! - Every entity that a record names exists, and its usage counts those records.
//! - Blocks do not overlap. They are keyed by their last number, so one seek finds the block that
//!   holds a number. A block with others nested in it is kept as the pieces that they leave.
//! - A DN that is another's `nsdn` exists, has the other `st`, and has no `nsdn` but that other.

mod catalog;
mod code;
mod command;
pub(crate) mod files;
pub(crate) mod lookup;
mod query;
pub(crate) mod records;
mod rules;
pub(crate) mod wire;

pub(crate) use catalog::{
    Catalog, NESTED_BLOCKS, exactly as record, is_digit_action, is_fragment, nested_block,
};
pub(crate) use code::Code;
pub(crate) use records::{Kind, attached};
pub(crate) use rules::capacities;
