//! The gRPC service of `proto/pdba/v1/lookup.proto`.

use std::cell::RefCell;
use std::net::SocketAddr;

use tonic::{Request, Response, Status};

use super::card::NoAnswer;
use super::freshness::USUAL_AGE;
use super::meters::{Meter, Outcome};
use super::{Card, EirLog, Memo};
use crate::models::{Directions, Identity, Question};
use crate::proto::v1::{self as pb, lookup_server};

const QUESTIONS_MAX: usize = 10_000;

thread_local! {
    static MEMO: RefCell<Memo> = RefCell::default();
}

/// A card as its look-up services see it.
#[derive(Clone)]
pub(crate) struct Lookup {
    pub card: Card,
    pub eir_log: Option<EirLog>,
    pub meter: Meter,
}

impl From<NoAnswer> for Status {
    fn from(error: NoAnswer) -> Self {
        Self::unavailable(error.to_string())
    }
}

impl Lookup {
    /// Answers all at one level, and logs the equipment checks among them.
    pub fn answer(
        &self,
        questions: &[Question],
        asker: Option<SocketAddr>,
    ) -> Result<Vec<pb::Answer>, NoAnswer> {
        let answers = self.card.answer(questions);
        let found = |all: &Vec<pb::Answer>| all.iter().filter(|it| it.found.is_some()).count();
        self.meter.count(questions.len(), &answers, found);
        let answers = answers?;
        if let Some(log) = &self.eir_log {
            questions
                .iter()
                .zip(&answers)
                .for_each(|(question, answer)| log.record(&self.card, asker, question, answer));
        }
        Ok(answers)
    }

    /// Several identities of one subscriber, which count as one question.
    pub fn resolve_aliases(
        &self,
        identities: &[Identity],
    ) -> Result<Vec<pb::Resolution>, NoAnswer> {
        let resolved = self.card.resolve(identities);
        self.meter.count(1, &resolved, |all| all.iter().any(|it| !it.kind.is_empty()).into());
        resolved
    }

    /// With the level. With no question, there is no record.
    pub fn directions(
        &self,
        question: Option<Question>,
    ) -> Result<(u64, Option<Directions>), NoAnswer> {
        let found = self.card.directions(question);
        self.meter.count(1, &found, |it| it.1.is_some().into());
        found
    }

    pub fn answer_one(
        &self,
        question: Question,
        asker: Option<SocketAddr>,
    ) -> Result<pb::Answer, NoAnswer> {
        self.answer(&[question], asker)?.pop().ok_or(NoAnswer::NoCopy)
    }
}

fn check(question: &pb::Question) -> Result<Question, String> {
    Question::new(question.about.as_ref().ok_or("a question is about nothing")?)
}

impl Lookup {
    fn checked<T, Checked>(
        &self,
        batch: &[T],
        check: impl Fn(&T) -> Result<Checked, String>,
    ) -> Result<Vec<Checked>, Status> {
        let checked = match batch.len() {
            0..=QUESTIONS_MAX => batch.iter().map(check).collect(),
            _ => Err(format!("a batch has at most {QUESTIONS_MAX} questions")),
        };
        checked
            .inspect_err(|_| self.meter.add(Outcome::Invalid, 1))
            .map_err(Status::invalid_argument)
    }
}

#[tonic::async_trait]
impl lookup_server::Lookup for Lookup {
    async fn find(&self, request: Request<pb::Question>) -> Result<Response<pb::Answer>, Status> {
        let _timer = self.meter.time();
        let question = self.checked(std::slice::from_ref(request.get_ref()), check)?[0];
        Ok(Response::new(self.answer_one(question, request.remote_addr())?))
    }

    async fn route(&self, request: Request<pb::Dns>) -> Result<Response<pb::Routes>, Status> {
        let (_timer, dns) = (self.meter.time(), &request.get_ref().dns);
        self.checked(dns, |bits| Question::of_dn(*bits).map(drop))?;
        let routes = MEMO.with_borrow_mut(|memo| self.card.route(dns, memo));
        self.meter.count(dns.len(), &routes, |it| it.found.iter().filter(|at| **at > 0).count());
        Ok(Response::new(routes?))
    }

    async fn resolve(
        &self,
        request: Request<pb::Identities>,
    ) -> Result<Response<pb::Resolutions>, Status> {
        let _timer = self.meter.time();
        let check = |identity: &pb::Identity| {
            Identity::new(identity.of.as_ref().ok_or("an identity is empty")?)
        };
        let identities = self.checked(&request.get_ref().identities, check)?;
        let resolved = self.card.resolve(&identities);
        let found = |all: &Vec<pb::Resolution>| all.iter().filter(|it| !it.kind.is_empty()).count();
        self.meter.count(identities.len(), &resolved, found);
        Ok(Response::new(pb::Resolutions { resolutions: resolved? }))
    }

    async fn find_all(
        &self,
        request: Request<pb::Questions>,
    ) -> Result<Response<pb::Answers>, Status> {
        let _timer = self.meter.time();
        let questions = self.checked(&request.get_ref().questions, check)?;
        let answers = self.answer(&questions, request.remote_addr())?;
        let age = Some(self.card.freshness.age()).filter(|age| *age > USUAL_AGE);
        Ok(Response::new(pb::Answers { answers, may_be_old_by_s: age.map(|age| age.as_secs()) }))
    }
}
