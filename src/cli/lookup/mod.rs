//! `pdba lookup`.

pub(super) mod over;

use std::time::Duration;

use anyhow::Context;
use clap::{ArgGroup, Args};
use serde_json::Value;
use tonic::transport::Channel;

use super::say;
use crate::net::{Address, Dialer, Role, Tls, describe};
use crate::proto::v1::identity::Of;
use crate::proto::v1::lookup_client::LookupClient;
use crate::proto::v1::question::About;
use crate::proto::v1::{Answer, Equipment, Identities, Identity, Question, Questions, Resolution};
use over::{Over, Protocol, Subject};

const PATIENCE: Duration = Duration::from_secs(5);

#[derive(Args)]
#[command(group(ArgGroup::new("question").required(true).multiple(true)))]
pub(super) struct Lookup {
    /// Phone numbers, in full
    #[arg(value_name = "DN", group = "question")]
    dns: Vec<String>,
    /// A subscriber; with --imei, the one whose SIM is in the handset
    #[arg(long, group = "question")]
    imsi: Option<String>,
    /// Handsets
    #[arg(long, group = "question", value_delimiter = ',')]
    imei: Vec<String>,
    /// Ask for the Diameter destinations of the numbers and the IMSI instead
    #[arg(long, conflicts_with = "imei")]
    sds: bool,
    /// Network access identifiers, whose Diameter destinations are wanted
    #[arg(long, group = "question", value_name = "USER@HOST", conflicts_with = "imei")]
    nai: Vec<String>,
    /// The same for external ids
    #[arg(long, group = "question", value_name = "NAME@DOMAIN", conflicts_with = "imei")]
    external_id: Vec<String>,
    /// The card, and its port for the protocol [default port: the usual one]
    #[arg(long, env = "PDBA_CARD", value_name = "HOST[:PORT]", default_value = "127.0.0.1", value_parser = card_address)]
    card: Address,
    /// Print JSON, one line an answer
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    network: Over,
}

fn card_address(text: &str) -> Result<Address, String> {
    Address::parse(text, 0)
}

impl Lookup {
    pub async fn run(mut self, tls: Option<Tls>) -> anyhow::Result<()> {
        if self.card.port == 0 {
            self.card.port =
                if self.network.explain { Protocol::Grpc } else { self.network.over }.port();
        }
        if self.network.over != Protocol::Grpc || self.network.explain {
            return self.ask_as_network(tls).await;
        }
        if self.sds || !self.nai.is_empty() || !self.external_id.is_empty() {
            return self.resolve(tls).await;
        }
        let subscriber = self.imsi.clone().filter(|_| self.imei.is_empty());
        let equipment = |imei: &String| {
            About::Equipment(Equipment {
                imei: imei.clone(),
                imsi: self.imsi.clone().unwrap_or_default(),
            })
        };
        let asked = self
            .dns
            .iter()
            .cloned()
            .map(About::Dn)
            .chain(subscriber.clone().map(About::Imsi))
            .chain(self.imei.iter().map(equipment));
        let answers = ask(&self.card, tls, asked.collect()).await?;
        for (number, answer) in self.dns.iter().chain(&subscriber).chain(&self.imei).zip(&answers) {
            if self.json {
                say!("{}", Value::from(answer.to_json(number)))?;
            } else {
                say!("{number}: {}", in_words(answer))?;
            }
        }
        Ok(())
    }

    fn identities(&self) -> Vec<(&String, Of)> {
        let imsi = self.imsi.as_slice().get(..self.imei.is_empty().into()).unwrap_or_default();
        let kinds: [(_, fn(_) -> _); 4] = [
            (&self.dns[..], Of::Msisdn),
            (imsi, Of::Imsi),
            (&self.nai, Of::Nai),
            (&self.external_id, Of::ExternalId),
        ];
        let all = kinds.into_iter();
        all.flat_map(|(texts, of)| texts.iter().map(move |it| (it, of(it.clone())))).collect()
    }

    async fn ask_as_network(&self, tls: Option<Tls>) -> anyhow::Result<()> {
        let handsets = self.imei.iter().map(|imei| Subject::Handset(imei, self.imsi.as_deref()));
        for subject in self.identities().into_iter().map(|it| Subject::Who(it.1)).chain(handsets) {
            let (steps, facts) = match self.network.explain {
                true => self.network.explained(channel(&self.card, tls.clone())?, &subject).await?,
                false => (Vec::new(), self.network.ask(&self.card, &subject).await?),
            };
            if self.json {
                let mut object = Value::from_iter(
                    [("question", subject.text().into())].into_iter().chain(facts),
                );
                if self.network.explain {
                    object["steps"] = steps.into();
                }
                say!("{object}")?;
            } else {
                say!("{}: {}", subject.text(), over::in_words(&facts))?;
                steps.iter().try_for_each(|step| say!("  {}", crate::text::printable(step)))?;
            }
        }
        Ok(())
    }

    async fn resolve(self, tls: Option<Tls>) -> anyhow::Result<()> {
        let asked =
            self.identities().into_iter().map(|(text, of)| (text, Identity { of: Some(of) }));
        let (texts, identities): (Vec<_>, _) = asked.unzip();
        let resolved = answered(
            &self.card,
            client(&self.card, tls)?.resolve(Identities { identities }).await,
        )?;
        for (text, resolution) in texts.into_iter().zip(resolved.resolutions) {
            if self.json {
                say!("{}", Value::from(resolution.to_json(text)))?;
                continue;
            }
            let Resolution { level, kind, name, blacklisted, destinations } = resolution;
            let mut facts = Vec::from_iter(destinations.iter().map(|it| {
                let place = [&*it.fqdn, &*it.realm].into_iter().filter(|part| !part.is_empty());
                let place = Vec::from_iter(place).join(" in ");
                format!(
                    "{} {}{}",
                    it.r#type,
                    it.name,
                    if place.is_empty() { place } else { format!(" ({place})") }
                )
            }));
            facts.push(match &*kind {
                "" => "not found".into(),
                _ if blacklisted => "blacklisted".into(),
                _ => format!("by {kind} {name}"),
            });
            say!("{text}: {}, level {level}", facts.join(", "))?;
        }
        Ok(())
    }
}

fn channel(card: &Address, tls: Option<Tls>) -> anyhow::Result<Channel> {
    Ok(Dialer { tls, to: Role::Card, from: None, patience: PATIENCE }.channel(card)?)
}

fn client(card: &Address, tls: Option<Tls>) -> anyhow::Result<LookupClient<Channel>> {
    channel(card, tls).map(LookupClient::new)
}

fn answered<T>(
    card: &Address,
    reply: Result<tonic::Response<T>, tonic::Status>,
) -> anyhow::Result<T> {
    Ok(reply
        .map_err(describe)
        .with_context(|| {
            format!(
                "the card at {card} gave no answer; --card names another, which needs --lookup-port"
            )
        })?
        .into_inner())
}

pub(super) async fn ask(
    card: &Address,
    tls: Option<Tls>,
    asked: Vec<About>,
) -> anyhow::Result<Vec<Answer>> {
    let questions = asked.into_iter().map(|about| Question { about: Some(about) }).collect();
    let answers = answered(card, client(card, tls)?.find_all(Questions { questions }).await)?;
    if let Some(age) = answers.may_be_old_by_s {
        eprintln!("pdba: the card's data may be old, by {age} s or more");
    }
    Ok(answers.answers)
}

pub(super) fn in_words(answer: &Answer) -> String {
    let facts = answer.facts().into_iter().map(|(label, value)| {
        format!("{label} {}", value.as_str().map_or(value.to_string(), Into::into))
    });
    answer
        .found
        .is_none()
        .then(|| "not found".into())
        .into_iter()
        .chain(facts)
        .collect::<Vec<_>>()
        .join(", ")
}
