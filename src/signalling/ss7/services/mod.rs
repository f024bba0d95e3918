//! What a card does with an SCCP message: it picks a service, and carries out what that decides.

mod case;
mod eir;
mod gflex;
mod gport;
mod inp;
mod relay;

use std::net::SocketAddr;

use super::config::{Config, DefaultRoute, Selector, Service};
use super::numbers::Digits;
use super::sccp::{Address, Cause, Message, Title, plan, ssn};
use super::{inap, map, tcap};
use crate::dsm::{Lookup, Outcome};
use crate::models::DigitAction;
use crate::signalling::equipment::Register;
use crate::values::Keyword;
pub(super) use case::Notes;
use case::{Action, Case};
use relay::Passes;

/// The types of subsystem management.
const ALLOWED: u8 = 1;
const TEST: u8 = 3;

/// The card as a signalling point.
pub(super) struct Point {
    pub config: Config,
    pub point_code: u16,
    title: Option<Digits>,
    pub lookup: Lookup,
    register: Register,
    passes: Passes,
}

/// An SCCP message to send.
pub(super) enum Outgoing {
    /// To the point code that asked.
    Back(Vec<u8>),
    /// To this one.
    On(u16, Vec<u8>),
}

impl Point {
    pub fn new(
        config: Config,
        point_code: u16,
        title: Option<Digits>,
        lookup: Lookup,
        register: Register,
    ) -> Self {
        Self { config, point_code, title, lookup, register, passes: Passes::new() }
    }

    /// For a message from the point code `origin`.
    pub fn take(
        &self,
        bytes: &[u8],
        origin: u16,
        asker: SocketAddr,
        notes: &mut Notes,
    ) -> Option<Outgoing> {
        let _timer = self.lookup.meter.time();
        let addresses = |it: Message<'_>| Address::read(it.called).zip(Address::read(it.calling));
        let read = Message::read(bytes).and_then(|message| Some((message, addresses(message)?)));
        let outgoing = match read {
            Some((message, (called, calling))) if !message.is_return => {
                called.title.iter().for_each(|title| notes.meet(&title.digits));
                let (action, called) = self.decide_either_way(message, called, asker, notes);
                let done = self.carry_out(action, message, (called, calling), origin);
                done.unwrap_or_else(|cause| {
                    notes.add(|| format!("it cannot be delivered: {cause}"));
                    returned(message, cause)
                })
            }
            _ => {
                notes.is_invalid = true;
                None
            }
        };
        self.lookup.meter.add(Outcome::Invalid, notes.is_invalid.into());
        outgoing
    }

    /// For a message whose relay has found no link.
    pub fn give_back(bytes: &[u8], cause: Cause) -> Option<Outgoing> {
        returned(Message::read(bytes)?, cause)
    }

    fn serves(&self, number: u8) -> bool {
        let is_usual = |service: &Service| match service {
            Service::GPort => [ssn::HLR, ssn::SCF].contains(&number),
            Service::GFlex => number == ssn::HLR,
            Service::Inp => number == ssn::CAP || ssn::INAP.contains(&number),
            Service::Eir => number == ssn::EIR,
        };
        let takes = |it: &Selector| it.ssn.map_or(is_usual(&it.service), |own| own == number);
        match &self.config.selectors[..] {
            [] => Service::ALL.iter().any(is_usual),
            selectors => selectors.iter().any(takes),
        }
    }

    /// A title's last 0 is taken for a filler if it may be one, and only that finds a record.
    fn decide_either_way(
        &self,
        message: Message,
        called: Address,
        asker: SocketAddr,
        notes: &mut Notes,
    ) -> (Action, Address) {
        let action = self.decide(message, &called, asker, notes);
        let title = called.title.as_ref().filter(|_| notes.has_missed);
        if let Some(title) = title.and_then(Title::without_filler) {
            let shorter = Address { title: Some(title), ..called };
            let action = self.decide(message, &shorter, asker, notes);
            if !notes.has_missed {
                return (action, shorter);
            }
        }
        (action, called)
    }

    fn decide(
        &self,
        message: Message,
        called: &Address,
        asker: SocketAddr,
        notes: &mut Notes,
    ) -> Action {
        let (config, title) = (&self.config, called.title.as_ref());
        if called.ssn == Some(ssn::MANAGEMENT) {
            return match *message.data {
                [TEST, number, low, high, _]
                    if u16::from_le_bytes([low, high]) == self.point_code =>
                {
                    let is_up = number == ssn::MANAGEMENT
                        || (self.serves(number) && self.lookup.card.answers());
                    if is_up {
                        Action::Reply(vec![ALLOWED, number, low, high, 0])
                    } else {
                        Action::Drop
                    }
                }
                _ => Action::Drop,
            };
        }
        let passed_on = config.default_route.map(|route| route.translation_type);
        if passed_on.is_some() && passed_on == title.and_then(|it| it.translation_type) {
            notes.add(|| {
                "it has the translation type of the default route, and so has been here".into()
            });
            return Action::Return(Cause::NoTranslation);
        }
        let is_own = self.is_own(called);
        let (is_local, is_segment) = (is_own || called.routes_on_ssn, message.is_segment());
        let (place, selector) =
            config.selectors.iter().enumerate().find(|(_, it)| it.takes(called)).unzip();
        let tcap = tcap::Message::read(message.data).filter(|_| !is_segment);
        let title = title.filter(|_| !is_own);
        let mut case = Case { config, title, is_local, is_segment, tcap, selector, asker, notes };
        let usual =
            || config.selectors.is_empty().then(|| self.usual_service(&case, called)).flatten();
        let Some(service) = selector.map(|it| it.service).or_else(usual) else {
            case.notes.add(|| "no selector takes it".into());
            return if is_local { Action::Return(Cause::Unequipped) } else { Action::PassOn };
        };
        case.notes.add(|| match place {
            Some(place) => format!("selector {} gives it to {service}", place + 1),
            None => format!("with no selectors, its address and operation give it to {service}"),
        });
        let decided = match service {
            Service::GPort => gport::decide(&mut case, &self.lookup),
            Service::GFlex => gflex::relay(&mut case, &self.lookup),
            Service::Inp => inp::answer(&mut case, &self.lookup),
            Service::Eir => eir::check(&mut case, &self.register),
        };
        decided.unwrap_or_else(|early| early)
    }

    fn usual_service(&self, case: &Case, called: &Address) -> Option<Service> {
        let (number, invoke) = (called.ssn.unwrap_or(0), case.invoke());
        let has_imsi = match case.title() {
            Some((plan, _)) => [plan::E212, plan::E214].contains(&plan),
            None => {
                invoke.is_some_and(|it| map::imsi(it).is_some() && !map::asks_for_portability(it))
            }
        };
        Some(match number {
            ssn::EIR => Service::Eir,
            _ if case.is_for(map::CHECK_IMEI) => Service::Eir,
            _ if invoke.is_some_and(|it| it.operation == Some(inap::INITIAL_DP.into())) => {
                Service::Inp
            }
            _ if case.is_for(map::ATI) && !has_imsi => Service::GPort,
            _ if number == ssn::CAP || ssn::INAP.contains(&number) => Service::Inp,
            _ if called.routes_on_ssn && !self.serves(number) => return None,
            _ if has_imsi => Service::GFlex,
            _ => Service::GPort,
        })
    }

    fn carry_out(
        &self,
        action: Action,
        message: Message,
        (mut called, calling): (Address, Address),
        origin: u16,
    ) -> Result<Option<Outgoing>, Cause> {
        let default = |mut called: Address| {
            let DefaultRoute { point_code, translation_type } = self.config.default_route?;
            called
                .title
                .iter_mut()
                .for_each(|it| relay::replace(it, [Some(translation_type), None, None]));
            Some((point_code.0, called))
        };
        let onward = match action {
            Action::Drop => return Ok(None),
            Action::Return(cause) => return Err(cause),
            Action::Reply(data) => {
                let from =
                    self.own_address(called.ssn.filter(|it| *it != 0).unwrap_or(ssn::HLR)).bytes();
                return Ok(Some(Outgoing::Back(
                    message.reply(&from, &data).bytes().ok_or(Cause::LocalError)?,
                )));
            }
            Action::PassOn if called.routes_on_ssn || self.is_own(&called) => None,
            Action::PassOn => default(called),
            Action::Relay(target, mut number) => {
                if target.translation.da == DigitAction::Replace {
                    number.plan = Some(plan::E164);
                }
                if self.is_own(&called) {
                    called.title = Some(number);
                } else if let Some(title) = &mut called.title {
                    title.drop_filler_of(&number.digits);
                }
                let called = relay::translated(called, &target).ok_or(Cause::NoTranslation)?;
                match target.translation.itu_point_code() {
                    Some(point_code) => Some((point_code, called)),
                    // The entity's own type is what the default route is to translate by.
                    None if target.translation.ntt.is_some() => {
                        self.config.default_route.map(|it| (it.point_code.0, called))
                    }
                    None => default(called),
                }
            }
        };
        let (point_code, mut called) = onward.ok_or(Cause::NoTranslation)?;
        let hops = message.hops.map(|hops| hops.saturating_sub(1));
        if hops == Some(0)
            || [point_code, origin].contains(&self.point_code)
            || !self.passes.admit(&message)
        {
            return Err(Cause::HopCounter);
        }
        called.point_code = called.point_code.and(Some(point_code));
        // An answer to an address with no point code would come to the card (Q.714, 2.7.5.1).
        let is_bare = calling.routes_on_ssn && calling.point_code.is_none();
        let completed = is_bare.then(|| Address { point_code: Some(origin), ..calling }.bytes());
        let (called, calling) = (&called.bytes(), completed.as_deref().unwrap_or(message.calling));
        let bytes =
            Message { hops, called, calling, ..message }.bytes().ok_or(Cause::LocalError)?;
        Ok(Some(Outgoing::On(point_code, bytes)))
    }

    /// Whether it has no title, or the card's.
    fn is_own(&self, address: &Address) -> bool {
        address
            .title
            .as_ref()
            .is_none_or(|it| self.title.as_ref().is_some_and(|own| own.0 == it.digits))
    }

    fn own_address(&self, number: u8) -> Address {
        match self.title.as_ref().filter(|_| number != ssn::MANAGEMENT) {
            Some(own) => Address::of(number, Title::international(plan::E164, own.0.clone())),
            None => Address::at(self.point_code, number),
        }
    }
}

fn returned(message: Message, cause: Cause) -> Option<Outgoing> {
    message.returned(cause)?.bytes().map(Outgoing::Back)
}
