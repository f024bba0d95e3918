//! The data models, as the parts that serve them all see them.

pub(crate) mod epap;
pub(crate) mod sds;
pub(crate) mod udr;

use std::sync::Arc;

use bytes::Bytes;
use prometheus::Registry;

use crate::bulk::{self, Chores, Exporter, Mode, Reader};
use crate::engine::store::{self, Read, Table, Tallies};
use crate::front::catalog::Catalogs;
use crate::front::settings::{Capacity, Settings};
use crate::proto::v1::answer::Found;
use crate::proto::v1::{ExportRequest, ImportOptions};
use crate::text::Line;
use epap::lookup::Question;

pub(crate) const CATALOGS: Catalogs = Catalogs(&[&epap::Catalog, &sds::Catalog, &udr::Catalog]);

/// Those that have a limit set.
pub(crate) fn capacities(settings: &Settings, tallies: &Tallies) -> Vec<Capacity> {
    epap::capacities(settings, tallies)
        .into_iter()
        .chain(sds::capacity(settings, tallies))
        .collect()
}

/// Those that a card packs. DNs come first.
pub(crate) fn single_number_tables() -> impl Iterator<Item = Table> {
    epap::lookup::SINGLE_NUMBER_TABLES.into_iter().chain(sds::resolve::SINGLE_NUMBER_TABLES)
}

/// Checks that a row can be read, and says whether many rows are likely to have its very value.
pub(crate) fn is_common(key: &[u8], value: &Bytes) -> store::Result<bool> {
    Ok(epap::lookup::is_common(key, value)? || sds::resolve::is_common(key, value)?)
}

/// What the network is told: EPAP's record, with the routing digits that UDR has for its entities.
pub(crate) fn answer(question: Question, tables: &dyn Read) -> store::Result<Option<Found>> {
    let mut found = question.answer(tables)?;
    if let Some(Found::Destination(to)) = &mut found {
        for (of_type, id) in [("RN", &mut to.rn), ("SP", &mut to.sp), ("GRN", &mut to.grn)] {
            if !id.is_empty()
                && let Some(digits) = udr::routing_digits(tables, of_type, id)?
            {
                *id = digits;
            }
        }
    }
    Ok(found)
}

/// The jobs that the data calls for. Their counts go into `registry`.
pub(crate) fn chores(registry: &Registry) -> prometheus::Result<Arc<dyn Chores>> {
    Ok(Arc::new(sds::Splits::new(registry)?))
}

/// A file that no other model knows for its own is EPAP's.
pub(crate) struct Formats;

impl bulk::Formats for Formats {
    fn reader(
        &self,
        options: &ImportOptions,
        name: &str,
        start: &[Line],
        settings: &Settings,
    ) -> Result<Box<dyn Reader>, String> {
        udr::files::reader(options, name, start)
            .or_else(|| sds::files::reader(options, name, start))
            .unwrap_or_else(|| epap::files::reader(options, start, settings))
    }

    fn exporter(
        &self,
        request: &ExportRequest,
        mode: Mode,
        settings: &Settings,
    ) -> Result<Box<dyn Exporter>, String> {
        if let Some(exporter) = udr::files::exporter(request, settings) {
            return exporter;
        }
        if !request.range.is_empty() {
            return Err("only exml has a range".into());
        }
        sds::files::exporter(request, mode)
            .unwrap_or_else(|| epap::files::exporter(request, mode, settings))
    }
}
