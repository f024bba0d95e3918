//! What two peers tell each other first (RFC 6733, 5.3).

use std::collections::BTreeSet;
use std::net::IpAddr;

use super::codec::{Avp, Message, Writer};
use super::codes::{Outcome, THREE_GPP, application, avp, command};
use super::fault::Result;
use super::origin::Origin;
use crate::signalling::transport::Link;

/// The ids below this are the IETF's.
const FIRST_VENDOR_APPLICATION: u32 = 1 << 24;
const NO_INBAND_SECURITY: u32 = 0;

/// A peer's.
#[derive(PartialEq)]
pub(super) struct Capabilities {
    pub host: String,
    pub realm: String,
    applications: BTreeSet<u32>,
}

impl Capabilities {
    /// Fails unless it has one of `ours`.
    pub fn read(message: Message, ours: &[u32], is_secure: bool) -> Result<Self> {
        let avps = message.avps();
        let name = |code| avps.only(code)?.checked_name();
        let (host, realm) = (name(avp::ORIGIN_HOST)?, name(avp::ORIGIN_REALM)?);
        let ids = avps.chain(avps.every(avp::VENDOR_APPLICATION).flat_map(Avp::members));
        let ids = ids
            .filter(|it| [avp::AUTH_APPLICATION_ID, avp::ACCT_APPLICATION_ID].contains(&it.code));
        let theirs = Self { host, realm, applications: ids.filter_map(Avp::number).collect() };
        if !ours.contains(&application::RELAY) && !ours.iter().any(|id| theirs.carries(*id)) {
            let why = format_args!("it has none of the applications {ours:?}");
            return Err(Outcome::NO_COMMON_APPLICATION.because(why));
        }
        let securities = Vec::from_iter(avps.every(avp::INBAND_SECURITY_ID).map(Avp::number));
        if !is_secure && !securities.is_empty() && !securities.contains(&Some(NO_INBAND_SECURITY)) {
            let why = "TLS is spoken from the first byte, or not at all";
            return Err(Outcome::NO_COMMON_SECURITY.because(why));
        }
        Ok(theirs)
    }

    pub fn is_relay(&self) -> bool {
        self.applications.contains(&application::RELAY)
    }

    pub fn carries(&self, id: u32) -> bool {
        self.applications.contains(&id) || self.is_relay()
    }
}

impl Origin {
    pub(super) fn tell_capabilities(&self, writer: &mut Writer, local: &[IpAddr], ours: &[u32]) {
        local.iter().for_each(|ip| _ = writer.address(avp::HOST_IP_ADDRESS, *ip));
        writer.number(avp::VENDOR_ID, 0).put_optional(avp::PRODUCT_NAME, "pdba");
        writer.number(avp::ORIGIN_STATE_ID, self.state_id);
        writer.number(avp::SUPPORTED_VENDOR_ID, THREE_GPP);
        for &id in ours {
            match id >= FIRST_VENDOR_APPLICATION && id != application::RELAY {
                true => writer.vendor_application(id),
                false => writer.number(avp::AUTH_APPLICATION_ID, id),
            };
        }
    }

    /// Over a connection that we have made.
    pub(super) async fn greet(
        &self,
        link: &mut Link,
        ours: &[u32],
    ) -> std::result::Result<Capabilities, String> {
        let tell = |writer: &mut Writer| self.tell_capabilities(writer, &link.local, ours);
        link.outbox.send(&self.request(application::BASE, command::CAPABILITIES, tell));
        let is_secure = link.certificate.is_some();
        let answer = Message::new(link.inbox.next().await.map_err(|error| error.to_string())?)
            .filter(|it| !it.is_request() && it.header.command == command::CAPABILITIES)
            .ok_or("it does not answer with its capabilities")?;
        match Outcome::of(answer).ok_or("its capabilities have no result")? {
            Outcome::SUCCESS => Capabilities::read(answer, ours, is_secure).map_err(|it| it.why),
            outcome => {
                let why = outcome.because(answer.text(avp::ERROR_MESSAGE).unwrap_or_default()).why;
                Err(format!("it answers {outcome}: {why}").trim_end_matches([':', ' ']).into())
            }
        }
    }
}
