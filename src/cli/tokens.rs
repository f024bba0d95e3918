//! `pdba token`.

use clap::Subcommand;
use jiff::{Span, SpanRelativeTo, Timestamp};

use super::{say, table, time_of_ms};
use crate::client::Nodes;
use crate::net::describe;
use crate::process::clock;
use crate::proto::v1::operations_client::OperationsClient;
use crate::proto::v1::{self as pb, ListTokensRequest, RemoveTokenRequest};

#[derive(Subcommand)]
pub(super) enum Token {
    /// Show the tokens, with their roles and ends
    List,
    /// Make a token, and print its secret, which is shown only this once
    Add {
        name: String,
        /// write changes records and imports files; admin also switches over
        #[arg(long, value_parser = ["read", "write", "admin"])]
        role: String,
        /// How long it lasts, such as 90d or 12h, or until when, such as 2028-01-31, or never
        #[arg(long, value_name = "WHEN", default_value = "365d", value_parser = end_ms)]
        expires: u64,
    },
    /// Remove a token, which then works on no node
    Remove { name: String },
}

fn end_ms(text: &str) -> Result<u64, &'static str> {
    if text == "never" {
        return Ok(0);
    }
    let now = Timestamp::now();
    let after =
        |span: Span| now.checked_add(span.to_duration(SpanRelativeTo::days_are_24_hours())?);
    let on_day = || format!("{text}T00:00Z").parse();
    match text.parse().or_else(|_| on_day()).or_else(|_| text.parse().and_then(after)) {
        Ok(end) if end > now => Ok(end.as_millisecond() as u64),
        Ok(_) => Err("that time has passed"),
        Err(_) => Err("write a span such as 90d, a date such as 2028-01-31, or never"),
    }
}

fn end(token: &pb::Token) -> String {
    match token.expires_ms {
        0 => "never".into(),
        ms if ms <= clock::now_ms() => format!("{} (expired)", time_of_ms(ms)),
        ms => time_of_ms(ms),
    }
}

impl Token {
    pub async fn run(self, nodes: &Nodes) -> anyhow::Result<()> {
        let channel = match self {
            Self::List => nodes.best_channel().await?,
            _ => nodes.active_channel().await?,
        };
        let mut node = OperationsClient::new(channel);
        match self {
            Self::List => {
                let listed = node.list_tokens(ListTokensRequest {}).await.map_err(describe)?;
                let rows = listed
                    .get_ref()
                    .tokens
                    .iter()
                    .map(|it| [it.name.clone(), it.role.clone(), end(it)]);
                say!("{}", table(&["TOKEN", "ROLE", "EXPIRES"], rows))?;
            }
            Self::Add { name, role, expires } => {
                let asked = pb::Token { name, role, expires_ms: expires, secret: String::new() };
                let token = node.add_token(asked).await.map_err(describe)?.into_inner();
                eprintln!("{} may {}, and expires: {}", token.name, token.role, end(&token));
                say!("{}", token.secret)?;
            }
            Self::Remove { name } => {
                let request = RemoveTokenRequest { name: name.clone() };
                node.remove_token(request).await.map_err(describe)?;
                say!("{name} is removed")?;
            }
        }
        Ok(())
    }
}
