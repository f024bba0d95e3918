//! The gRPC service by which a card says what it would do with a message, and why.

use std::sync::Arc;

use tonic::{Request, Response, Status};

use super::services::{Notes, Outgoing, Point};
use crate::proto::internal::{Ss7Explanation, Ss7Message, ss7_explainer_server};

const MESSAGE_BYTES_MAX: usize = 4096;

pub(crate) struct Explainer(pub(super) Arc<Point>);

#[tonic::async_trait]
impl ss7_explainer_server::Ss7Explainer for Explainer {
    async fn explain(
        &self,
        request: Request<Ss7Message>,
    ) -> Result<Response<Ss7Explanation>, Status> {
        let (asker, point) = (request.remote_addr().unwrap_or(([0; 4], 0).into()), &self.0);
        let sccp = Some(request.into_inner().sccp).filter(|it| it.len() <= MESSAGE_BYTES_MAX);
        let sccp = sccp.ok_or_else(|| Status::invalid_argument("the message is too long"))?;
        let mut notes = Notes { steps: Some(Vec::new()), ..Notes::default() };
        let (relayed_to, sccp) = match point.take(&sccp, point.point_code ^ 1, asker, &mut notes) {
            Some(Outgoing::On(code, sccp)) => (Some(code.into()), sccp),
            Some(Outgoing::Back(sccp)) => (None, sccp),
            None => (None, Vec::new()),
        };
        Ok(Response::new(Ss7Explanation {
            steps: notes.steps.unwrap_or_default(),
            sccp: sccp.into(),
            relayed_to,
        }))
    }
}
