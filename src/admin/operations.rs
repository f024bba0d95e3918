//! The API of `proto/pdba/v1/operations.proto`.

use tonic::{Request, Response, Status};

use super::{Admin, Reply, tokens, users};
use crate::engine::store::blocking;
use crate::front::Origin;
use crate::front::settings::Access;
use crate::proto::v1::{self as pb, operations_server};

#[tonic::async_trait]
impl operations_server::Operations for Admin {
    async fn list_alarms(&self, _: Request<pb::ListAlarmsRequest>) -> Reply<pb::ListAlarmsReply> {
        Ok(Response::new(self.monitor.alarms()))
    }

    async fn get_activity(
        &self,
        _: Request<pb::GetActivityRequest>,
    ) -> Reply<pb::GetActivityReply> {
        Ok(Response::new(pb::GetActivityReply { seconds: self.monitor.seconds() }))
    }

    async fn list_connections(
        &self,
        _: Request<pb::ListConnectionsRequest>,
    ) -> Reply<pb::ListConnectionsReply> {
        let (holder, settings) = (self.engine.holder(), self.settings.get());
        let connections =
            self.connections.list().into_iter().map(|(id, connection)| pb::Connection {
                actor: Some(connection.origin.actor(id)),
                since_ms: connection.since_ms,
                may_write: connection.origin.access(&settings) == Some(Access::Write),
                holds_lock: holder.is_some_and(|holder| holder.id == id),
            });
        let lock_holder = holder.map(|holder| holder.to_string()).unwrap_or_default();
        Ok(Response::new(pb::ListConnectionsReply {
            connections: connections.collect(),
            lock_holder,
            peers: self.roster.list(),
        }))
    }

    async fn close_connection(
        &self,
        request: Request<pb::CloseConnectionRequest>,
    ) -> Reply<pb::CloseConnectionReply> {
        let id = request.get_ref().id;
        let close = async |engine| {
            let unknown = || {
                Status::not_found(format!("node {} has no connection {id}", self.cluster.name()))
            };
            self.connections.close(id).ok_or_else(unknown)?;
            self.log_alone(&engine).await;
            Ok(pb::CloseConnectionReply {})
        };
        self.audited(&Origin::of_call(&request), &format!("connections close {id}"), close).await
    }

    async fn read_log(&self, request: Request<pb::ReadLogRequest>) -> Reply<pb::ReadLogReply> {
        Admin::read_log(self, request.into_inner()).await.map(Response::new)
    }

    async fn list_users(&self, _: Request<pb::ListUsersRequest>) -> Reply<pb::ListUsersReply> {
        let view = self.engine.committed();
        Ok(Response::new(pb::ListUsersReply { users: blocking(move || users::all(&view)).await? }))
    }

    async fn set_user(&self, request: Request<pb::SetUserRequest>) -> Reply<pb::User> {
        let (origin, request, demand) =
            (Origin::of_call(&request), request.into_inner(), self.settings.get().demand());
        let command = format!("user set {} --role {}", request.name, request.role);
        self.audited(&origin, &command, |engine| users::set(engine, demand, request)).await
    }

    async fn remove_user(
        &self,
        request: Request<pb::RemoveUserRequest>,
    ) -> Reply<pb::RemoveUserReply> {
        let (name, demand) = (&request.get_ref().name, self.settings.get().demand());
        let remove = |engine| users::remove(engine, demand, name.clone());
        self.audited(&Origin::of_call(&request), &format!("user remove {name}"), remove).await?;
        Ok(Response::new(pb::RemoveUserReply {}))
    }

    async fn list_tokens(&self, _: Request<pb::ListTokensRequest>) -> Reply<pb::ListTokensReply> {
        let view = self.engine.committed();
        let tokens = blocking(move || tokens::all(&view)).await?;
        Ok(Response::new(pb::ListTokensReply { tokens }))
    }

    async fn add_token(&self, request: Request<pb::Token>) -> Reply<pb::Token> {
        let (origin, token) = (Origin::of_call(&request), request.into_inner());
        let command = format!("token add {} --role {}", token.name, token.role);
        let add = |engine| tokens::add(engine, self.settings.get().demand(), token);
        self.audited(&origin, &command, add).await
    }

    async fn remove_token(
        &self,
        request: Request<pb::RemoveTokenRequest>,
    ) -> Reply<pb::RemoveTokenReply> {
        let name = &request.get_ref().name;
        let remove = |engine| tokens::remove(engine, self.settings.get().demand(), name.clone());
        self.audited(&Origin::of_call(&request), &format!("token remove {name}"), remove).await?;
        Ok(Response::new(pb::RemoveTokenReply {}))
    }
}
