//! `pdba status` and `pdba member list`.

use std::collections::BTreeMap;

use clap::Args;
use serde_json::{Value, json};

use super::{say, table};
use crate::client::Nodes;
use crate::net::describe;
use crate::proto::v1::{Member, StatusReply, StatusRequest};

#[derive(Args)]
pub(super) struct Status {
    /// Print JSON
    #[arg(long)]
    json: bool,
}

async fn fetch(nodes: &Nodes) -> anyhow::Result<StatusReply> {
    Ok(nodes
        .any()
        .await?
        .status(StatusRequest { fresh: true })
        .await
        .map_err(describe)?
        .into_inner())
}

fn side(active: bool, witness: bool) -> &'static str {
    match (active, witness) {
        (true, _) => "active",
        (_, true) => "witness",
        _ => "standby",
    }
}

impl Status {
    pub async fn run(self, nodes: &Nodes) -> anyhow::Result<()> {
        let status = fetch(nodes).await?;
        let checksum = (!status.witness).then(|| format!("{:016x}", status.checksum));
        let counts = status.counts.unwrap_or_default();
        let other_counts = BTreeMap::from_iter(&status.other_counts);
        let problem = Some(&status.problem).filter(|problem| !problem.is_empty());
        if self.json {
            let all = json!({
                "name": status.name,
                "version": status.version,
                "feature_level": status.feature_level.max(1),
                "side": side(status.active, status.witness),
                "problem": problem,
                "dblevel": status.level,
                "checksum": checksum,
                "birthdate": status.birthdate,
                "database": Some(&status.database).filter(|id| !id.is_empty()),
                "connections": status.connections,
                "counts": (!status.witness).then_some(counts),
                "other_counts": other_counts,
                "notes": status.notes,
                "members": members_json(&status.members),
            });
            return Ok(say!("{all:#}")?);
        }
        let born = jiff::Timestamp::from_second(status.birthdate.try_into()?)?;
        let rows = [
            ("node", format!("{} (pdba {})", status.name, status.version)),
            ("side", side(status.active, status.witness).into()),
            ("feature level", status.feature_level.max(1).to_string()),
            ("problem", status.problem.clone()),
            ("database", status.database.clone()),
            ("dblevel", status.level.to_string()),
            ("checksum", checksum.unwrap_or_default()),
            ("birthdate", if status.birthdate > 0 { born.to_string() } else { String::new() }),
        ];
        let counts = [
            ("connections", status.connections.to_string()),
            ("DNs", counts.dn.to_string()),
            ("DN blocks", counts.dnblock.to_string()),
            ("IMSIs", counts.imsi.to_string()),
            ("IMSI ranges", counts.imsirange.to_string()),
            ("entities", counts.ne.to_string()),
            ("IMEIs", counts.imei.to_string()),
            ("IMEI blocks", counts.imeiblock.to_string()),
        ];
        let rows = rows
            .into_iter()
            .chain(status.notes.iter().map(|note| ("note", note.clone())))
            .chain(counts.into_iter().filter(|_| !status.witness))
            .chain(other_counts.iter().map(|(kind, count)| (kind.as_str(), count.to_string())))
            .filter(|(_, value)| !value.is_empty())
            .map(|(label, value)| [label.to_owned(), value]);
        Ok(say!("{}\n\n{}", table(&[], rows), members_table(&status.members))?)
    }
}

pub(super) async fn list_members(nodes: &Nodes, json: bool) -> anyhow::Result<()> {
    let members = fetch(nodes).await?.members;
    Ok(if json {
        say!("{:#}", members_json(&members))
    } else {
        say!("{}", members_table(&members))
    }?)
}

/// What is known of a member's side, level, and distance behind the highest level.
fn standing(member: &Member, all: &[Member]) -> (&'static str, Option<u64>, Option<u64>) {
    let highest = all.iter().map(|member| member.level).max().unwrap_or_default();
    let level = member.reachable.then_some(member.level);
    (
        level.map_or("unreachable", |_| side(member.active, member.witness)),
        level,
        level.map(|level| highest - level),
    )
}

fn role(member: &Member) -> &'static str {
    match (member.witness, member.voter) {
        (true, _) => "witness",
        (_, true) => "voter",
        _ => "replica",
    }
}

fn members_json(members: &[Member]) -> Value {
    let describe = |member: &Member| {
        let (side, level, lag) = standing(member, members);
        let known = |text: &str| Some(text.to_owned()).filter(|text| !text.is_empty());
        json!({
            "name": member.name,
            "address": member.address,
            "site": known(&member.site),
            "role": role(member),
            "side": side,
            "dblevel": level,
            "lag": lag,
            "checksum": level.filter(|_| !member.witness).map(|_| format!("{:016x}", member.checksum)),
            "version": known(&member.version),
            "problem": known(&member.problem),
        })
    };
    members.iter().map(describe).collect()
}

pub(super) fn members_table(members: &[Member]) -> String {
    let rows = members.iter().map(|member| {
        let (side, level, lag) = standing(member, members);
        let [level, lag] =
            [level, lag].map(|number| number.map_or("-".into(), |number| number.to_string()));
        [
            &member.name,
            &member.address,
            &member.site,
            role(member),
            side,
            &level,
            &lag,
            &member.problem,
        ]
        .map(String::from)
    });
    let has_problems = members.iter().any(|member| !member.problem.is_empty());
    table(
        &[
            "NODE",
            "ADDRESS",
            "SITE",
            "ROLE",
            "SIDE",
            "LEVEL",
            "LAG",
            if has_problems { "PROBLEM" } else { "" },
        ],
        rows,
    )
}
