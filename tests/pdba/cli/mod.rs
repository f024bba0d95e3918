//! The program as a whole, and its manual.

mod program;
