//! `pdba profile` and `pdba convert`.

use std::fs::File;
use std::io::{self, BufWriter, Read, Write};
use std::path::PathBuf;

use anyhow::Context;
use clap::{Args, ValueEnum};
use serde_json::json;

use super::export::write_whole;
use super::say;
use crate::client::Nodes;
use crate::models::convert::{self, Options};
use crate::net::{MESSAGE_BYTES_MAX, describe};
use crate::proto::v1::profiles_client::ProfilesClient;
use crate::proto::v1::{ProfileKey, WatchProfilesRequest};

#[derive(Args)]
pub(super) struct Profile {
    /// Of the types MSISDN, IMSI, IMEI, NAI, AccountId, PoolID, SPRNID, GRNID and VMSID
    #[arg(value_name = "TYPE=VALUE", value_parser = key, required_unless_present = "follow")]
    keys: Vec<ProfileKey>,
    /// Print JSON, with a pool's members
    #[arg(long)]
    json: bool,
    /// Print each change to them as JSON, or with no key each change to any
    #[arg(long, short)]
    follow: bool,
    /// The last level that you have had [default: now]
    #[arg(long, value_name = "LEVEL", requires = "follow")]
    after: Option<u64>,
}

fn key(text: &str) -> Result<ProfileKey, String> {
    let (of_type, value) =
        text.split_once('=').ok_or("it is not TYPE=VALUE, such as MSISDN=447700900123")?;
    Ok(ProfileKey { r#type: of_type.into(), value: value.into() })
}

impl Profile {
    pub async fn run(self, nodes: &Nodes) -> anyhow::Result<()> {
        let mut node = ProfilesClient::new(nodes.best_channel().await?)
            .max_decoding_message_size(MESSAGE_BYTES_MAX);
        if self.follow {
            let request = WatchProfilesRequest { keys: self.keys, after_level: self.after };
            let mut stream = node.watch_profiles(request).await.map_err(describe)?.into_inner();
            while let Some(message) = stream.message().await.map_err(describe)? {
                for change in message.changes {
                    say!(
                        "{}",
                        json!({ "level": message.level, "before": change.before, "after": change.after })
                    )?;
                }
            }
            return Ok(());
        }
        for key in self.keys {
            let found = node.get_profile(key).await.map_err(describe)?.into_inner();
            say!(
                "{}",
                if self.json {
                    json!({ "level": found.level, "profile": found.profile, "members": found.members }).to_string()
                } else {
                    found.xml
                }
            )?;
        }
        Ok(())
    }
}

#[derive(Args)]
pub(super) struct Convert {
    /// An .exml file, or - for standard input
    export: PathBuf,
    /// The .ixml file to write, which appears only once it is whole, or - for standard output
    import: PathBuf,
    /// Whether the database lacks the records or has them
    #[arg(default_value = "create")]
    mode: Mode,
    /// What the records are, if the export is a UDR's
    #[arg(ignore_case = true)]
    kinds: Vec<Kind>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Mode {
    Create,
    Update,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
#[value(rename_all = "camelCase")]
enum Kind {
    Range,
    MnpSubscriber,
    MnpSprnGrn,
}

impl Convert {
    pub async fn run(self) -> anyhow::Result<()> {
        let [is_range, is_mnp, is_of_entities] =
            [Kind::Range, Kind::MnpSubscriber, Kind::MnpSprnGrn].map(|it| self.kinds.contains(&it));
        let (options, name) = (
            Options { updates: self.mode == Mode::Update, is_range, is_mnp, is_of_entities },
            self.export.display(),
        );
        let input: Box<dyn Read + Send> = match self.export.to_str() {
            Some("-") => Box::new(io::stdin()),
            _ => Box::new(File::open(&self.export).with_context(|| format!("cannot open {name}"))?),
        };
        let fill = async |output: &mut dyn Write| {
            let mut output = BufWriter::with_capacity(64 << 10, output);
            let records = convert::convert(input, &mut output, options)
                .with_context(|| format!("cannot convert {name}"))?;
            anyhow::Ok(output.flush().map(|()| records)?)
        };
        let records = if self.import.to_str() == Some("-") {
            fill(&mut io::stdout()).await
        } else {
            write_whole(&self.import, fill).await
        }?;
        eprintln!("records converted: {records}");
        Ok(())
    }
}
