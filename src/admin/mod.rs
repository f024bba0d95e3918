//! Running the product: the admin API, and what is built on it.
//!
//! This file has the service of `proto/pdba/v1/admin.proto`. The console in `http` calls the very
//! same methods as gRPC clients do. Each call that changes anything goes through [`Admin::audited`].

mod api;
mod catalog;
mod cluster;
pub(crate) mod http;
mod jobs;
mod log;
mod monitor;
mod operations;
mod streams;
mod tokens;
mod users;

use std::ops::Deref;
use std::sync::Arc;

use futures::stream::{BoxStream, StreamExt, TryStreamExt};
use tokio_util::sync::CancellationToken;
use tonic::{Request, Response, Status, Streaming};

use crate::bulk::Jobs;
use crate::engine::store::{self, Space, Table};
use crate::engine::txn::{Engine, Note, Refused};
use crate::front::catalog::Catalogs;
use crate::front::settings::{Change, ChangeError, DECLARED, Declared};
use crate::front::{Front, Origin};
use crate::models::{self, Services};
use crate::process::secrets::{self, HIDDEN};
use crate::proto::v1::{self as pb, admin_server, change_setting_request};
use crate::rtdb::Rtdb;
use crate::text::printable;
pub(crate) use monitor::Monitor;

type Reply<T> = Result<Response<T>, Status>;
type Replies<T> = BoxStream<'static, Result<T, Status>>;

#[derive(Clone)]
pub(crate) struct Admin {
    pub front: Arc<Front>,
    pub services: Services,
    pub rtdb: Rtdb,
    pub jobs: Jobs,
    pub catalogs: Catalogs,
    pub space: Space,
    pub monitor: Arc<Monitor>,
    /// Has the node start afresh.
    pub restart: CancellationToken,
}

impl Deref for Admin {
    type Target = Front;

    fn deref(&self) -> &Front {
        &self.front
    }
}

impl Admin {
    /// Runs a change with an engine that puts `command` in the command log, in the change's own
    /// transaction. If it fails, it goes in the error log.
    async fn audited<T, Changed: Future<Output = Result<T, Status>>>(
        &self,
        origin: &Origin,
        command: &str,
        change: impl FnOnce(Engine) -> Changed,
    ) -> Reply<T> {
        let (actor, command) = (origin.actor(0), secrets::hide(&printable(command)).into_owned());
        let changed = change(self.engine.noting(Note::new(actor.clone(), &command))).await;
        match &changed {
            Ok(_) => tracing::info!(from = actor.address, user = actor.user, "done: {command}"),
            Err(status) => self.errors.add(actor, &command, status.message()),
        }
        changed.map(Response::new).map_err(|it| Status::new(it.code(), secrets::hide(it.message())))
    }

    /// For a change that writes to no table. Only the active can log it.
    async fn log_alone(&self, engine: &Engine) {
        _ = engine.write_system(self.settings.get().demand(), |_| Ok::<_, Refused>(())).await;
    }

    fn settings_reply(&self, wanted: &[Declared]) -> Reply<pb::SettingsReply> {
        let current = self.settings.get();
        let describe = |setting: &Declared| pb::Setting {
            name: setting.name.into(),
            value: current.show(setting),
            default: setting.default.into(),
            help: setting.help.into(),
            is_secret: setting.is_secret,
        };
        Ok(Response::new(pb::SettingsReply { settings: wanted.iter().map(describe).collect() }))
    }
}

impl From<Refused> for Status {
    fn from(refused: Refused) -> Self {
        let code = match refused {
            Refused::Locked(_) => tonic::Code::Aborted,
            Refused::Standby => tonic::Code::FailedPrecondition,
            Refused::Unavailable(_) => tonic::Code::Unavailable,
            Refused::Unknown(_) => tonic::Code::Unknown,
        };
        Self::new(code, refused.to_string())
    }
}

impl From<store::Error> for Status {
    fn from(error: store::Error) -> Self {
        Self::internal(error.to_string())
    }
}

#[tonic::async_trait]
impl admin_server::Admin for Admin {
    type ExportStream = Replies<pb::ExportChunk>;
    type PdbiStream = Replies<pb::PdbiBytes>;
    type BackupStream = Replies<pb::BackupChunk>;

    async fn status(&self, request: Request<pb::StatusRequest>) -> Reply<pb::StatusReply> {
        let members = if request.get_ref().fresh {
            self.cluster.ping_members().await
        } else {
            self.cluster.members()
        };
        let (head, identity) = self.engine.summary().await?;
        let overridden = self.engine.overridden_preference().await;
        Ok(Response::new(pb::StatusReply {
            witness: self.cluster.is_witness(),
            held: overridden.is_some(),
            notes: cluster::notes(self, &members, overridden),
            name: self.cluster.name(),
            version: env!("CARGO_PKG_VERSION").into(),
            active: self.cluster.is_active(),
            level: head.level,
            checksum: head.tallies.checksum_of(Table::is_data),
            birthdate: identity.birthdate,
            connections: self.connections.count(Origin::is_client) as u32,
            active_address: self.cluster.active_address().unwrap_or_default(),
            problem: self.cluster.trouble().or(self.cluster.problem_in_role()).unwrap_or_default(),
            feature_level: head.feature_level,
            database: if identity.cluster_id == 0 {
                String::new()
            } else {
                identity.descent().name()
            },
            members: cluster::describe(members),
            ..models::counts(&head.tallies)
        }))
    }

    async fn list_settings(
        &self,
        request: Request<pb::ListSettingsRequest>,
    ) -> Reply<pb::SettingsReply> {
        self.settings_reply(match request.get_ref().name.as_str() {
            "" => DECLARED,
            name => std::slice::from_ref(Declared::named(name).map_err(Status::not_found)?),
        })
    }

    async fn change_setting(
        &self,
        request: Request<pb::ChangeSettingRequest>,
    ) -> Reply<pb::SettingsReply> {
        use change_setting_request::Change as Asked;
        let (origin, request) = (Origin::of_call(&request), request.into_inner());
        let setting = Declared::named(&request.name).map_err(Status::not_found)?;
        let (verb, value, change) =
            match request.change.ok_or_else(|| Status::invalid_argument("no change is given"))? {
                Asked::Set(value) => ("set", value.clone(), Change::Set(value)),
                Asked::Add(items) => ("add", items.clone(), Change::Add(items)),
                Asked::Remove(items) => ("remove", items.clone(), Change::Remove(items)),
                Asked::Reset(_) => ("reset", String::new(), Change::Reset),
            };
        let shown = if setting.is_secret && !value.is_empty() { HIDDEN } else { &value };
        let command = format!("settings {verb} {} {shown}", setting.name);
        let change = async |engine| {
            cluster::check_setting(self, setting, &change).await?;
            self.settings.change(&engine, setting, change).await.map_err(|error| match error {
                ChangeError::Invalid(why) => Status::invalid_argument(why),
                ChangeError::Refused(refused) => refused.into(),
                ChangeError::Store(error) => error.into(),
            })
        };
        self.audited(&origin, command.trim_end(), change).await?;
        self.settings_reply(std::slice::from_ref(setting))
    }

    async fn export(&self, request: Request<pb::ExportRequest>) -> Reply<Self::ExportStream> {
        let pb::Actor { address, user, .. } = Origin::of_call(&request).actor(0);
        tracing::info!(from = address, user, "an export begins");
        let chunks = self.jobs.export(request.get_ref()).await?;
        Ok(Response::new(chunks.map_ok(|data| pb::ExportChunk { data }).err_into().boxed()))
    }

    async fn backup(&self, _: Request<pb::BackupRequest>) -> Reply<Self::BackupStream> {
        streams::backup(self).await.map(Response::new)
    }

    async fn switchover(
        &self,
        request: Request<pb::SwitchoverRequest>,
    ) -> Reply<pb::SwitchoverReply> {
        let (origin, request) = (Origin::of_call(&request), request.into_inner());
        let to = if request.to.is_empty() { "" } else { " --to " };
        let flags = [(request.force, " --force"), (request.release, " --release")];
        let flags = String::from_iter(flags.into_iter().filter(|it| it.0).map(|it| it.1));
        let command = format!("switchover{to}{}{flags}", request.to);
        self.audited(&origin, &command, |engine| cluster::switchover(self, engine, request)).await
    }

    async fn change_members(
        &self,
        request: Request<pb::ChangeMembersRequest>,
    ) -> Reply<pb::ChangeMembersReply> {
        use pb::change_members_request::Change as Asked;
        let (origin, request) = (Origin::of_call(&request), request.into_inner());
        let command = match &request.change {
            Some(Asked::Add(address)) => format!("member add {}={address}", request.name),
            Some(Asked::AddWitness(at)) => format!("member add {}={at} --witness", request.name),
            Some(Asked::Promote(_)) => format!("member promote {}", request.name),
            _ => format!("member remove {}", request.name),
        };
        self.audited(&origin, &command, |engine| cluster::change_members(self, engine, request))
            .await
    }

    async fn move_members(
        &self,
        request: Request<pb::MoveMembersRequest>,
    ) -> Reply<pb::MoveMembersReply> {
        let (origin, request) = (Origin::of_call(&request), request.into_inner());
        let command = format!("member move {}", request.members.join(","));
        self.audited(&origin, &command, |engine| cluster::move_members(self, engine, request)).await
    }

    async fn remove_card(
        &self,
        request: Request<pb::RemoveCardRequest>,
    ) -> Reply<pb::RemoveCardReply> {
        let pb::RemoveCardRequest { clli, cardloc } = request.get_ref();
        let remove = async |engine| {
            self.rtdb.remove(&engine, clli, *cardloc).await.map(|()| pb::RemoveCardReply {})
        };
        self.audited(
            &Origin::of_call(&request),
            &format!("cards remove {clli} {cardloc:04}"),
            remove,
        )
        .await
    }

    async fn adopt_cards(
        &self,
        request: Request<pb::AdoptCardsRequest>,
    ) -> Reply<pb::AdoptCardsReply> {
        let pb::AdoptCardsRequest { clli, cardloc } = request.get_ref();
        let only = (!clli.is_empty()).then(|| (clli.to_ascii_lowercase(), *cardloc));
        let command = match only {
            Some(_) => format!("cards adopt {clli} {cardloc:04}"),
            None => "cards adopt --all".into(),
        };
        let adopt = async |engine| {
            let cards = self.rtdb.adopt(only)?;
            self.log_alone(&engine).await;
            Ok(pb::AdoptCardsReply { cards })
        };
        self.audited(&Origin::of_call(&request), &command, adopt).await
    }

    async fn verify(&self, _: Request<pb::VerifyRequest>) -> Reply<pb::VerifyReply> {
        Ok(Response::new(cluster::verify(self).await))
    }

    async fn recover(&self, request: Request<pb::RecoverRequest>) -> Reply<pb::RecoverReply> {
        cluster::recover(self, request.into_inner()).await.map(Response::new)
    }

    async fn pdbi(&self, request: Request<Streaming<pb::PdbiBytes>>) -> Reply<Self::PdbiStream> {
        streams::pdbi(self, request).map(Response::new)
    }
}
