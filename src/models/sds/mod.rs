//! The SDS data model: which Diameter servers serve each subscriber.
//!
//! Every record is a key and a value. Text from the [`wire`], the [`files`] or the console is
//! parsed into a [`command`], and the [`rules`] turn that into changes to a draft. What they keep true:
//!
//! - Every destination, host and domain that a record names exists, and its usage counts those records.
//! - A routing entity names a subscriber exactly when that subscriber lists it, and all that one
//!   subscriber lists have the same destinations.
//! - A subscriber is keyed by its first routing entity. No id is made up, so equal data has equal rows.
//! - No number is both a routing entity and on the blacklist.

mod catalog;
mod chores;
mod code;
mod command;
pub(super) mod files;
pub(super) mod lookup;
pub(crate) mod query_server;
mod records;
pub(super) mod relay;
mod rules;
pub(super) mod wire;

use bytes::Bytes;

use super::model::{Holding, IfOwn, Model};
use crate::bulk::{Exporter, Mode, Reader};
use crate::engine::store::{self, Table, Tallies};
use crate::front::settings::{Capacity, Settings};
use crate::proto::v1::{ExportRequest, ImportOptions};
use crate::text::Line;
pub(super) use chores::Splits;

pub(super) struct Sds;

impl Model for Sds {
    fn catalog(&self) -> &'static dyn crate::front::catalog::Catalog {
        &catalog::Catalog
    }

    fn reader(
        &self,
        options: &ImportOptions,
        name: &str,
        start: &[Line],
        _: &Settings,
    ) -> IfOwn<Box<dyn Reader>> {
        files::reader(options, name, start)
    }

    fn exporter(
        &self,
        request: &ExportRequest,
        mode: Mode,
        _: &Settings,
    ) -> IfOwn<Box<dyn Exporter>> {
        files::exporter(request, mode).map(|exporter| request.refuse_range().and(exporter))
    }

    fn capacities(&self, settings: &Settings, tallies: &Tallies) -> Vec<Capacity> {
        records::capacity(settings, tallies).into_iter().collect()
    }

    fn single_number_tables(&self) -> &'static [Table] {
        &lookup::SINGLE_NUMBER_TABLES
    }

    fn is_unserved(&self, key: &[u8]) -> bool {
        lookup::is_unserved(key)
    }

    fn holding(&self, key: &[u8], value: &Bytes) -> store::Result<Option<Holding>> {
        lookup::holding(key, value)
    }
}
