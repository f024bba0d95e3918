//! The EPAP data model: ported numbers, subscribers, network entities and handset lists.
//!
//! Text is parsed into a [`command`] before it meets the data. The [`rules`] turn a write into
//! changes to a draft, and a [`query`] reads records from any tables. Neither knows where a command
//! came from, so the [`wire`] and the [`files`] share them. What the rules keep true:
//!
//! - A DN names an IMSI exactly when that IMSI lists the DN, and then both are on the same SP or RN.
//! - Every entity that a record names exists, and its usage counts those records.
//! - Blocks do not overlap. They are keyed by their last number, so one seek finds the block that
//!   holds a number. A block with others nested in it is kept as the pieces that they leave.
//! - A DN that is another's `nsdn` exists, has the other `st`, and has no `nsdn` but that other.

mod catalog;
mod code;
mod command;
pub(super) mod directions;
pub(super) mod files;
pub(super) mod lookup;
mod query;
mod records;
mod rules;
pub(super) mod wire;

use bytes::Bytes;

use super::model::{Holding, IfOwn, Model};
use crate::bulk::{Exporter, Mode, Reader};
use crate::engine::store::{self, Table, Tallies};
use crate::front::settings::{Capacity, Settings};
use crate::proto::v1::{Counts, ExportRequest, ImportOptions, StatusReply};
use crate::text::Line;
pub(super) use catalog::{
    Catalog, NESTED_BLOCKS, exactly as record, is_digit_action, is_fragment, nested_block,
};
pub(crate) use records::Kind;
pub(super) use records::attached;
pub(crate) use records::{DigitAction, RoutingIndicator};

pub(super) struct Epap;

impl Model for Epap {
    fn catalog(&self) -> &'static dyn crate::front::catalog::Catalog {
        &catalog::Catalog
    }

    fn reader(
        &self,
        options: &ImportOptions,
        _: &str,
        start: &[Line],
        settings: &Settings,
    ) -> IfOwn<Box<dyn Reader>> {
        Some(files::reader(options, start, settings))
    }

    fn exporter(
        &self,
        request: &ExportRequest,
        mode: Mode,
        settings: &Settings,
    ) -> IfOwn<Box<dyn Exporter>> {
        Some(request.refuse_range().and_then(|()| files::exporter(request, mode, settings)))
    }

    /// The API has a field for each of these.
    fn count(&self, tallies: &Tallies, status: &mut StatusReply) {
        let rows = |kind: Kind| tallies.rows(kind.table());
        status.counts = Some(Counts {
            imsi: rows(Kind::Imsi),
            dn: rows(Kind::Dn),
            dnblock: rows(Kind::DnBlock),
            ne: rows(Kind::Entity),
            imei: rows(Kind::Imei),
            imeiblock: rows(Kind::ImeiBlock),
            imsirange: rows(Kind::ImsiRange),
        });
    }

    fn capacities(&self, settings: &Settings, tallies: &Tallies) -> Vec<Capacity> {
        rules::capacities(settings, tallies)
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
