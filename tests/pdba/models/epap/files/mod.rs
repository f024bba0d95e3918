//! EPAP's file formats, in and out.

mod commands;
mod exports;
mod formats;
mod fragments;
