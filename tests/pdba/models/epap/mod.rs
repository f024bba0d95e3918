//! Ported numbers, subscribers and handsets, over PDBI and in files.

mod files;
pub mod reference;
pub mod transcripts;
