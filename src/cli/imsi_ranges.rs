//! `pdba imsi-range`.

use anyhow::ensure;
use clap::Subcommand;

use super::shell::annotated;
use super::{say, table};
use crate::client::{Nodes, Reply, Tunnel};
use crate::proto::pdbi::Code;

#[derive(Subcommand)]
pub(super) enum ImsiRange {
    /// Show the ranges
    List,
    /// Put the IMSIs from FIRST to LAST on an SP, but for those with a record of their own
    Add(OnSp),
    /// Move a range to another SP
    Set(OnSp),
    /// Delete a range
    Remove(Ends),
}

/// Numbers are in full, whatever the number prefix.
#[derive(clap::Args)]
pub(super) struct Ends {
    #[arg(value_parser = word)]
    first: String,
    #[arg(value_parser = word)]
    last: String,
}

#[derive(clap::Args)]
pub(super) struct OnSp {
    #[command(flatten)]
    ends: Ends,
    #[arg(value_parser = word)]
    sp: String,
}

fn word(text: &str) -> Result<String, &'static str> {
    let is_word = text.bytes().all(|byte| byte.is_ascii_graphic() && !b"(),".contains(&byte));
    is_word.then(|| text.into()).ok_or("it has a space, a comma or a paren in it")
}

impl ImsiRange {
    pub async fn run(self, nodes: &Nodes) -> anyhow::Result<()> {
        let ends = |Ends { first, last }: &Ends| format!("bimsi #{first}, eimsi #{last}");
        let request = match &self {
            Self::List => return list(nodes).await,
            Self::Add(range) => {
                format!("ent_sub({}, sp {}, timeout 10)", ends(&range.ends), range.sp)
            }
            Self::Set(range) => {
                format!("upd_sub({}, sp {}, timeout 10)", ends(&range.ends), range.sp)
            }
            Self::Remove(range) => format!("dlt_sub({}, timeout 10)", ends(range)),
        };
        let mut tunnel = Tunnel::open(&mut nodes.active().await?).await?;
        check(&tunnel.ask(CONNECT).await?)?;
        let reply = tunnel.ask(&request).await?;
        check(&reply)?;
        Ok(say!("dblevel {}", reply.field("dblevel").unwrap_or_default())?)
    }
}

const CONNECT: &str = "connect(txnmode single, dialect full, rspsize 32)";

fn check(reply: &Reply) -> anyhow::Result<()> {
    let is_good = matches!(reply.code(), Some(Code::Success | Code::PartialSuccess));
    ensure!(is_good, "{}", annotated(reply));
    Ok(())
}

async fn list(nodes: &Nodes) -> anyhow::Result<()> {
    let mut tunnel = Tunnel::open(&mut nodes.best().await?).await?;
    check(&tunnel.ask(CONNECT).await?)?;
    let prefix = tunnel.ask("status()").await?.field("imsiprefix").unwrap_or_default().to_owned();
    tunnel.send("rtrv_sub(bimsi #00000, eimsi #fffffffffffffff, type block)").await?;
    let mut rows = Vec::new();
    loop {
        let reply = tunnel.receive().await?;
        if reply.code() != Some(Code::NotFound) {
            check(&reply)?;
        }
        for range in reply.text.split("imsirange (").skip(1).map(|text| Reply { text: text.into() })
        {
            let field = |label| range.field(label).unwrap_or_default();
            let in_full = |label| {
                field(label)
                    .strip_prefix('#')
                    .map_or(format!("{prefix}{}", field(label)), Into::into)
            };
            rows.push([in_full("bimsi"), in_full("eimsi"), field("sp").into()]);
        }
        if reply.is_final() {
            return Ok(say!("{}", table(&["FIRST", "LAST", "SP"], rows))?);
        }
    }
}
