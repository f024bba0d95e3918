//! Tests of the `pdba` program as its users meet it: real processes, sockets and disks.
//!
//! They are one binary because each would link RocksDB.

mod cards;
mod cluster;
mod connections;
mod crash;
mod faults;
mod files;
mod harness;
mod model;
mod operations;
mod program;
mod sds;
mod transcripts;
mod udr;
