//! The rules, protocols and files of each data model.

pub mod epap;
mod sds;
mod udr;
