//! `rtrv_dsmrpt`, `rtrv_dsmlist`, and the reports that a client gets unasked.

use tokio::io::AsyncRead;
use tokio::time::Instant;

use super::Session;
use crate::models::epap::code::{Code, Result};
use crate::models::epap::wire::print::{Fields, Reply, fields};
use crate::models::epap::wire::request::{CardFilter, Options};
use crate::models::epap::wire::responder::Answer;
use crate::models::epap::wire::retrieval::Segments;
use crate::proto::v1::Card;
use crate::rtdb::{Basis, Status};

/// The cards in segments that each start with `opening`. None if there are no cards.
fn list(cards: &[Card], opening: &str, in_full: bool, options: Options) -> Vec<Reply> {
    let describe = |card: &Card, fields: &mut Fields| {
        fields.field("clli", &card.clli).field("cardloc", format_args!("{:04}", card.cardloc));
        fields.field("status", card.state()).field("level", card.level);
        fields.optional("loadperc", (card.state() == Status::Loading).then_some(card.loadperc));
        if in_full {
            fields
                .field("node", &card.node)
                .field("silent", card.silent_for().as_secs())
                .field("memory", card.memory_bytes);
        }
    };
    let elements = cards
        .iter()
        .map(|card| fields(|list| _ = list.group("dsm", |fields| describe(card, fields))));
    Segments::of_all(options.reply_bytes_max, &format!("{opening}dsms ("), elements)
}

impl<R: AsyncRead + Unpin> Session<'_, R> {
    pub(super) async fn card_report(
        &mut self,
        options: Options,
        basis: Option<Basis>,
        with_cards: bool,
    ) -> Result<Vec<Reply>> {
        let report =
            self.service.rtdb.report(basis.or(options.report_percent.map(Basis::Percent))).await?;
        let summary = fields(|data| {
            _ = data
                .field("level", report.level)
                .field("percent", report.percent)
                .field("numdsms", report.known)
        });
        if report.behind.is_empty() || !with_cards {
            return Ok(vec![Reply::success(format!("segment 1, {summary}"))]);
        }
        Ok(list(&report.behind, &format!("{summary}, "), false, options))
    }

    pub(super) async fn card_list(
        &mut self,
        options: Options,
        filter: &CardFilter,
        in_full: bool,
    ) -> Result<Vec<Reply>> {
        let mut cards = self.service.rtdb.cards().await?;
        cards.retain(|card| {
            filter.clli.as_ref().is_none_or(|clli| *clli == card.clli)
                && filter.cardloc.is_none_or(|cardloc| cardloc == card.cardloc)
                && filter.status.is_none_or(|status| status == card.state())
        });
        Code::NotFound.unless(!cards.is_empty())?;
        Ok(list(&cards, "", in_full, options))
    }

    /// When the next unasked report is due, if the client wants them.
    pub(super) fn next_report(&self, options: Options) -> Option<Instant> {
        let interval = options
            .report_interval
            .unwrap_or_else(|| self.service.settings.get().dsmrpt_interval_s.duration());
        options.wants_reports.then(|| Instant::now() + interval)
    }

    /// Called only between replies, so that a report never lands inside another reply.
    pub(super) async fn send_report_if_due(&mut self) {
        let due = self
            .connection
            .as_ref()
            .filter(|connection| connection.next_report.is_some_and(|due| due <= Instant::now()));
        let Some(options) = due.map(|connection| connection.options) else { return };
        let replies = self
            .card_report(options, None, true)
            .await
            .unwrap_or_else(|refusal| vec![self.style().refusal(&refusal)]);
        self.send_as("dsmrpt", replies.into_iter().map(|reply| Answer::new(None, reply)).collect())
            .await;
        let next = self.next_report(options);
        self.connection.iter_mut().for_each(|connection| connection.next_report = next);
    }
}
