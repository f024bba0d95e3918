//! The data models, and the one list of them. The rest of the program reaches them only through this file.
//!
//! Each has the same parts, of which each uses only those before it:
//!
//! - `records`: what it stores, and in which rows;
//! - `command`: writes and queries, with their values checked;
//! - `rules`: what a command does to a draft;
//! - `wire` and `files`: its protocols and its file formats, which make commands of text;
//! - `catalog`: its records as labelled text, and `lookup`, if a card answers from them.
//!
//! Beside them, `code` has its refusals. Two folders join models, and nothing else does: `udr/portability`
//! shows EPAP's records as UDR's profiles, and `sds/relay` copies SDS's numbers to a PDBI server.

mod epap;
mod model;
mod sds;
mod services;
mod udr;

use std::sync::{Arc, LazyLock};

use bytes::Bytes;
use prometheus::Registry;

use crate::bulk::{self, Chores, Exporter, Mode, Reader};
use crate::engine::store::{self, Read, Table, Tallies};
use crate::front::catalog::{Catalog, Catalogs};
use crate::front::settings::{Capacity, Settings};
use crate::proto::v1::answer::Found;
use crate::proto::v1::{ExportRequest, ImportOptions, StatusReply};
use crate::text::Line;
pub(crate) use model::Holding;
use model::Model;
pub(crate) use services::{Protocol, Services};

// What a card is asked.
pub(crate) use epap::directions::{Directions, Portability, Target};
pub(crate) use epap::lookup::Question;
pub(crate) use epap::{DigitAction, RoutingIndicator};
pub(crate) use sds::lookup::{DESTINATION_TYPES, Identity};

// What Sh reads and writes.
pub(crate) use udr::repository;

// What the HTTP API runs besides edits of records.
pub(crate) use udr::parse_request as parse_udr_request;

// What the command line's own tools are made of.
pub(crate) use epap::files::split as split_pdbi_line;
pub(crate) use epap::wire::grammar::{VERBS, Verb};
pub(crate) use epap::wire::{Dialect, REQUEST_BYTES_MAX};
pub(crate) use sds::query_server;
pub(crate) use sds::wire::cut as cut_xml_message;
pub(crate) use udr::files::convert;

#[cfg(test)]
pub(crate) use epap::Kind;
#[cfg(any(test, fuzzing))]
pub(crate) use sds::wire::refusals as xml_refusals;

/// The first takes any file that no later one knows for its own.
const MODELS: [&dyn Model; 3] = [&epap::Epap, &sds::Sds, &udr::Udr];

pub(crate) fn catalogs() -> Catalogs {
    static ALL: LazyLock<[&dyn Catalog; MODELS.len()]> =
        LazyLock::new(|| MODELS.map(|model| model.catalog()));
    Catalogs(&*ALL)
}

/// A status with nothing but the counts of all records.
pub(crate) fn counts(tallies: &Tallies) -> StatusReply {
    let mut status = StatusReply::default();
    MODELS.iter().for_each(|model| model.count(tallies, &mut status));
    status
}

/// Those that have a limit set.
pub(crate) fn capacities(settings: &Settings, tallies: &Tallies) -> Vec<Capacity> {
    MODELS.iter().flat_map(|model| model.capacities(settings, tallies)).collect()
}

pub(crate) fn check_settings(settings: &Settings) -> Result<(), String> {
    MODELS.iter().try_for_each(|model| model.check_settings(settings))
}

/// Those that a card packs. DNs come first.
pub(crate) fn single_number_tables() -> impl Iterator<Item = Table> {
    MODELS.into_iter().flat_map(|model| model.single_number_tables()).copied()
}

/// Whether a look-up may read a row. That of a table which only a later version knows may be.
pub(crate) fn is_served(key: &[u8]) -> bool {
    !MODELS.iter().any(|model| model.is_unserved(key))
}

/// Checks that a row can be read, and says how a card holds it.
pub(crate) fn holding(key: &[u8], value: &Bytes) -> store::Result<Holding> {
    let holding = MODELS.iter().find_map(|model| model.holding(key, value).transpose());
    holding.unwrap_or(Ok(Holding::Own))
}

/// What the network is told: EPAP's record, with the routing digits that UDR has for its entities.
pub(crate) fn answer(question: Question, tables: &dyn Read) -> store::Result<Option<Found>> {
    let mut found = question.answer(tables)?;
    if let Some(Found::Destination(to)) = &mut found {
        for (of_type, id) in udr::ROUTED_TYPES.iter().zip([&mut to.rn, &mut to.sp, &mut to.grn]) {
            if !id.is_empty()
                && let Some(digits) = udr::routing_digits(tables, of_type, id)?
            {
                *id = digits;
            }
        }
    }
    Ok(found)
}

/// The same for a DN or an IMSI, with the entity itself.
pub(crate) fn directions(
    question: Question,
    tables: &dyn Read,
) -> store::Result<Option<Directions>> {
    let Some(Found::Destination(to)) = question.answer(tables)? else { return Ok(None) };
    let mut found = Directions::of(to, tables)?;
    if let Some(target) = &mut found.target {
        let of_type = udr::ROUTED_TYPES[usize::from(target.is_home)];
        udr::routing_digits(tables, of_type, &target.digits)?
            .into_iter()
            .for_each(|it| target.digits = it);
    }
    Ok(Some(found))
}

/// The jobs that the data calls for. Their counts go into `registry`.
pub(crate) fn chores(registry: &Registry) -> prometheus::Result<Arc<dyn Chores>> {
    Ok(Arc::new(sds::Splits::new(registry)?))
}

/// The file formats of all models.
pub(crate) struct Formats;

impl bulk::Formats for Formats {
    fn reader(
        &self,
        options: &ImportOptions,
        name: &str,
        start: &[Line],
        settings: &Settings,
    ) -> Result<Box<dyn Reader>, String> {
        let reader =
            MODELS.iter().rev().find_map(|model| model.reader(options, name, start, settings));
        reader.expect("the first model takes any file")
    }

    fn exporter(
        &self,
        request: &ExportRequest,
        mode: Mode,
        settings: &Settings,
    ) -> Result<Box<dyn Exporter>, String> {
        let exporter =
            MODELS.iter().rev().find_map(|model| model.exporter(request, mode, settings));
        exporter.expect("the first model takes any format")
    }
}
