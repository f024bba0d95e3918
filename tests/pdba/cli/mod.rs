//! The program as a whole, and its manual.

mod manual;
mod program;
