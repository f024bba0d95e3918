//! A PDBI connection through the admin API.

use anyhow::{Context, anyhow};
use bytes::BytesMut;
use futures::FutureExt;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::Streaming;

use super::Admin;
use crate::net::describe;
use crate::proto::pdbi::Code;
use crate::proto::v1::PdbiBytes;

const CLOSED: &str = "the node has closed the connection";

pub(crate) struct Reply {
    pub text: String,
}

impl Reply {
    /// What follows the first `label` that starts a field, up to the end of its value.
    pub fn field(&self, label: &str) -> Option<&str> {
        let mut fields = self.text.split(['(', ')', ',']);
        fields.find_map(|field| field.trim().strip_prefix(label)?.strip_prefix(' '))
    }

    pub fn code(&self) -> Option<Code> {
        Code::from_number(self.field("rc")?.parse().ok()?)
    }

    /// Whether this ends the answer to a request.
    pub fn is_final(&self) -> bool {
        self.text.starts_with("rsp") && self.code() != Some(Code::PartialSuccess)
    }
}

pub(crate) struct Tunnel {
    requests: mpsc::Sender<PdbiBytes>,
    replies: Streaming<PdbiBytes>,
    received: BytesMut,
}

impl Tunnel {
    pub async fn open(admin: &mut Admin) -> anyhow::Result<Self> {
        let (requests, outgoing) = mpsc::channel(1);
        let replies =
            admin.pdbi(ReceiverStream::new(outgoing)).await.map_err(describe)?.into_inner();
        Ok(Self { requests, replies, received: BytesMut::new() })
    }

    /// Between requests: whether the node has not closed it, as far as is known.
    pub fn is_open(&mut self) -> bool {
        self.replies.message().now_or_never().is_none()
    }

    pub async fn send(&mut self, request: &str) -> anyhow::Result<()> {
        let data = format!("{request}\0").into();
        self.requests.send(PdbiBytes { data }).await.map_err(|_| anyhow!(CLOSED))
    }

    pub async fn receive(&mut self) -> anyhow::Result<Reply> {
        loop {
            if let Some(end) = memchr::memchr2(0, b'\n', &self.received) {
                let text =
                    String::from_utf8_lossy(&self.received.split_to(end + 1)[..end]).into_owned();
                return Ok(Reply { text });
            }
            let message = self.replies.message().await.map_err(describe)?.context(CLOSED)?;
            self.received.extend_from_slice(&message.data);
        }
    }

    /// The last reply to a request.
    pub async fn ask(&mut self, request: &str) -> anyhow::Result<Reply> {
        self.send(request).await?;
        loop {
            let reply = self.receive().await?;
            if reply.is_final() {
                return Ok(reply);
            }
        }
    }
}
