//! What a card counts of the questions that it is asked.

use prometheus::{
    Histogram, HistogramOpts, HistogramTimer, HistogramVec, IntCounter, IntCounterVec, Opts,
    Registry, exponential_buckets,
};

use super::Card;
use crate::values::{Keyword, keywords};

const SECONDS_FIRST: f64 = 0.000_002;
const BUCKETS: usize = 16;

keywords! { Protocol { Grpc = "grpc", Enum = "enum", Eir = "eir", Sip = "sip", S13 = "s13", Diameter = "diameter", Ss7 = "ss7" } }

keywords! {
    /// `Refused` is for want of a copy, and `Invalid` is a request that is no question to this card.
    Outcome { Found = "found", NotFound = "not_found", Refused = "refused", Invalid = "invalid" }
}

#[derive(Clone)]
pub(crate) struct Meters {
    pub(super) registry: Registry,
    questions: IntCounterVec,
    seconds: HistogramVec,
}

/// That of one protocol. The default counts nothing, and costs nothing.
#[derive(Clone, Default)]
pub(crate) struct Meter(Option<(Vec<IntCounter>, Histogram)>);

impl Card {
    /// A registry whose metrics all name the card.
    pub(super) fn registry(&self) -> prometheus::Result<Registry> {
        let report = self.report.borrow();
        let labels = [("clli", report.clli.clone()), ("cardloc", format!("{:04}", report.cardloc))];
        Registry::new_custom(None, Some(labels.map(|(name, value)| (name.into(), value)).into()))
    }
}

impl Meters {
    pub fn new(card: &Card) -> prometheus::Result<Self> {
        let questions =
            Opts::new("pdba_dsm_questions_total", "Questions, by how they were answered");
        let questions = IntCounterVec::new(questions, &["protocol", "result"])?;
        let help = "From a request that has been received to its reply";
        let seconds = HistogramOpts::new("pdba_dsm_request_duration_seconds", help);
        let seconds = seconds.buckets(exponential_buckets(SECONDS_FIRST, 2.0, BUCKETS)?);
        let (seconds, registry) = (HistogramVec::new(seconds, &["protocol"])?, card.registry()?);
        registry.register(Box::new(questions.clone()))?;
        registry.register(Box::new(seconds.clone()))?;
        Ok(Self { registry, questions, seconds })
    }

    pub fn of(&self, protocol: Protocol) -> Meter {
        let counter =
            |outcome: &&str| self.questions.with_label_values(&[protocol.word(), outcome]);
        let seconds = self.seconds.with_label_values(&[protocol.word()]);
        Meter(Some((Outcome::WORDS.iter().map(counter).collect(), seconds)))
    }
}

impl Meter {
    /// Times a request, until this is dropped.
    pub fn time(&self) -> Option<HistogramTimer> {
        self.0.as_ref().map(|(_, seconds)| seconds.start_timer())
    }

    pub fn add(&self, outcome: Outcome, questions: usize) {
        if let Some((counters, _)) = self.0.as_ref().filter(|_| questions > 0) {
            counters[outcome.position()].inc_by(questions as u64);
        }
    }

    /// Counts `asked` questions by their answers, of which `found` says how many have a record.
    pub(super) fn count<T, E>(
        &self,
        asked: usize,
        answers: &Result<T, E>,
        found: impl Fn(&T) -> usize,
    ) {
        match answers {
            _ if self.0.is_none() => {}
            Ok(answers) => {
                let found = found(answers);
                self.add(Outcome::Found, found);
                self.add(Outcome::NotFound, asked - found);
            }
            Err(_) => self.add(Outcome::Refused, asked),
        }
    }
}
