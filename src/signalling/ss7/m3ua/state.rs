//! Whether a link carries traffic (RFC 4666, 4.3), on the side that asks and on the side that grants.

use std::time::{Duration, Instant};

use super::codec::{Error, Kind, Message, tag};
use crate::signalling::ss7::config::TrafficMode;

const ACK_WAIT: Duration = Duration::from_secs(2);
const AS_ACTIVE: [u8; 4] = [0, 1, 0, 3];
/// Another ASP has taken over, which only happens in override mode.
const OVERRIDDEN: [u8; 4] = [0, 2, 0, 2];
const AS_PENDING: [u8; 4] = [0, 1, 0, 4];
const AS_INACTIVE: [u8; 4] = [0, 1, 0, 2];

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Phase {
    Down,
    Inactive,
    Active,
}

pub(super) struct State {
    pub phase: Phase,
    /// With one, the card is the ASP.
    pub mode: Option<TrafficMode>,
    /// The only one that is taken, if it is set.
    pub context: Option<u32>,
    /// That with which the peer has asked to be active.
    pub granted_context: Option<u32>,
    /// What it has asked for and not been granted, and when.
    asked: Option<(Kind, Instant)>,
    is_overridden: bool,
    /// The last error that the peer has sent.
    pub refusal: Option<u32>,
}

impl State {
    pub fn new(mode: Option<TrafficMode>, context: Option<u32>) -> Self {
        let (granted_context, asked, refusal) = (None, None, None);
        Self {
            phase: Phase::Down,
            mode,
            context,
            granted_context,
            asked,
            is_overridden: false,
            refusal,
        }
    }

    /// Over SCTP, data may overtake the acknowledgement.
    pub fn takes_data(&self) -> bool {
        self.phase == Phase::Active || matches!(self.asked, Some((Kind::ACTIVE, _)))
    }

    pub fn check_context(&self, given: Option<u32>) -> Result<(), Error> {
        let is_other = given.zip(self.context).is_some_and(|(given, own)| given != own);
        if is_other { Err(Error::RoutingContext) } else { Ok(()) }
    }

    /// Takes the next step towards the phase that is `wanted`.
    pub fn strive(&mut self, wanted: Phase, out: &mut Vec<u8>) {
        let context = self.context.or(self.granted_context).map(u32::to_be_bytes);
        let context = (tag::ROUTING_CONTEXT, context.as_ref().map(|it| &it[..]));
        let Some(mode) = self.mode else {
            // An acknowledgement that nobody has asked for is how this side ends the traffic.
            if self.phase == Phase::Active && wanted != Phase::Active {
                self.phase = Phase::Inactive;
                Kind::INACTIVE_ACK.write(&[context], out);
            }
            return;
        };
        let step = match (self.phase, wanted) {
            (Phase::Down, Phase::Inactive | Phase::Active) => Kind::UP,
            (Phase::Inactive, Phase::Active) if !self.is_overridden => Kind::ACTIVE,
            (Phase::Inactive, Phase::Down) => Kind::DOWN,
            (Phase::Active, Phase::Inactive | Phase::Down) => Kind::INACTIVE,
            _ => return,
        };
        if self.asked.is_none_or(|(asked, since)| asked != step || since.elapsed() >= ACK_WAIT) {
            self.asked = Some((step, Instant::now()));
            match step {
                Kind::ACTIVE => {
                    step.write(&[(tag::TRAFFIC_MODE, Some(&[0, 0, 0, mode as u8])), context], out)
                }
                Kind::INACTIVE => step.write(&[context], out),
                _ => step.write(&[], out),
            }
        }
    }

    /// For a message of management, or about the ASP's state.
    pub fn take(
        &mut self,
        message: Message,
        can_serve: bool,
        out: &mut Vec<u8>,
    ) -> Result<(), Error> {
        match message.kind {
            Kind::ERROR => {
                self.refusal = message.numbers(tag::ERROR).ok().and_then(|mut it| it.next())
            }
            Kind::NOTIFY => match message.get(tag::STATUS).and_then(|it| it.try_into().ok()) {
                Some(OVERRIDDEN) if self.mode.is_some() && self.phase == Phase::Active => {
                    (self.phase, self.is_overridden) = (Phase::Inactive, true)
                }
                Some(AS_PENDING | AS_INACTIVE) => self.is_overridden = false,
                _ => {}
            },
            Kind::BEAT => {
                Kind::BEAT_ACK.write(&[(tag::HEARTBEAT, message.get(tag::HEARTBEAT))], out)
            }
            Kind::BEAT_ACK => {}
            Kind::UP | Kind::DOWN | Kind::ACTIVE | Kind::INACTIVE if self.mode.is_none() => {
                return self.grant(message, can_serve, out);
            }
            Kind::UP_ACK | Kind::DOWN_ACK | Kind::ACTIVE_ACK | Kind::INACTIVE_ACK
                if self.mode.is_some() =>
            {
                self.phase = match (message.kind, self.phase) {
                    (Kind::DOWN_ACK, _) => Phase::Down,
                    (Kind::UP_ACK, Phase::Down) | (Kind::INACTIVE_ACK, Phase::Active) => {
                        Phase::Inactive
                    }
                    (Kind::ACTIVE_ACK, Phase::Inactive) => Phase::Active,
                    _ => return Ok(()),
                };
                (self.asked, self.refusal) = (None, None);
            }
            Kind(3, 1..=6) | Kind(4, 1..=4) => return Err(Error::Unexpected),
            Kind(0..=4, _) => return Err(Error::Type),
            _ => return Err(Error::Class),
        }
        Ok(())
    }

    fn grant(&mut self, request: Message, can_serve: bool, out: &mut Vec<u8>) -> Result<(), Error> {
        let [mode, context] =
            [tag::TRAFFIC_MODE, tag::ROUTING_CONTEXT].map(|tag| (tag, request.get(tag)));
        request.numbers(tag::ROUTING_CONTEXT)?.try_for_each(|it| self.check_context(Some(it)))?;
        let before = self.phase;
        self.phase = match request.kind {
            Kind::UP => Phase::Inactive,
            Kind::DOWN => Phase::Down,
            _ if before == Phase::Down => return Err(Error::Unexpected),
            Kind::INACTIVE => Phase::Inactive,
            _ if !matches!(mode.1, None | Some([0, 0, 0, 1..=3])) => {
                return Err(Error::TrafficMode);
            }
            _ if !can_serve => return Err(Error::Blocked),
            _ => Phase::Active,
        };
        match request.kind {
            Kind::UP => {
                Kind::UP_ACK.write(&[], out);
                return if before == Phase::Active { Err(Error::Unexpected) } else { Ok(()) };
            }
            Kind::DOWN => Kind::DOWN_ACK.write(&[], out),
            Kind::INACTIVE => Kind::INACTIVE_ACK.write(&[context], out),
            _ => {
                self.granted_context = request.numbers(tag::ROUTING_CONTEXT)?.next();
                Kind::ACTIVE_ACK.write(&[mode, context], out);
                if before != Phase::Active {
                    Kind::NOTIFY.write(&[(tag::STATUS, Some(&AS_ACTIVE)), context], out);
                }
            }
        }
        Ok(())
    }
}
