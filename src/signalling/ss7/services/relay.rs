//! The called address of a message that is sent on, and the guard against loops.

use std::sync::atomic::{AtomicU64, Ordering};

use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::models::{DigitAction, RoutingIndicator, Target};
use crate::process::clock;
use crate::signalling::ss7::numbers::{Nature, split_country};
use crate::signalling::ss7::sccp::{Address, HOPS_MAX, Message, Title, plan};

const TITLE_DIGITS_MAX: usize = 32;
const SLOTS: usize = if cfg!(any(test, fuzzing)) { 16 } else { 1 << 16 };
/// A message that has not come by for so many seconds is forgotten.
const MEMORY_S: u16 = 2;

/// With every field of the entity applied. `None` if that makes no address.
pub(super) fn translated(mut called: Address, target: &Target) -> Option<Address> {
    let rules = &target.translation;
    called.routes_on_ssn = rules.ri == RoutingIndicator::Ssn;
    called.ssn = rules.ssn.or(called.ssn);
    let Some(title) = called.title.as_mut().filter(|_| !rules.ccgt) else {
        return called.routes_on_ssn.then_some(Address { title: None, ..called });
    };
    let (country, rest) = match (title.plan, title.nature.map(Nature::of)) {
        (_, Some(Nature::National | Nature::Subscriber)) => ("", &*title.digits),
        (Some(plan::E212), _) => title.digits.split_at(title.digits.len().min(3)),
        _ => split_country(&title.digits),
    };
    let digits = match rules.da {
        DigitAction::Replace => target.digits()?.into(),
        DigitAction::Prefix => [target.digits()?, country, rest].concat(),
        DigitAction::Insert => [country, target.digits()?, rest].concat(),
        DigitAction::DelccPrefix => [target.digits()?, rest].concat(),
        DigitAction::Delcc => rest.into(),
        DigitAction::None | DigitAction::Spare1 | DigitAction::Spare2 => [country, rest].concat(),
    };
    // In form 2, the next node would not expect a filler where none has come.
    if title.form == 2 && digits.len() % 2 == 1 && digits != title.digits {
        title.widen();
    }
    title.digits = digits;
    replace(title, [rules.ntt, rules.nnp, rules.nnai]);
    (title.digits.len() <= TITLE_DIGITS_MAX).then_some(called)
}

/// The type, the plan and the nature, where they are given.
pub(super) fn replace(title: &mut Title, new: [Option<u8>; 3]) {
    let old = [title.translation_type, title.plan, title.nature];
    if old.iter().zip(new).any(|(old, new)| old.is_none() && new.is_some()) {
        title.widen();
    }
    for (field, new) in
        [&mut title.translation_type, &mut title.plan, &mut title.nature].into_iter().zip(new)
    {
        *field = new.or(*field);
    }
}

/// A hop counter for messages that have none, which knows a message by its sender and its data.
///
/// Each slot has a part of a hash, when that last came by, and how often it has.
pub(super) struct Passes {
    slots: Vec<AtomicU64>,
    seed: u64,
}

impl Passes {
    pub fn new() -> Self {
        Self {
            slots: std::iter::repeat_with(AtomicU64::default).take(SLOTS).collect(),
            seed: rand::random(),
        }
    }

    /// Whether it may go on once more.
    pub fn admit(&self, message: &Message) -> bool {
        let hash = xxh3_64_with_seed(message.data, xxh3_64_with_seed(message.calling, self.seed));
        let (slot, now) = (&self.slots[hash as usize % SLOTS], clock::uptime().as_secs() as u16);
        let last = slot.load(Ordering::Relaxed);
        let is_same = last >> 32 == hash >> 32 && now.wrapping_sub((last >> 16) as u16) <= MEMORY_S;
        let count = if is_same { (last as u8 + 1) % HOPS_MAX } else { 1 };
        slot.store(hash >> 32 << 32 | u64::from(now) << 16 | u64::from(count), Ordering::Relaxed);
        count > 0
    }
}
