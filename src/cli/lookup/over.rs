//! `pdba lookup --over`: asking as the network does.

use std::path::PathBuf;

use anyhow::{Context, ensure};
use clap::Args;
use tonic::transport::Channel;

use super::PATIENCE;
use crate::cli::config::keyword;
use crate::net::{self, Address, describe};
use crate::proto::internal::Ss7Message;
use crate::proto::internal::ss7_explainer_client::Ss7ExplainerClient;
use crate::proto::v1::identity::Of;
use crate::signalling::diameter::{self, Interface};
use crate::signalling::ss7::PointCode;
use crate::signalling::ss7::asker::{self, Operation, Way};
use crate::signalling::transport::Transport;
use crate::signalling::{Facts, eir5g, r#enum, sip};
use crate::values::{Keyword, Number, keywords};

keywords! {
    Protocol {
        Grpc = "grpc", Enum = "enum", Sip = "sip", Eir5g = "5g", S13 = "s13",
        Cx = "cx", Sh = "sh", S6a = "s6a", Gx = "gx", Gy = "gy", Rx = "rx", S6m = "s6m", S6t = "s6t",
        Sri = "sri", SriSm = "sri-sm", Ati = "ati", Inap = "inap", Cap = "cap",
        CheckImei = "check-imei", UpdateLocation = "update-location",
    }
}

#[derive(Args, Default)]
#[command(next_help_heading = "Asking as the network does")]
pub(in crate::cli) struct Over {
    /// The protocol to ask in
    #[arg(long, value_name = "PROTOCOL", default_value = "grpc", value_parser = keyword::<Protocol>())]
    pub over: Protocol,
    /// What Diameter or M3UA runs over [default: as for a card]
    #[arg(long, value_name = "TRANSPORT", value_parser = keyword::<Transport>())]
    transport: Option<Transport>,
    /// The Origin-Host to ask as [default: lookup.pdba.invalid]
    #[arg(long, value_name = "FQDN", value_parser = diameter::parse_name)]
    diameter_host: Option<String>,
    /// A folder with the certificate of that name, its key and the card's authority
    #[arg(long, value_name = "DIR")]
    diameter_tls: Option<PathBuf>,
    /// The Service-Indication to ask for over Sh [default: CamiantUserData]
    #[arg(long, value_name = "NAME")]
    entity: Option<String>,
    /// The end of an ENUM name, after all digits [default: e164.arpa]
    #[arg(long, value_name = "DOMAIN")]
    enum_zone: Option<String>,
    /// The card's point code, for SS7
    #[arg(long, value_name = "CODE")]
    point_code: Option<PointCode>,
    /// The point code to ask from [default: 16383]
    #[arg(long, value_name = "CODE")]
    from_point_code: Option<PointCode>,
    /// The routing context to ask with, if the card or an STP wants one
    #[arg(long, value_name = "N")]
    routing_context: Option<u32>,
    /// Have the card say how it would decide an SS7 message; this goes to its gRPC port
    #[arg(long)]
    pub explain: bool,
}

pub(in crate::cli) enum Subject<'a> {
    Who(Of),
    /// With the IMSI of its SIM, if that is known.
    Handset(&'a str, Option<&'a str>),
}

impl Protocol {
    pub fn port(self) -> u16 {
        match self {
            Self::Grpc => net::LOOKUP_PORT,
            Self::Enum => 53,
            Self::Sip => net::SIP_PORT,
            Self::Eir5g => 80,
            _ if Operation::from_word(self.word()).is_some() => net::M3UA_PORT,
            _ => net::DIAMETER_PORT,
        }
    }
}

fn digits(text: &str) -> anyhow::Result<&str> {
    let digits = text.strip_prefix('+').unwrap_or(text);
    Number::parse(digits)
        .map(|_| digits)
        .with_context(|| format!("{text:?} is not up to 15 digits"))
}

impl Subject<'_> {
    pub fn text(&self) -> &str {
        match self {
            Self::Who(Of::Imsi(it) | Of::Msisdn(it) | Of::Nai(it) | Of::ExternalId(it)) => it,
            Self::Handset(imei, _) => imei,
        }
    }

    fn check(&self) -> anyhow::Result<()> {
        match self {
            Self::Who(Of::Msisdn(text) | Of::Imsi(text)) => digits(text).map(drop),
            Self::Who(_) => Ok(()),
            Self::Handset(imei, imsi) => {
                let is_imei =
                    (14..=16).contains(&imei.len()) && imei.bytes().all(|it| it.is_ascii_digit());
                ensure!(is_imei, "{imei:?} is not an IMEI of 14 to 16 digits");
                imsi.map_or(Ok(()), |imsi| digits(imsi).map(drop))
            }
        }
    }
}

impl Over {
    pub fn new(over: Protocol) -> Self {
        Self { over, ..Self::default() }
    }

    pub async fn ask(&self, card: &Address, subject: &Subject<'_>) -> anyhow::Result<Facts> {
        subject.check()?;
        let asked = tokio::time::timeout(PATIENCE, self.exchange(card, subject)).await;
        let asked = asked.unwrap_or_else(|_| {
            let hint = self
                .point_code
                .map_or("", |_| "; it has another --point-code, or has relayed the question");
            Err(anyhow::anyhow!("it does not answer{hint}"))
        });
        asked.with_context(|| format!("asking {card} over {}", self.over))
    }

    /// `None` unless the protocol is one of SS7's, and has a question about such a subject.
    fn ss7_question(&self, subject: &Subject) -> Option<Vec<u8>> {
        let (operation, plain) =
            (Operation::from_word(self.over.word())?, subject.text().trim_start_matches('+'));
        match (operation, subject) {
            (Operation::CheckImei, Subject::Handset(_, imsi)) => {
                Some(operation.question(plain, *imsi))
            }
            (Operation::UpdateLocation, Subject::Who(Of::Imsi(_))) => {
                Some(operation.question(plain, None))
            }
            (Operation::CheckImei | Operation::UpdateLocation, _) => None,
            (_, subject) => matches!(subject, Subject::Who(Of::Msisdn(_)))
                .then(|| operation.question(plain, None)),
        }
    }

    /// The steps of the card's decision, and what it would send.
    pub async fn explained(
        &self,
        card: Channel,
        subject: &Subject<'_>,
    ) -> anyhow::Result<(Vec<String>, Facts)> {
        subject.check()?;
        let sccp = self
            .ss7_question(subject)
            .context("--explain needs --over sri, sri-sm, ati, inap or cap for a DN, update-location for an IMSI, or check-imei")?;
        let said = Ss7ExplainerClient::new(card).explain(Ss7Message { sccp: sccp.into() }).await;
        let said = said
            .map_err(describe)
            .context("--explain needs a card with --lookup-port and --point-code")?;
        let said = said.into_inner();
        Ok((said.steps, asker::in_words(&said.sccp, said.relayed_to)?))
    }

    async fn exchange(&self, card: &Address, subject: &Subject<'_>) -> anyhow::Result<Facts> {
        if let Some(question) = self.ss7_question(subject) {
            ensure!(self.transport != Some(Transport::Tls), "M3UA runs over sctp or tcp");
            let way = Way {
                address: card,
                transport: self.transport.unwrap_or(Transport::Sctp),
                point_code: self.point_code.context("give the card's --point-code")?,
                own_point_code: self.from_point_code.unwrap_or(PointCode::LAST),
                context: self.routing_context,
            };
            return way.ask(&question).await;
        }
        let interface = Interface::from_word(self.over.word());
        match (self.over, interface, subject) {
            (Protocol::Enum, _, Subject::Who(Of::Msisdn(dn))) => {
                r#enum::ask(card, digits(dn)?, self.enum_zone.as_deref().unwrap_or("e164.arpa"))
                    .await
            }
            (Protocol::Sip, _, Subject::Who(Of::Msisdn(dn))) => sip::ask(card, digits(dn)?).await,
            (Protocol::Eir5g, _, Subject::Handset(imei, imsi)) => {
                eir5g::ask(card, imei, *imsi).await
            }
            (Protocol::S13, _, Subject::Handset(imei, imsi)) => {
                self.over_diameter(card, async |asker| asker.check(imei, *imsi).await).await
            }
            (_, Some(interface), Subject::Who(who)) => {
                let entity = self.entity.as_deref().unwrap_or("CamiantUserData");
                self.over_diameter(card, async |asker| asker.locate(interface, who, entity).await)
                    .await
            }
            _ => anyhow::bail!("it has no question about such a thing as {}", subject.text()),
        }
    }

    async fn over_diameter(
        &self,
        card: &Address,
        ask: impl AsyncFnOnce(&mut diameter::Asker) -> anyhow::Result<Facts>,
    ) -> anyhow::Result<Facts> {
        let (tls, host) = (self.diameter_tls.as_deref(), self.diameter_host.clone());
        let transport = self.transport.or(tls.map(|_| Transport::Tls)).unwrap_or_default();
        let host = host.unwrap_or("lookup.pdba.invalid".into());
        let mut asker = diameter::Asker::connect(card, transport, tls, host).await?;
        let facts = ask(&mut asker).await;
        asker.leave().await;
        facts
    }
}

pub(in crate::cli) fn in_words(facts: &Facts) -> String {
    let words =
        facts.iter().map(|(label, value)| format!("{label} {}", crate::text::printable(value)));
    Vec::from_iter(words).join(", ")
}
