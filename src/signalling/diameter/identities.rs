//! Who a request is about, from the AVPs in which each interface says so.

use percent_encoding::percent_decode_str;
use serde::Deserialize;

use super::codec::{Avp, Code, Message};
use super::codes::avp;
use super::fault::{Fault, Result};
use crate::proto::v1::identity::Of;
use crate::signalling::digits::{from_tbcd, is_decimal};
use crate::signalling::uri::Uri;

const IMSI_DIGITS_MAX: usize = 15;

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Source {
    PublicIdentity,
    UserName,
    UserIdentity,
    SubscriptionId,
    UserIdentifier,
}

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Kind {
    Imsi,
    Msisdn,
    Nai,
    ExternalId,
}

impl Kind {
    pub fn of(identity: &Of) -> Self {
        match identity {
            Of::Imsi(_) => Self::Imsi,
            Of::Msisdn(_) => Self::Msisdn,
            Of::Nai(_) => Self::Nai,
            Of::ExternalId(_) => Self::ExternalId,
        }
    }
}

impl Source {
    fn code(self) -> Code {
        match self {
            Self::PublicIdentity => avp::PUBLIC_IDENTITY,
            Self::UserName => avp::USER_NAME,
            Self::UserIdentity => avp::USER_IDENTITY,
            Self::SubscriptionId => avp::SUBSCRIPTION_ID,
            Self::UserIdentifier => avp::USER_IDENTIFIER,
        }
    }
}

/// In the order of `sources`, and then of the request. There is at least one.
pub(super) fn of(request: Message, sources: &[Source]) -> Result<Vec<Of>> {
    let (mut found, mut first) = (Vec::new(), None);
    for avp in sources.iter().flat_map(|source| request.avps().every(source.code())) {
        first.get_or_insert(avp);
        match avp.code {
            avp::USER_IDENTITY | avp::USER_IDENTIFIER => {
                avp.members().checked()?.for_each(|member| read(member, &mut found))
            }
            avp::SUBSCRIPTION_ID => read_subscription(avp, &mut found)?,
            _ => read(avp, &mut found),
        }
    }
    match first {
        None => Err(Fault::missing(sources.first().map_or(avp::USER_NAME, |source| source.code()))),
        Some(avp) if found.is_empty() => Err(avp.invalid("it names no subscriber")),
        Some(_) => Ok(found),
    }
}

fn read(avp: Avp, found: &mut Vec<Of>) {
    match (avp.code, avp.text()) {
        (avp::MSISDN, _) => found.extend(number(&from_tbcd(avp.data)).map(Of::Msisdn)),
        (avp::PUBLIC_IDENTITY, Some(text)) => read_uri(text, found),
        (avp::USER_NAME, Some(text)) => read_name(text, found),
        (avp::EXTERNAL_IDENTIFIER, Some(text)) => found.push(Of::ExternalId(text.into())),
        _ => {}
    }
}

fn read_subscription(group: Avp, found: &mut Vec<Of>) -> Result<()> {
    let members = group.members().checked()?;
    let kind = members.only(avp::SUBSCRIPTION_ID_TYPE)?.checked_number()?;
    let text = members.only(avp::SUBSCRIPTION_ID_DATA)?.text().unwrap_or_default();
    match kind {
        0 => found.extend(number(text.strip_prefix('+').unwrap_or(text)).map(Of::Msisdn)),
        1 => found.extend(number(text).map(Of::Imsi)),
        2 => read_uri(text, found),
        3 => read_name(text, found),
        _ => {}
    }
    Ok(())
}

fn number(text: &str) -> Option<String> {
    is_decimal(text).then(|| text.into())
}

fn read_uri(text: &str, found: &mut Vec<Of>) {
    let Some(uri) = Uri::parse(text) else { return };
    found.extend(uri.number().filter(|_| uri.is_of_phone()).map(|it| Of::Msisdn(it.into())));
    if let Some(host) = uri.host.filter(|_| !uri.user().is_empty()) {
        let user = percent_decode_str(uri.user()).decode_utf8_lossy();
        read_name(&format!("{user}@{}", host.split(':').next().unwrap_or(host)), found);
    }
}

/// An IMSI, or `USER@HOST`, whose user is an IMSI too in a domain of 3GPP's (TS 23.003).
fn read_name(text: &str, found: &mut Vec<Of>) {
    let Some((user, host)) = text.rsplit_once('@') else {
        return found.extend(number(text).map(Of::Imsi));
    };
    let host = host.to_ascii_lowercase();
    if host.ends_with(".3gppnetwork.org") && is_decimal(user) {
        // For EAP, a digit before it names the method.
        let is_of_eap = ["nai.", "wlan."].iter().any(|it| host.starts_with(it));
        let start = usize::from(is_of_eap || user.len() > IMSI_DIGITS_MAX);
        found.push(Of::Imsi(user[start..].into()));
    }
    found.push(Of::Nai(format!("{user}@{host}")));
}
