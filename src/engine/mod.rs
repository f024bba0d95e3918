//! A replicated, transactional store of ordered tables. It knows no data model.
//!
//! A write goes down through [`txn`], which runs one transaction at a time and gives each its level,
//! [`cluster`], which has a majority of nodes sync it to their logs, and [`store`], which applies it
//! to the tables. A [`switchover`] makes another node the active. Only `cluster` names openraft.

pub(crate) mod cluster;
pub(crate) mod store;
pub(crate) mod switchover;
pub(crate) mod txn;
