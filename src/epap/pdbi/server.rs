//! The life of one PDBI connection, from its first byte to its close.

use std::ops::Deref;
use std::sync::Arc;

use tokio::sync::mpsc;

use super::Dialect;
use super::framing::{Framer, cut};
use super::responder::{QUEUE_LENGTH, Responder};
use super::session::Session;
use crate::front::{Caller, Front};
use crate::rtdb::Rtdb;

/// What all connections of a node share.
pub(crate) struct Service {
    pub front: Arc<Front>,
    pub rtdb: Rtdb,
}

impl Deref for Service {
    type Target = Front;

    fn deref(&self) -> &Front {
        &self.front
    }
}

impl Service {
    pub async fn converse(self: Arc<Self>, caller: Caller, dialect: Dialect) {
        let Caller { reader, writer, origin, place } = caller;
        let (mut framer, mut place) = (Framer::new(reader, cut), Some(place));
        let exchanges = self.meters.of(origin.interface).exchanges();
        let (answers, queue) = mpsc::channel(QUEUE_LENGTH);
        let session = async {
            Session::new(&self, &origin, &exchanges, dialect, &mut framer, answers)
                .run(&mut place)
                .await;
            Ok(())
        };
        let responder = Responder::new(writer, &self, &origin, &exchanges);
        let conversation = async { tokio::try_join!(session, responder.respond(queue)) };
        if let Some(Ok(_)) = self.oversee(&origin, conversation).await {
            self.linger(place, &mut framer).await;
        }
    }
}
