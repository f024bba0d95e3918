//! Retrievals, `status` and `dump_conn`.

use tokio::io::AsyncRead;

use super::{Session, Txn, sides};
use crate::engine::store::{blocking, reading_briefly};
use crate::engine::txn::{Changes, Durability, Layered};
use crate::front::Interface;
use crate::models::epap::code::{Code, Result};
use crate::models::epap::command::Query;
use crate::models::epap::records::Kind;
use crate::models::epap::wire::print::{Reply, fields};
use crate::models::epap::wire::request::Options;
use crate::models::epap::wire::retrieval::{Retrieval, Segments};
use crate::values::Keyword;

impl<R: AsyncRead + Unpin> Session<'_, R> {
    /// Waits for the writes that this connection sent before.
    async fn own_writes(&mut self) -> Result<()> {
        let (demand, Some(barrier)) = (self.demand(), &self.last_write) else { return Ok(()) };
        if demand.durability == Durability::Local && barrier.is_open(demand) {
            // It has been acknowledged, so no read may miss it.
            barrier.for_read().wait(demand.committed()).await?;
        } else {
            // If it fails, its own reply says so.
            _ = barrier.wait(demand.committed()).await;
        }
        self.last_write = None;
        Ok(())
    }

    pub(super) async fn query(
        &mut self,
        options: Options,
        iid: Option<u32>,
        query: Query,
    ) -> Result<()> {
        Code::NoActiveTxn.unless(self.txn.is_some() || options.single)?;
        let (demand, is_brief) = (self.demand(), query.select.is_of_one_record());
        let tables = match self.txn.as_mut().and_then(Txn::writing) {
            Some((txn, _)) => txn.view(demand).await?,
            None => {
                self.own_writes().await?;
                let (engine, demand) = (&self.service.engine, self.service.settings.get().demand());
                let view = if is_brief {
                    engine.view(demand).await
                } else {
                    engine.long_read_view(demand).await
                };
                Layered::new(view?, Changes::default())
            }
        };
        // Checked after the snapshot is taken, so that it is the active's if the client relies on that.
        self.closing |= self.must_close();
        let mut retrieval = Retrieval::new(query, self.style(), options.reply_bytes_max);
        if is_brief && !self.closing {
            let replies = match tables.cached().and_then(|cached| retrieval.at_once(&cached)) {
                Some(replies) => replies,
                None => reading_briefly(move || retrieval.step(&tables).0).await,
            };
            self.reply_all(iid, replies).await;
            return Ok(());
        }
        let mut unfinished = Some((retrieval, tables));
        while let Some((mut retrieval, tables)) = unfinished.filter(|_| !self.closing) {
            let replies;
            (replies, unfinished) = blocking(move || {
                let (replies, more) = retrieval.step(&tables);
                (replies, more.then_some((retrieval, tables)))
            })
            .await;
            if !replies.is_empty() {
                self.reply_all(iid, replies).await;
            }
        }
        Ok(())
    }

    /// Answers even when the node takes no reads, since that is when it is asked most.
    pub(super) async fn status(&mut self) -> Result<Reply> {
        _ = self.own_writes().await;
        let cluster = &self.service.cluster;
        let mate = if cluster.has_mate().await { "present" } else { "absent" };
        let side = sides::name(cluster.active_term());
        let (head, identity) = self.service.engine.summary().await?;
        let settings = self.prefixes();
        Ok(Reply::success(fields(|data| {
            data.field("version", "1.0")
                .field("side", side)
                .field("mate", mate)
                .field("dblevel", head.level);
            data.optional("dnprefix", settings.dn_prefix)
                .optional("imsiprefix", settings.imsi_prefix);
            data.field("birthdate", identity.birthdate);
            let kinds = Kind::ALL.iter().filter(|kind| self.style().shows(**kind));
            data.counts(kinds.map(|kind| (*kind, head.tallies.rows(kind.table()))));
            data.optional("repllog", cluster.levels_unsent());
        })))
    }

    pub(super) fn dump_connections(&self, options: Options, wanted: Option<&str>) -> Vec<Reply> {
        let settings = self.service.settings.get();
        let sessions =
            self.service.connections.list().into_iter().filter_map(|(id, connection)| {
                let origin = connection.origin;
                match origin.interface {
                    Interface::Pdbi => {
                        Some(("PDBI", Some(id), origin.address, origin.access(&settings)))
                    }
                    _ if origin.is_client() => None,
                    _ => Some(("MAINT", Some(id), origin.address, None)),
                }
            });
        let mates = self
            .service
            .cluster
            .mates()
            .into_iter()
            .filter_map(|mate| Some(("MATE", None, mate.seen_at?, None)));
        let name = self.service.cluster.name();
        let cards = self
            .service
            .rtdb
            .known_cards()
            .into_iter()
            .filter(|card| card.node == name && card.is_connected());
        let cards = cards.filter_map(|card| Some(("RTDB", None, card.address.parse().ok()?, None)));
        let shown = sessions
            .chain(cards)
            .chain(mates)
            .filter(|(kind, ..)| wanted.is_none_or(|wanted| wanted == *kind));
        let elements = Vec::from_iter(shown.map(|(kind, id, address, access)| {
            fields(|list| {
                list.group("", |connection| {
                    connection.field("type", kind).optional("id", id);
                    connection
                        .field("ip", address.ip().to_canonical())
                        .field("port", address.port())
                        .optional("access", access);
                });
            })
        }));
        let whole = format!("connections ({})", elements.join(", "));
        if Reply::FRAME_BYTES + whole.len() <= options.reply_bytes_max {
            return vec![Reply::success(whole)];
        }
        Segments::of_all(options.reply_bytes_max, "connections (", elements)
    }
}
