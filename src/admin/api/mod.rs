//! The HTTP API: JSON over the same catalog, rules and admin calls as every other interface has.
//!
//! `routes` is the one table of its calls. Both the dispatch and the `openapi` file are made from that,
//! and from the types of each handler. What always holds:
//!
//! - Whatever changes data runs on the active, in one transaction with its `receipt`. A standby will
//!   `forward` it there, and tries again only while it knows that nothing was done.
//! - Every failure is a `problem`, which says whether the write may have happened.

mod call;
mod changes;
mod edits;
mod events;
mod fields;
mod forward;
mod jobs;
mod keys;
mod numbers;
mod openapi;
mod operations;
mod problem;
mod receipts;
mod records;
mod route;
mod routes;
mod values;
mod writes;

pub(super) use call::{Answer, Call, Caller, Pieces};
pub(super) use forward::answer;
pub(super) use problem::Problem;
pub(super) use route::Place;
pub(super) use routes::find;
