//! The other end, for `pdba lookup`: it asks as an MME or a CSCF would, and puts the answer into words.

use std::path::Path;

use anyhow::{Context, bail};

use super::codec::{FRAMING, Message, Writer};
use super::codes::{Outcome, application, avp, command};
use super::identities::Source;
use super::origin::Origin;
use super::routing::Interface;
use crate::net::Address;
use crate::proto::v1::identity::Of;
use crate::signalling::Facts;
use crate::signalling::digits::to_tbcd;
use crate::signalling::equipment::Standing;
use crate::signalling::transport::{Ends, Link, Transport};
use crate::values::Keyword;

const NOT_WANTED: u32 = 2;
const SUBSCRIBER_INFORMATION: u32 = 8_388_641;
const CONFIGURATION_INFORMATION: u32 = 8_388_718;
const INITIAL_REQUEST: u32 = 1;

pub(crate) struct Asker {
    origin: Origin,
    realm: String,
    link: Link,
}

impl Asker {
    /// `host` is our own name. Over TLS, the certificates must have it and the name in `address`.
    pub async fn connect(
        address: &Address,
        transport: Transport,
        tls: Option<&Path>,
        host: String,
    ) -> anyhow::Result<Self> {
        let ends = Ends::new(&FRAMING, Vec::new(), tls)?;
        let mut link =
            ends.connect(transport, std::slice::from_ref(address), 0, &address.host).await?;
        let realm = host.split_once('.').map_or(&*host, |(_, rest)| rest).to_owned();
        let origin = Origin::new(host, realm);
        let ours = Interface::ALL.iter().map(|it| it.route().application).chain([application::S13]);
        let told =
            origin.greet(&mut link, &Vec::from_iter(ours)).await.map_err(anyhow::Error::msg)?;
        Ok(Self { origin, realm: told.realm, link })
    }

    pub async fn check(&mut self, imei: &str, imsi: Option<&str>) -> anyhow::Result<Facts> {
        self.ask(application::S13, command::IDENTITY_CHECK, |writer| {
            writer.group(avp::TERMINAL_INFORMATION, |members| _ = members.put(avp::IMEI, imei));
            imsi.inspect(|imsi| _ = writer.put(avp::USER_NAME, imsi));
        })
        .await
    }

    /// Over Sh it asks for `entity`, which a node gives and a card redirects.
    pub async fn locate(
        &mut self,
        over: Interface,
        who: &Of,
        entity: &str,
    ) -> anyhow::Result<Facts> {
        let (route, mut rest) = (over.route(), Vec::new());
        let mut writer = Writer(&mut rest);
        let is_named = route.sources.iter().any(|source| name(*source, who, &mut writer));
        anyhow::ensure!(is_named, "{over} has no place for such an identity");
        let command = match over {
            Interface::S6m => SUBSCRIBER_INFORMATION,
            Interface::S6t => CONFIGURATION_INFORMATION,
            _ => route.commands[0],
        };
        match over {
            Interface::Sh => {
                _ = writer.put(avp::SERVICE_INDICATION, entity).number(avp::DATA_REFERENCE, 0)
            }
            Interface::Gx | Interface::Gy => {
                writer
                    .number(avp::CC_REQUEST_TYPE, INITIAL_REQUEST)
                    .number(avp::CC_REQUEST_NUMBER, 0);
            }
            _ => {}
        }
        self.ask(route.application, command, |writer| _ = writer.copy(&rest)).await
    }

    async fn ask(
        &mut self,
        id: u32,
        command: u32,
        rest: impl FnOnce(&mut Writer),
    ) -> anyhow::Result<Facts> {
        let request = self.origin.request(id, command, |writer| {
            rest(writer.put(avp::DESTINATION_REALM, &self.realm));
        });
        self.link.outbox.send(&request);
        loop {
            let message = Message::new(self.link.inbox.next().await?).context("it is cut short")?;
            if !message.is_request() {
                return in_words(message);
            }
        }
    }

    pub async fn leave(mut self) {
        let cause = |writer: &mut Writer| _ = writer.number(avp::DISCONNECT_CAUSE, NOT_WANTED);
        self.link.outbox.send(&self.origin.request(application::BASE, command::DISCONNECT, cause));
        _ = self.link.inbox.next().await;
    }
}

/// Whether the AVP can hold the identity.
fn name(source: Source, who: &Of, writer: &mut Writer) -> bool {
    let (Of::Imsi(text) | Of::Msisdn(text) | Of::Nai(text) | Of::ExternalId(text)) = who;
    let text = text.strip_prefix('+').unwrap_or(text);
    let mut member =
        |group, code, data: &[u8]| _ = writer.group(group, |it| _ = it.put(code, data));
    match (source, who) {
        (Source::UserIdentity, Of::Msisdn(_)) => {
            member(avp::USER_IDENTITY, avp::MSISDN, &to_tbcd(text))
        }
        (Source::UserIdentity, Of::Nai(_) | Of::Imsi(_)) => {
            let domain = if matches!(who, Of::Imsi(_)) { "@ims.3gppnetwork.org" } else { "" };
            member(
                avp::USER_IDENTITY,
                avp::PUBLIC_IDENTITY,
                format!("sip:{text}{domain}").as_bytes(),
            )
        }
        (Source::UserIdentifier, Of::Msisdn(_)) => {
            member(avp::USER_IDENTIFIER, avp::MSISDN, &to_tbcd(text))
        }
        (Source::UserIdentifier, Of::Imsi(_)) => {
            member(avp::USER_IDENTIFIER, avp::USER_NAME, text.as_bytes())
        }
        (Source::UserIdentifier, Of::ExternalId(_)) => {
            member(avp::USER_IDENTIFIER, avp::EXTERNAL_IDENTIFIER, text.as_bytes())
        }
        (Source::PublicIdentity, Of::Msisdn(_)) => {
            _ = writer.put(avp::PUBLIC_IDENTITY, format!("tel:+{text}"))
        }
        (Source::PublicIdentity, Of::Nai(_)) => {
            _ = writer.put(avp::PUBLIC_IDENTITY, format!("sip:{text}"))
        }
        (Source::UserName, Of::Imsi(_) | Of::Nai(_)) => _ = writer.put(avp::USER_NAME, text),
        (Source::SubscriptionId, Of::Msisdn(_) | Of::Imsi(_) | Of::Nai(_)) => {
            let kind = match who {
                Of::Msisdn(_) => 0,
                Of::Imsi(_) => 1,
                _ => 3,
            };
            writer.group(avp::SUBSCRIPTION_ID, |members| {
                members
                    .number(avp::SUBSCRIPTION_ID_TYPE, kind)
                    .put(avp::SUBSCRIPTION_ID_DATA, text);
            });
        }
        _ => return false,
    }
    true
}

/// It fails for an answer that says nothing about the subscriber or the handset.
fn in_words(answer: Message) -> anyhow::Result<Facts> {
    let outcome = Outcome::of(answer).context("the answer has no result")?;
    let is_refusal = matches!(outcome, Outcome::Base(3000..5030)) && outcome != Outcome::REDIRECT;
    if is_refusal {
        let why =
            answer.text(avp::ERROR_MESSAGE).map(|it| format!(": {}", outcome.because(it).why));
        bail!("it answers {outcome}{}", why.unwrap_or_default());
    }
    let mut facts = vec![("result", outcome.to_string())];
    let standing = answer.number(avp::EQUIPMENT_STATUS).and_then(|it| Standing::at(it as usize));
    facts.extend(standing.map(|it| ("status", it.to_string())));
    for (label, code) in
        [("host", avp::REDIRECT_HOST), ("data", avp::USER_DATA), ("from", avp::ORIGIN_HOST)]
    {
        let texts = Vec::from_iter(answer.avps().every(code).filter_map(|it| it.text()));
        facts.extend((!texts.is_empty()).then(|| (label, texts.join(" "))));
    }
    Ok(facts)
}
