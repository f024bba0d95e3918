//! One message that is being decided on, and what may become of it.

use std::net::SocketAddr;

use xxhash_rust::xxh3::xxh3_64;

use crate::dsm::{Lookup, NoAnswer};
use crate::models::{Directions, Question, Target};
use crate::proto::v1::question::About;
use crate::signalling::ss7::config::{Config, Selector};
use crate::signalling::ss7::map::{self, Operation};
use crate::signalling::ss7::numbers::{Digits, International, Nature};
use crate::signalling::ss7::sccp::{self, Cause, Title};
use crate::signalling::ss7::tcap::{self, Invoke};

pub(in crate::signalling::ss7) enum Action {
    /// With this TCAP message.
    Reply(Vec<u8>),
    /// To an entity, for the number or the IMSI that is given as a title.
    Relay(Box<Target>, Title),
    /// To the default route.
    PassOn,
    Return(Cause),
    Drop,
}

/// Either way the message is decided. An `Err` only ends the deciding early.
pub(super) type Decided<T = Action> = Result<T, Action>;

/// What is remembered of how a message was decided, for an operator.
#[derive(Default)]
pub(in crate::signalling::ss7) struct Notes<'a> {
    /// `None` unless an explanation is wanted.
    pub steps: Option<Vec<String>>,
    pub traced: Option<&'a Digits>,
    pub is_traced: bool,
    pub is_invalid: bool,
    /// A number was looked up, and has no record.
    pub has_missed: bool,
}

pub(super) struct Case<'a, 'n> {
    pub config: &'a Config,
    /// The called one, unless that is the card's own.
    pub title: Option<&'a Title>,
    /// It is addressed to the card itself, and not to a number.
    pub is_local: bool,
    pub is_segment: bool,
    pub tcap: Option<tcap::Message<'a>>,
    pub selector: Option<&'a Selector>,
    pub asker: SocketAddr,
    pub notes: &'a mut Notes<'n>,
}

/// A question that the card answers itself.
pub(super) struct Query<'a> {
    id: Vec<u8>,
    /// That which the answer must accept.
    context: Option<&'a [u8]>,
    pub version: u8,
    pub invoke: Invoke<'a>,
}

impl From<NoAnswer> for Action {
    fn from(_: NoAnswer) -> Self {
        Self::Return(Cause::SubsystemFailure)
    }
}

impl Notes<'_> {
    pub fn add(&mut self, step: impl FnOnce() -> String) {
        if let Some(steps) = &mut self.steps {
            steps.push(step());
        }
    }

    pub fn meet(&mut self, digits: &str) {
        self.is_traced |= self.traced.is_some_and(|it| it.0 == digits);
    }
}

impl Query<'_> {
    pub fn end(&self, component: &[u8]) -> Action {
        Action::Reply(tcap::end(&self.id, self.context, component))
    }

    pub fn error(&self, code: u8) -> Action {
        self.end(&self.invoke.error(code, &[]))
    }
}

/// Our id for a transaction whose question follows its dialogue. It holds all that must be remembered.
fn own_id(their_id: &[u8], version: u8) -> [u8; 4] {
    let [first, second, third, ..] = xxh3_64(their_id).to_be_bytes();
    [first, second, third, version]
}

impl<'a> Case<'a, '_> {
    /// The version of MAP, if it continues a transaction that a card has accepted.
    pub fn continued(&self) -> Option<u8> {
        let message = self.tcap.as_ref().filter(|it| it.whole.is(tcap::CONTINUE))?;
        let (theirs, ours) = message.id.as_deref().zip(message.own_id.as_deref())?;
        ours.last().copied().filter(|version| ours == own_id(theirs, *version))
    }

    /// That of a question, which a message in the midst of others' dialogue is not.
    pub fn invoke(&self) -> Option<Invoke<'a>> {
        let message = self.tcap.as_ref().filter(|it| it.is_well_formed)?;
        message.invoke().filter(|_| message.whole.is(tcap::BEGIN) || self.continued().is_some())
    }

    /// Whether it asks for this operation, or opens a dialogue for it.
    pub fn is_for(&self, operation: Operation) -> bool {
        let context = || operation.version_of(self.tcap.as_ref()?.context?);
        self.invoke().map_or_else(|| context().is_some(), |it| operation.is_of(it))
    }

    pub fn invalid(&mut self, why: &str, action: Action) -> Action {
        self.notes.is_invalid = true;
        self.notes.add(|| why.into());
        action
    }

    /// `version_of` knows the contexts that are served, of which `served` is the best.
    pub fn query(
        &mut self,
        operation: u8,
        served: &[u8],
        version_of: impl Fn(&[u8]) -> Option<u8>,
    ) -> Decided<Query<'a>> {
        let (continued, invoke) = (self.continued(), self.invoke());
        let Some((message, id)) =
            self.tcap.as_ref().and_then(|it| Some((it, it.id.as_deref()?.to_vec())))
        else {
            let action = if self.is_segment {
                Action::Return(Cause::CannotReassemble)
            } else {
                Action::Drop
            };
            return Err(self.invalid("it starts no transaction", action));
        };
        let context = message.context.filter(|_| continued.is_none());
        let abort = |cause| tcap::abort(&id, cause);
        let (why, refusal) = match (context.map_or(continued.or(Some(1)), version_of), invoke) {
            _ if !message.is_well_formed => {
                ("its TCAP is malformed", abort(tcap::Cause::BadlyFormatted))
            }
            _ if message.whole.is(tcap::CONTINUE) && continued.is_none() => {
                ("its transaction is unknown", abort(tcap::Cause::UnknownTransaction))
            }
            _ if !message.whole.is(tcap::BEGIN) && continued.is_none() => {
                ("its type is unknown", abort(tcap::Cause::UnknownType))
            }
            (None, _) => ("its context is not served", tcap::refuse_context(&id, served)),
            (Some(version), None) => match context.filter(|_| message.components.0.is_empty()) {
                Some(context) => {
                    return Err(Action::Reply(tcap::proceed(&own_id(&id, version), &id, context)));
                }
                None => ("it has no invoke", tcap::end(&id, context, &tcap::reject_unreadable())),
            },
            (Some(version), Some(invoke)) if invoke.operation == Some(operation.into()) => {
                return Ok(Query { id, context, version, invoke });
            }
            (_, Some(invoke)) => {
                let rejection = invoke.reject(tcap::Problem::UnknownOperation);
                ("its operation is not served", tcap::end(&id, context, &rejection))
            }
        };
        Err(self.invalid(why, Action::Reply(refusal)))
    }

    pub fn map_query(&mut self, operation: Operation, oldest: u8) -> Decided<Query<'a>> {
        let is_served = |version: &u8| (oldest..=map::VERSION_MAX).contains(version);
        let version_of = |context: &[u8]| operation.version_of(context).filter(is_served);
        self.query(operation.0, &operation.context(map::VERSION_MAX), version_of)
    }

    pub fn mistyped(&mut self, query: &Query) -> Action {
        self.invalid(
            "its argument is mistyped",
            query.end(&query.invoke.reject(tcap::Problem::MistypedArgument)),
        )
    }

    /// With its plan.
    pub fn title(&self) -> Option<(u8, &'a Title)> {
        let title = self.title?;
        Some((
            self.selector.and_then(|it| it.as_plan).or(title.plan).unwrap_or(sccp::plan::E164),
            title,
        ))
    }

    pub fn number_of_title(&mut self) -> Option<International> {
        let (_, title) = self.title()?;
        let nature = self.selector.and_then(|it| it.as_nature).or(title.nature.map(Nature::of));
        self.international(nature.unwrap_or(Nature::Unknown), &title.digits)
    }

    pub fn international(&mut self, nature: Nature, digits: &str) -> Option<International> {
        let number = self.config.numbers.international(nature, digits);
        self.notes.add(|| match &number {
            None => format!("{digits} is not international, and [numbers] lacks a code for it"),
            Some(it) if it.had_home_rn => format!("{digits} is {} with a home RN", it.digits),
            Some(it) => format!("the number is {}", it.digits),
        });
        number
    }

    /// Digits that cannot be a DN or an IMSI have no record.
    pub fn find(
        &mut self,
        lookup: &Lookup,
        about: fn(String) -> About,
        digits: &str,
    ) -> Decided<Option<Directions>> {
        self.notes.meet(digits);
        let (level, found) = lookup.directions(Question::new(&about(digits.into())).ok())?;
        self.notes.has_missed = found.is_none();
        self.notes.add(|| match found.as_ref().map(|it| &it.to) {
            None => format!("at level {level}, no record has {digits}"),
            Some(to) => {
                let block =
                    to.block.as_ref().map(|it| format!("the range {}-{}", it.first, it.last));
                let pt = to.pt.map_or("none".into(), |it| it.to_string());
                format!(
                    "at level {level}, {} has {digits}, with pt {pt}",
                    block.as_deref().unwrap_or("a single record")
                )
            }
        });
        if let Some(target) = found.as_ref().and_then(|it| it.target.as_ref()) {
            self.notes.add(|| format!("its entity is {target}"));
        }
        Ok(found)
    }
}
