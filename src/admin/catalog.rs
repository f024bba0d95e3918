//! The API of `proto/pdba/v1/catalog.proto`.

use std::time::Instant;

use tonic::{Request, Response, Status};

use super::{Admin, Reply};
use crate::engine::store::{self, Read, blocking};
use crate::engine::txn::{Changes, Refused, Writer};
use crate::front::catalog::{Action, Catalog, Editor, Kind};
use crate::front::settings::Settings;
use crate::front::{Command, Origin, Verdict};
use crate::proto::v1::{self as pb, catalog_server};
use crate::text::printable;
use crate::values::Keyword;

pub(super) const PAGE_MAX: u32 = 1000;
const PAGE_BYTES_MAX: usize = 1 << 20;
const SEARCH_BYTES_MAX: usize = 512;

fn hex(key: &[u8]) -> String {
    key.iter().map(|byte| format!("{byte:02x}")).collect()
}

fn from_hex(text: &str) -> Option<Vec<u8>> {
    let byte = |start| u8::from_str_radix(text.get(start..start + 2)?, 16).ok();
    (0..text.len()).step_by(2).map(byte).collect()
}

fn page(
    tables: &dyn Read,
    (catalog, kind): (&dyn Catalog, &Kind),
    search: &str,
    from: &[u8],
    limit: usize,
) -> store::Result<pb::ListRecordsReply> {
    let whole = kind.table.start().to_vec()..kind.table.end().to_vec();
    let ranges = if search.is_empty() { vec![whole] } else { catalog.starting_with(kind, search) };
    let (mut page, mut bytes) = (pb::ListRecordsReply::default(), 0);
    for row in ranges.iter().flat_map(|range| tables.scan(from.max(&range.start), &range.end)) {
        let (key, value) = row?;
        if page.records.len() == limit || bytes >= PAGE_BYTES_MAX {
            page.next = hex(&key);
            break;
        }
        let record = catalog.describe_in(tables, &key, value)?;
        bytes += record.as_ref().map_or(0, prost::Message::encoded_len);
        page.records.extend(record);
    }
    Ok(page)
}

pub(super) fn check_search(text: &str) -> Result<&str, Status> {
    let too_long =
        || Status::invalid_argument(format!("a search is at most {SEARCH_BYTES_MAX} bytes"));
    Some(text.trim()).filter(|text| text.len() <= SEARCH_BYTES_MAX).ok_or_else(too_long)
}

impl Admin {
    /// Gives the level, or why the rules refuse the command.
    async fn commit(
        &self,
        origin: &Origin,
        text: String,
        command: Box<dyn Command>,
    ) -> Result<Result<u64, String>, Refused> {
        let author = origin.actor(0).into();
        let commit = move |writer: &mut Writer, settings: &Settings| {
            let mut changes = Changes::default();
            let executed = writer.attempt(&mut changes, |draft| command.execute(draft, settings));
            changes.note(&author, &text);
            let (level, barrier) = writer.commit(changes);
            (
                executed.map(|_| level.unwrap_or_default()).map_err(|failure| failure.to_string()),
                barrier,
            )
        };
        self.transact(self.settings.get().demand(), false, commit).await
    }
}

#[tonic::async_trait]
impl catalog_server::Catalog for Admin {
    async fn list_kinds(&self, _: Request<pb::ListKindsRequest>) -> Reply<pb::ListKindsReply> {
        let (view, settings) = (self.engine.committed(), self.settings.get());
        let kinds = self
            .catalogs
            .editors(&settings)
            .map(|Editor { kind, .. }| kind.describe(view.head().tallies.rows(kind.table)));
        Ok(Response::new(pb::ListKindsReply { kinds: kinds.collect() }))
    }

    async fn list_records(
        &self,
        request: Request<pb::ListRecordsRequest>,
    ) -> Reply<pb::ListRecordsReply> {
        let pb::ListRecordsRequest { kind, search, after, limit } = request.into_inner();
        let (search, catalogs) = (check_search(&search)?.to_owned(), self.catalogs);
        let kind = (!kind.is_empty())
            .then(|| catalogs.named(&kind))
            .transpose()
            .map_err(Status::not_found)?;
        let from = from_hex(&after)
            .ok_or_else(|| Status::invalid_argument("the cursor is no page's `next`"))?;
        let limit = if limit == 0 { 50 } else { limit.min(PAGE_MAX) } as usize;
        let view = self.engine.view(self.settings.get().demand()).await?;
        let list = blocking(move || match kind {
            Some(kind) => page(&view, kind, &search, &from, limit),
            None => Ok(pb::ListRecordsReply {
                records: catalogs.find(&view, &search)?,
                next: String::new(),
            }),
        });
        Ok(Response::new(list.await?))
    }

    async fn edit_record(
        &self,
        request: Request<pb::EditRecordRequest>,
    ) -> Reply<pb::EditRecordReply> {
        let (origin, pb::EditRecordRequest { action, record }) =
            (Origin::of_call(&request), request.into_inner());
        let edit = || {
            let (action, record) =
                (Action::from_option("action", &action)?, record.unwrap_or_default());
            let Editor { catalog, kind } =
                self.catalogs.editor(&self.settings.get(), &record.kind)?;
            catalog.edit(kind, action, &kind.check(action, &record.fields)?)
        };
        let (text, command) = edit().map_err(Status::invalid_argument)?;
        let (exchanges, since) = (self.meters.of(origin.interface).exchanges(), Instant::now());
        exchanges.received();
        let committed = match command {
            Ok(command) => self.commit(&origin, printable(&text), command).await,
            Err(failure) => Ok(Err(failure.to_string())),
        };
        let verdict = match &committed {
            Ok(Ok(_)) => Verdict::Succeeded,
            Err(Refused::Locked(_)) => Verdict::Locked,
            Err(Refused::Unknown(_)) => Verdict::Unknown,
            _ => Verdict::Refused,
        };
        exchanges.answered(verdict, Some(since.elapsed()));
        let level = committed
            .map_err(Status::from)
            .and_then(|level| level.map_err(Status::invalid_argument));
        let level = level
            .inspect_err(|status| self.errors.add(origin.actor(0), &text, status.message()))?;
        Ok(Response::new(pb::EditRecordReply { level }))
    }
}
