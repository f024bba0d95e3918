//! The API of `proto/pdba/v1/udr.proto`.

use std::sync::Arc;

use futures::stream::{BoxStream, StreamExt};
use prost::Message;
use tokio::sync::{Semaphore, mpsc};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status};

use crate::engine::store::{self, View, blocking, reading_in_bulk};
use crate::front::Front;
use crate::models::udr::code::{Code, Refusal};
use crate::models::udr::command::target;
use crate::models::udr::records::holder::{self, MEMBERS_SHOWN, Sort};
use crate::models::udr::records::key::{Key, Type};
use crate::process::memory;
use crate::proto::v1::{self as pb, Profile, ProfileChanges, profiles_server};
use crate::values::Keyword;

const WATCHED_KEYS_MAX: usize = 1000;
const MESSAGE_BYTES: usize = 1 << 20;
const STEP_LEVELS: u64 = 1000;

/// Each reads the command log for itself.
static WATCHERS: Semaphore = Semaphore::const_new(64);

#[derive(Clone)]
pub(crate) struct Profiles {
    pub front: Arc<Front>,
}

impl From<Refusal> for Status {
    fn from(Refusal { code, detail }: Refusal) -> Self {
        match code {
            Code::KeyNotFound => Self::not_found(format!("nothing has the key {detail}")),
            Code::DatabaseError => Self::internal(detail),
            _ => Self::invalid_argument(detail),
        }
    }
}

fn key_of(key: &pb::ProfileKey) -> Result<Key, Status> {
    let of_type = Type::from_word(&key.r#type);
    let unknown = || {
        Status::invalid_argument(format!("the type of a key is one of {}", Type::WORDS.join(", ")))
    };
    Ok(Key::of_epap(of_type.ok_or_else(unknown)?, &key.value)?)
}

#[tonic::async_trait]
impl profiles_server::Profiles for Profiles {
    type WatchProfilesStream = BoxStream<'static, Result<ProfileChanges, Status>>;

    async fn get_profile(
        &self,
        request: Request<pb::ProfileKey>,
    ) -> Result<Response<pb::GetProfileReply>, Status> {
        let (key, settings) = (key_of(request.get_ref())?, self.front.settings.get());
        let view = self.front.engine.view(settings.demand()).await?;
        blocking(move || {
            let found = target::any(&view, &key)?;
            let members = holder::members(&view, found.pool_id())
                .take(if found.sort == Sort::Pool { MEMBERS_SHOWN } else { 0 });
            let members = members.map(|key| {
                key.map(|key| pb::ProfileKey { r#type: key.of_type.to_string(), value: key.value })
            });
            let (level, xml, members) = (
                view.head().level,
                found.to_xml(&settings),
                members.collect::<store::Result<_>>()?,
            );
            Ok(Response::new(pb::GetProfileReply {
                level,
                xml,
                members,
                profile: Some(found.profile),
            }))
        })
        .await
    }

    async fn watch_profiles(
        &self,
        request: Request<pb::WatchProfilesRequest>,
    ) -> Result<Response<Self::WatchProfilesStream>, Status> {
        let pb::WatchProfilesRequest { keys, after_level } = request.into_inner();
        if keys.len() > WATCHED_KEYS_MAX {
            return Err(Status::invalid_argument(format!(
                "a watch has at most {WATCHED_KEYS_MAX} keys"
            )));
        }
        let keys = Arc::new(keys.iter().map(key_of).collect::<Result<Vec<_>, _>>()?);
        let place = WATCHERS
            .try_acquire()
            .map_err(|_| Status::resource_exhausted("there are too many watches"))?;
        let now = self.front.engine.view(self.front.settings.get().demand()).await?.head().level;
        let (service, (replies, stream)) = (self.clone(), mpsc::channel(2));
        tokio::spawn(async move {
            let stopped = tokio::select! {
                Err(status) = service.send_changes(keys, after_level.unwrap_or(now), &replies) => status,
                () = service.front.stopping.cancelled() => Status::unavailable("the node is stopping"),
                () = replies.closed() => return,
            };
            drop(place);
            _ = replies.send(Err(stopped)).await;
        });
        Ok(Response::new(ReceiverStream::new(stream).boxed()))
    }
}

impl Profiles {
    async fn send_changes(
        &self,
        keys: Arc<Vec<Key>>,
        mut level: u64,
        replies: &mpsc::Sender<Result<ProfileChanges, Status>>,
    ) -> Result<std::convert::Infallible, Status> {
        let mut messages = vec![ProfileChanges { level, ..Default::default() }];
        loop {
            for message in messages {
                replies
                    .send(Ok(message))
                    .await
                    .map_err(|_| Status::cancelled("the watcher has gone"))?;
            }
            memory::wait_for_room_in(replies).await;
            let view = self.front.view_at(level.saturating_add(1)).await?;
            let (keys, before) = (keys.clone(), level);
            (messages, level) =
                reading_in_bulk(move || changes_after(&view, &keys, before)).await?;
            if level == before {
                return Err(Status::out_of_range(format!(
                    "the command log no longer has level {}",
                    level + 1
                )));
            }
        }
    }
}

/// Those of the next levels, and the last of these.
fn changes_after(
    view: &View,
    keys: &[Key],
    after: u64,
) -> store::Result<(Vec<ProfileChanges>, u64)> {
    let mut watched = keys.to_vec();
    for first in keys.iter().filter_map(|key| holder::owner(view, key).transpose()) {
        watched
            .extend(Key::new(Type::Pool, &holder::subscriber(view, &first?)?.profile.pool_id).ok());
    }
    let is_watched = |profile: &Profile| {
        keys.is_empty() || Key::all_of(profile).iter().any(|key| watched.contains(key))
    };
    let (mut messages, mut bytes) = (Vec::<ProfileChanges>::new(), 0);
    let level = view.visit_levels(after, |txn| {
        let mut room = 0;
        for change in holder::changes_of(txn.changes)?
            .into_iter()
            .filter(|it| it.before.iter().chain(&it.after).any(is_watched))
        {
            if room == 0 {
                messages
                    .last_mut()
                    .into_iter()
                    .for_each(|last| last.has_more = last.level == txn.level);
                messages.push(ProfileChanges { level: txn.level, ..Default::default() });
                room = MESSAGE_BYTES;
            }
            (room, bytes) =
                (room.saturating_sub(change.encoded_len()), bytes + change.encoded_len());
            messages.last_mut().into_iter().for_each(|last| last.changes.push(change.clone()));
        }
        Ok(txn.level < after + STEP_LEVELS && bytes < MESSAGE_BYTES)
    })?;
    Ok((messages, level))
}
