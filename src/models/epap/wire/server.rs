//! The life of one PDBI connection, from its first byte to its close.

use std::sync::Arc;

use tokio::sync::mpsc;

use super::framing::{Framer, cut};
use super::responder::{QUEUE_LENGTH, Responder};
use super::session::Session;
use super::{Dialect, Service};
use crate::front::{Caller, LINGER};
use crate::process::seldom;

impl Service {
    pub async fn converse(self: Arc<Self>, caller: Caller, dialect: Dialect) {
        let Caller { reader, writer, hangup, origin, place } = caller;
        let (mut framer, mut place) = (Framer::new(reader, hangup, cut), Some(place));
        let exchanges = self.meters.of(origin.interface).exchanges();
        let (answers, queue) = mpsc::channel(QUEUE_LENGTH);
        // With `connections` off, UDR's clients get as far as the refusal of their `connect`.
        let is_turned_away = dialect == Dialect::Udr && !self.settings.get().connections;
        let session = async {
            Session::new(&self, &origin, &exchanges, dialect, &mut framer, answers)
                .run(&mut place, is_turned_away)
                .await;
            Ok(())
        };
        let responder = Responder::new(writer, &self, &origin, &exchanges, queue);
        let conversation =
            async { tokio::try_join!(biased; seldom(session), seldom(responder.respond())) };
        let ended = if is_turned_away {
            Some(conversation.await)
        } else {
            self.oversee(&origin, conversation).await
        };
        if let Some(Ok(_)) = ended {
            self.linger(place, framer.into_reader(), LINGER).await;
        }
    }
}
