//! Comparing the PDBI server with what it should have, in both directions.

use std::collections::BTreeSet;
use std::sync::Arc;

use anyhow::{Result, bail};
use futures::stream::{BoxStream, StreamExt};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::Status;

use super::remote::Remote;
use super::{KINDS, Map, label, plan};
use crate::client::Reply;
use crate::engine::store::{self, View, blocking};
use crate::front::Front;
use crate::models::sds::records;
use crate::models::sds::records::key::{Key, Kind};
use crate::proto::pdbi::Code;
use crate::proto::v1::AuditReply;
use crate::proto::v1::audit_reply::Difference;

struct Audit {
    front: Arc<Front>,
    replies: mpsc::Sender<Result<AuditReply, Status>>,
    compared: u64,
}

pub(super) fn start(front: Arc<Front>) -> BoxStream<'static, Result<AuditReply, Status>> {
    let (replies, stream) = mpsc::channel(2);
    tokio::spawn(async move {
        let mut audit = Audit { front, replies, compared: 0 };
        if let Err(error) = audit.run().await {
            _ = audit
                .replies
                .send(Err(Status::unavailable(format!("the audit is not finished: {error:#}"))))
                .await;
        }
    });
    ReceiverStream::new(stream).boxed()
}

impl Audit {
    /// From the newest tables, which are what the relay sends.
    async fn read<T: Send + 'static>(
        &self,
        read: impl FnOnce(&View, Map) -> store::Result<T> + Send + 'static,
    ) -> Result<T> {
        let view = self.front.engine.view(self.front.settings.get().demand()).await?;
        Ok(blocking(move || read(&view, Map::of(&view)?)).await?)
    }

    async fn report(&self, differences: Vec<Difference>) -> Result<()> {
        Ok(self.replies.send(Ok(AuditReply { differences, compared: self.compared })).await?)
    }

    async fn run(&mut self) -> Result<()> {
        let mut remote = Remote::connect(&self.front.settings.get().relay_to.0).await?;
        self.check_ours(&mut remote).await?;
        for sp in self.read(|_, map| Ok(BTreeSet::from_iter(map.0.into_values()))).await? {
            for kind in KINDS {
                self.check_theirs(&mut remote, kind, &sp).await?;
            }
        }
        self.report(Vec::new()).await
    }

    /// Finds what is missing, or is on the wrong SP.
    async fn check_ours(&mut self, remote: &mut Remote) -> Result<()> {
        let mut next = Some(plan::sweep_start());
        while let Some(from) = next {
            let wanted: Vec<(Key, String)>;
            (wanted, next) = self
                .read(move |view, map| {
                    let (routes, next) = plan::page(view, &from)?;
                    let mapped = routes
                        .into_iter()
                        .filter_map(|(key, to)| Some((key, map.e164(&to)?.into())));
                    Ok((mapped.collect(), next))
                })
                .await?;
            let requests = Vec::from_iter(
                wanted.iter().map(|(key, _)| format!("rtrv_sub({} {key})", label(key))),
            );
            let mut differences = Vec::new();
            for ((key, wanted), reply) in wanted.into_iter().zip(remote.ask(&requests).await?) {
                let found = match reply.code() {
                    // A block that holds the number is not the number.
                    Some(Code::Success) if reply.field("id").is_some() => {
                        reply.field("sp").unwrap_or("none")
                    }
                    Some(Code::Success | Code::NotFound) => "",
                    _ => bail!("{} answers {}", remote.server, reply.text.escape_debug()),
                };
                if found != wanted {
                    differences.push(Difference {
                        kind: label(&key).into(),
                        number: key.to_string(),
                        wanted,
                        found: found.into(),
                    });
                }
            }
            self.compared += requests.len() as u64;
            self.report(differences).await?;
        }
        Ok(())
    }

    /// Finds what is on a mapped SP, and should not be there at all.
    async fn check_theirs(&mut self, remote: &mut Remote, kind: Kind, sp: &str) -> Result<()> {
        let (label, more) = if kind == Kind::Imsi { ("imsi", "") } else { ("dn", ", type single") };
        remote
            .send(&[format!(
                "rtrv_sub(b{label} 00000, e{label} fffffffffffffff{more}, sp {sp}, data neonly)"
            )])
            .await?;
        loop {
            let reply = remote.receive().await?;
            if !matches!(
                reply.code(),
                Some(Code::Success | Code::PartialSuccess | Code::NotFound | Code::EntityNotFound)
            ) {
                bail!("{} answers {}", remote.server, reply.text.escape_debug());
            }
            let (numbers, found) = (ids(&reply), sp.to_owned());
            let extra = self.read(move |view, map| {
                let mut extra = Vec::new();
                for number in numbers {
                    let route = Key::new(kind, &number)
                        .ok()
                        .map(|key| records::route(view, &key))
                        .transpose()?;
                    if route.flatten().is_none_or(|route| map.e164(&route.destinations).is_none()) {
                        extra.push(Difference {
                            kind: label.into(),
                            number,
                            wanted: String::new(),
                            found: found.clone(),
                        });
                    }
                }
                Ok(extra)
            });
            let extra = extra.await?;
            self.compared += extra.len() as u64;
            self.report(extra).await?;
            if reply.is_final() {
                return Ok(());
            }
        }
    }
}

fn ids(reply: &Reply) -> Vec<String> {
    reply
        .text
        .split(['(', ')', ','])
        .filter_map(|field| field.trim().strip_prefix("id "))
        .map(Into::into)
        .collect()
}
