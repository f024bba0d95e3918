//! The API of `proto/pdba/v1/jobs.proto`.

use tonic::{Request, Response, Status};

use super::{Admin, Reply};
use crate::bulk::Error;
use crate::front::Origin;
use crate::proto::v1::{self as pb, jobs_server};

impl From<Error> for Status {
    fn from(error: Error) -> Self {
        match error {
            Error::Invalid(_) | Error::Ended(_) => Self::invalid_argument(error.to_string()),
            Error::NotFound(_) => Self::not_found(error.to_string()),
            Error::Refused(refused) => refused.into(),
            Error::Store(error) => error.into(),
        }
    }
}

#[tonic::async_trait]
impl jobs_server::Jobs for Admin {
    async fn start_import(&self, request: Request<pb::StartImportRequest>) -> Reply<pb::Job> {
        let (origin, pb::StartImportRequest { name, options }) =
            (Origin::of_call(&request), request.into_inner());
        let (options, by) = (options.unwrap_or_default(), Some(origin.actor(0)));
        let command = format!("import {name}{}", if options.dry_run { " --dry-run" } else { "" });
        let start = async |engine| {
            Ok(self.jobs.through(engine).start_import(&name, options, "", by).await?)
        };
        self.audited(&origin, &command, start).await
    }

    async fn upload(&self, request: Request<pb::UploadRequest>) -> Reply<pb::Job> {
        Ok(Response::new(self.jobs.upload(request.into_inner()).await?))
    }

    async fn get_job(&self, request: Request<pb::GetJobRequest>) -> Reply<pb::GetJobReply> {
        let pb::GetJobRequest { id, failures_seen } = request.into_inner();
        let from_active = self.cluster.is_active();
        let (job, failures) = self.jobs.get(id, failures_seen).await?;
        Ok(Response::new(pb::GetJobReply { job: Some(job), failures, from_active }))
    }

    async fn list_jobs(&self, _: Request<pb::ListJobsRequest>) -> Reply<pb::ListJobsReply> {
        Ok(Response::new(pb::ListJobsReply { jobs: self.jobs.list().await? }))
    }

    async fn cancel_job(&self, request: Request<pb::CancelJobRequest>) -> Reply<pb::Job> {
        let id = request.get_ref().id;
        let cancel = async |engine| Ok(self.jobs.through(engine).cancel(id).await?);
        self.audited(&Origin::of_call(&request), &format!("jobs cancel {id}"), cancel).await
    }

    async fn undo_job(&self, request: Request<pb::Undo>) -> Reply<pb::Job> {
        let (origin, undo) = (Origin::of_call(&request), request.into_inner());
        let command =
            format!("jobs undo {}{}", undo.job, if undo.dry_run { " --dry-run" } else { "" });
        let start =
            async |engine| Ok(self.jobs.through(engine).start_undo(undo, origin.actor(0)).await?);
        self.audited(&origin, &command, start).await
    }

    async fn add_routine(&self, request: Request<pb::Routine>) -> Reply<pb::Routine> {
        let (origin, routine) = (Origin::of_call(&request), request.into_inner());
        let kind =
            if let Some(pb::routine::Work::Watch(_)) = routine.work { "watch" } else { "schedule" };
        let location = routine.place.as_ref().map_or("", |place| &place.location);
        let command = format!("{kind} add {} {location}", routine.name);
        let add = async |engine| Ok(self.jobs.through(engine).add_routine(routine).await?);
        self.audited(&origin, &command, add).await
    }

    async fn list_routines(
        &self,
        _: Request<pb::ListRoutinesRequest>,
    ) -> Reply<pb::ListRoutinesReply> {
        Ok(Response::new(pb::ListRoutinesReply { routines: self.jobs.list_routines().await? }))
    }

    async fn remove_routine(
        &self,
        request: Request<pb::RemoveRoutineRequest>,
    ) -> Reply<pb::RemoveRoutineReply> {
        let name = &request.get_ref().name;
        let remove = async |engine| {
            self.jobs.through(engine).remove_routine(name.clone()).await?;
            Ok(pb::RemoveRoutineReply {})
        };
        self.audited(&Origin::of_call(&request), &format!("remove the routine {name}"), remove)
            .await
    }
}
