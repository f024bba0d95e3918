//! The UDR data model: subscribers' profiles, quotas and pools.
//!
//! The `schema` declares entities and their fields. A line of a file is parsed into a [`command`], and the
//! [`rules`] load the one `holder` that it names, change that, check it and store it. What they keep true:
//!
//! - Each key belongs to one subscriber, whose row is keyed by its first. The index has them all.
//! - A subscriber names a pool exactly when that pool lists it, and a basic pool has at most 25.
//! - A ported number or a barred handset has no row here. It is EPAP's record, seen through [`portability`].

mod catalog;
mod code;
mod command;
pub(super) mod files;
mod portability;
mod records;
pub(crate) mod repository;
mod rules;
mod wire;

use super::model::{IfOwn, Model};
use crate::bulk::{Exporter, Mode, Reader};
use crate::engine::store::Table;
use crate::front::Parsed;
use crate::front::settings::Settings;
use crate::proto::v1::{ExportRequest, ImportOptions};
use crate::text::Line;
pub(super) use portability::{ROUTED_TYPES, routing_digits};
use records::holder::{POOLS, SUBSCRIBERS};
pub(super) use wire::Profiles;

/// A request as a line of an `.ixml` file has it.
pub(crate) fn parse_request(xml: &str) -> Parsed {
    Ok(Box::new(command::Request::parse(xml)?))
}

pub(super) struct Udr;

impl Model for Udr {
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
        _: Mode,
        settings: &Settings,
    ) -> IfOwn<Box<dyn Exporter>> {
        files::exporter(request, settings)
    }

    fn check_settings(&self, settings: &Settings) -> Result<(), String> {
        records::schema::check_settings(settings)
    }

    fn is_unserved(&self, key: &[u8]) -> bool {
        [SUBSCRIBERS, POOLS].contains(&Table::of(key)) || portability::is_kept_for_udr_alone(key)
    }
}
