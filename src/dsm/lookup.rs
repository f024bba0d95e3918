//! The gRPC service of `proto/pdba/v1/lookup.proto`.

use std::net::SocketAddr;

use tonic::{Request, Response, Status};

use super::card::NotLoaded;
use super::{Card, EirLog};
use crate::epap::lookup::Question;
use crate::proto::v1::{self as pb, lookup_server};
use crate::sds::resolve::Identity;

const QUESTIONS_MAX: usize = 10_000;

/// A card as its look-up services see it.
#[derive(Clone)]
pub(crate) struct Lookup {
    pub card: Card,
    pub eir_log: Option<EirLog>,
}

impl From<NotLoaded> for Status {
    fn from(error: NotLoaded) -> Self {
        Self::unavailable(error.to_string())
    }
}

impl Lookup {
    /// Answers all at one level, and logs the equipment checks among them.
    pub(super) fn answer(
        &self,
        questions: &[Question],
        asker: Option<SocketAddr>,
    ) -> Result<Vec<pb::Answer>, NotLoaded> {
        let answers = self.card.answer(questions)?;
        if let Some(log) = &self.eir_log {
            questions
                .iter()
                .zip(&answers)
                .for_each(|(question, answer)| log.record(&self.card, asker, question, answer));
        }
        Ok(answers)
    }

    pub(super) fn answer_one(
        &self,
        question: Question,
        asker: Option<SocketAddr>,
    ) -> Result<pb::Answer, NotLoaded> {
        self.answer(&[question], asker)?.pop().ok_or(NotLoaded)
    }
}

fn check(question: &pb::Question) -> Result<Question, Status> {
    let about = question
        .about
        .as_ref()
        .ok_or_else(|| Status::invalid_argument("a question is about nothing"))?;
    Question::new(about).map_err(Status::invalid_argument)
}

fn batch<T>(questions: &[T]) -> Result<&[T], Status> {
    if questions.len() > QUESTIONS_MAX {
        return Err(Status::invalid_argument(format!(
            "a batch has at most {QUESTIONS_MAX} questions"
        )));
    }
    Ok(questions)
}

#[tonic::async_trait]
impl lookup_server::Lookup for Lookup {
    async fn find(&self, request: Request<pb::Question>) -> Result<Response<pb::Answer>, Status> {
        Ok(Response::new(self.answer_one(check(request.get_ref())?, request.remote_addr())?))
    }

    async fn route(&self, request: Request<pb::Dns>) -> Result<Response<pb::Routes>, Status> {
        let dns = batch(&request.get_ref().dns)?;
        dns.iter()
            .try_for_each(|bits| Question::of_dn(*bits).map(drop))
            .map_err(Status::invalid_argument)?;
        Ok(Response::new(self.card.route(dns)?))
    }

    async fn resolve(
        &self,
        request: Request<pb::Identities>,
    ) -> Result<Response<pb::Resolutions>, Status> {
        let check = |identity: &pb::Identity| {
            Identity::new(identity.of.as_ref().ok_or("an identity is empty")?)
        };
        let identities =
            batch(&request.get_ref().identities)?.iter().map(check).collect::<Result<Vec<_>, _>>();
        let resolutions = self.card.resolve(&identities.map_err(Status::invalid_argument)?)?;
        Ok(Response::new(pb::Resolutions { resolutions }))
    }

    async fn find_all(
        &self,
        request: Request<pb::Questions>,
    ) -> Result<Response<pb::Answers>, Status> {
        let questions = batch(&request.get_ref().questions)?;
        let questions = questions.iter().map(check).collect::<Result<Vec<_>, _>>()?;
        Ok(Response::new(pb::Answers { answers: self.answer(&questions, request.remote_addr())? }))
    }
}
