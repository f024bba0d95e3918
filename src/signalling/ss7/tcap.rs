//! TCAP (ITU-T Q.773): transactions, their dialogues and their components.

use std::borrow::Cow;

use super::ber::{Element, Elements, INTEGER, OBJECT_ID, SEQUENCE, nest, wrap};

pub(super) const BEGIN: u8 = 0x62;
pub(super) const END: u8 = 0x64;
pub(super) const CONTINUE: u8 = 0x65;
pub(super) const ABORT: u8 = 0x67;

const ORIGIN_ID: u8 = 0x48;
const DESTINATION_ID: u8 = 0x49;
const ABORT_CAUSE: u8 = 0x4a;
const DIALOGUE: u8 = 0x6b;
const COMPONENTS: u8 = 0x6c;
const EXTERNAL: u8 = 0x28;
const REQUEST: u8 = 0x60;
const RESPONSE: u8 = 0x61;
const DIALOGUE_ID: [u8; 9] = [OBJECT_ID, 7, 0x00, 0x11, 0x86, 0x05, 1, 1, 1];
const VERSION_1: [u8; 4] = [0x80, 2, 0x07, 0x80];

pub(super) const INVOKE: u8 = 0xa1;
pub(super) const RESULT: u8 = 0xa2;
pub(super) const ERROR: u8 = 0xa3;
pub(super) const REJECT: u8 = 0xa4;
const LINKED_ID: u8 = 0x80;

/// Why a transaction is aborted.
#[derive(Clone, Copy)]
pub(super) enum Cause {
    UnknownType = 0,
    UnknownTransaction = 1,
    BadlyFormatted = 2,
}

/// Why an invoke is rejected.
#[derive(Clone, Copy)]
pub(super) enum Problem {
    UnknownOperation = 1,
    MistypedArgument = 2,
}

pub(super) struct Message<'a> {
    pub whole: Element<'a>,
    /// The sender's id for the transaction.
    pub id: Option<Cow<'a, [u8]>>,
    /// The receiver's.
    pub own_id: Option<Cow<'a, [u8]>>,
    /// The application context that it asks for.
    pub context: Option<&'a [u8]>,
    pub components: Elements<'a>,
    pub is_well_formed: bool,
}

#[derive(Clone, Copy)]
pub(super) struct Invoke<'a> {
    id: &'a [u8],
    /// `None` if it is named by an object id, as none that we serve is.
    pub operation: Option<i64>,
    /// It is one element, but for a vendor's additions.
    pub argument: Elements<'a>,
}

impl<'a> Message<'a> {
    /// Of one that is cut short, it reads the start.
    pub fn read(data: &'a [u8]) -> Option<Self> {
        let (whole, members) = match Elements(data).next() {
            Some(whole) => (whole, whole.members()),
            None => {
                let length_octets = data.get(1)?.saturating_sub(0x80);
                let empty = Elements(&[BEGIN, 0, CONTINUE, 0]).get(data[0])?;
                (empty, Elements(data.get(2 + usize::from(length_octets)..)?))
            }
        };
        let id =
            |tag| members.get(tag).map(Element::octets).filter(|it| (1..=4).contains(&it.len()));
        let context = members.at(&[DIALOGUE, EXTERNAL, 0xa0, REQUEST, 0xa1, OBJECT_ID]);
        let has_dialogue = !whole.is(BEGIN) || context.is_some() == members.get(DIALOGUE).is_some();
        Some(Self {
            whole,
            id: id(ORIGIN_ID),
            own_id: id(DESTINATION_ID),
            context: context.map(|it| it.content),
            components: members.get(COMPONENTS).map(Element::members).unwrap_or_default(),
            is_well_formed: !whole.content.is_empty() && has_dialogue && members.are_whole(),
        })
    }

    /// That of its first component.
    pub fn invoke(&self) -> Option<Invoke<'a>> {
        let mut fields = { self.components }.next().filter(|it| it.is(INVOKE))?.members();
        let id = fields.next().filter(|it| it.is(INTEGER) && it.content.len() == 1)?.content;
        let operation = fields.find(|it| !it.is(LINKED_ID))?;
        let operation = operation.integer().filter(|_| operation.is(INTEGER));
        Some(Invoke { id, operation, argument: fields })
    }
}

impl Invoke<'_> {
    fn answer(self, tag: u8, rest: &[u8]) -> Vec<u8> {
        wrap(tag, &[&wrap(INTEGER, &[self.id]), rest])
    }

    pub fn result(self, operation: u8, result: &[u8]) -> Vec<u8> {
        self.answer(RESULT, &wrap(SEQUENCE, &[&[INTEGER, 1, operation], result]))
    }

    pub fn error(self, code: u8, parameter: &[u8]) -> Vec<u8> {
        self.answer(ERROR, &[&[INTEGER, 1, code], parameter].concat())
    }

    pub fn reject(self, problem: Problem) -> Vec<u8> {
        self.answer(REJECT, &[0x81, 1, problem as u8])
    }
}

/// For a component that is no invoke, or has no id.
pub(super) fn reject_unreadable() -> Vec<u8> {
    wrap(REJECT, &[&[0x05, 0], &[0x80, 1, 1]])
}

/// It is the only one of its transaction.
pub(super) fn invoke(operation: u8, argument: &[u8]) -> Vec<u8> {
    wrap(INVOKE, &[&[INTEGER, 1, 1, INTEGER, 1, operation], argument])
}

fn dialogue(tag: u8, context: &[u8], rest: &[u8]) -> Vec<u8> {
    let unit = wrap(tag, &[&VERSION_1, &nest(&[0xa1, OBJECT_ID], context), rest]);
    wrap(DIALOGUE, &[&wrap(EXTERNAL, &[&DIALOGUE_ID, &wrap(0xa0, &[&unit])])])
}

/// If it is refused, that is for its context.
fn response(context: &[u8], is_refused: bool) -> Vec<u8> {
    let (result, diagnostic) = if is_refused { (1, 2) } else { (0, 0) };
    dialogue(
        RESPONSE,
        context,
        &[0xa2, 3, INTEGER, 1, result, 0xa3, 5, 0xa1, 3, INTEGER, 1, diagnostic],
    )
}

pub(super) fn begin(id: &[u8], context: &[u8], component: &[u8]) -> Vec<u8> {
    let portions =
        [wrap(ORIGIN_ID, &[id]), dialogue(REQUEST, context, &[]), wrap(COMPONENTS, &[component])];
    wrap(BEGIN, &[&portions.concat()])
}

/// It accepts the `context` that was asked for, if one was.
pub(super) fn end(id: &[u8], context: Option<&[u8]>, component: &[u8]) -> Vec<u8> {
    let dialogue = context.map(|it| response(it, false)).unwrap_or_default();
    wrap(END, &[&wrap(DESTINATION_ID, &[id]), &dialogue, &wrap(COMPONENTS, &[component])])
}

/// Accepts a dialogue whose question has yet to come.
pub(super) fn proceed(own_id: &[u8], id: &[u8], context: &[u8]) -> Vec<u8> {
    wrap(
        CONTINUE,
        &[&wrap(ORIGIN_ID, &[own_id]), &wrap(DESTINATION_ID, &[id]), &response(context, false)],
    )
}

pub(super) fn abort(id: &[u8], cause: Cause) -> Vec<u8> {
    wrap(ABORT, &[&wrap(DESTINATION_ID, &[id]), &[ABORT_CAUSE, 1, cause as u8]])
}

/// It names a context that is served, to which the asker may fall back.
pub(super) fn refuse_context(id: &[u8], served: &[u8]) -> Vec<u8> {
    wrap(ABORT, &[&wrap(DESTINATION_ID, &[id]), &response(served, true)])
}
