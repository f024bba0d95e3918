//! XML over TCP: each message has its length before it, in four bytes.

use std::io;
use std::sync::Arc;

use bytes::{Buf, BytesMut};
use tokio::sync::mpsc;

use super::request::Request;
use super::session::{Pending, Session};
use super::{MESSAGE_BYTES_MAX, OVERSIZED_WAIT};
use crate::front::{Caller, Framer, Front, Outbox};
use crate::models::sds::code::Code;
use crate::process::memory;

/// How many answers may wait. Beyond that the session stops reading requests.
const QUEUE_LENGTH: usize = 128;

/// Takes a message that has arrived whole, or gives the length of one that is over the limit.
pub(crate) fn cut(buffer: &mut BytesMut) -> Option<Result<BytesMut, usize>> {
    let length = u32::from_be_bytes(*buffer.first_chunk()?) as usize;
    if length > MESSAGE_BYTES_MAX {
        return Some(Err(length));
    }
    (buffer.len() >= size_of::<u32>() + length).then(|| {
        buffer.advance(size_of::<u32>());
        Ok(buffer.split_to(length))
    })
}

pub(crate) async fn converse(front: Arc<Front>, caller: Caller) {
    let Caller { reader, writer, hangup, origin, place } = caller;
    let exchanges = front.meters.of(origin.interface).exchanges();
    let Some(mut session) = Session::open(&front, &origin, &exchanges) else { return };
    drop(place);
    let (mut framer, (answers, mut queue)) =
        (Framer::new(reader, hangup, cut), mpsc::channel::<Pending>(QUEUE_LENGTH));
    let (front, messages) = (&*front, &mut framer);
    let receive = async move {
        let stall = || front.settings.get().stall_timeout_s.duration();
        while let Some(message) = session.wait_for(messages.next(stall())).await {
            let request = message.as_deref().map(Request::from_xml).unwrap_or_else(|length| {
                let why = format!(
                    "a message is at most {MESSAGE_BYTES_MAX} bytes, and this one says {length}"
                );
                Request::refused(Code::InvalidXml.because(why), "")
            });
            let pending = session.handle(request, messages.closed()).await;
            memory::wait_for_room_in(&answers).await;
            // Where an oversized message ends is not to be trusted, so nothing after it is read.
            if answers.send(pending).await.is_err() || message.is_err() {
                break;
            }
        }
        io::Result::Ok(())
    };
    let respond = async {
        let mut outbox = Outbox::new(writer, front);
        while let Some(pending) = queue.recv().await {
            if !pending.is_ready() {
                outbox.flush().await?;
            }
            let text = pending.settle().await.to_xml();
            outbox.push(&(text.len() as u32).to_be_bytes());
            outbox.push(text.as_bytes());
            if queue.is_empty() || outbox.is_full() {
                outbox.flush().await?;
            }
        }
        outbox.close().await
    };
    if let Some(Ok(_)) = front.oversee(&origin, async { tokio::try_join!(receive, respond) }).await
    {
        front.linger(None, framer.into_reader(), OVERSIZED_WAIT).await;
    }
}
