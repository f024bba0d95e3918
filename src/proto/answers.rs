//! A card's answers as labelled facts, which `pdba lookup` and the HTTP API both show.

use serde_json::{Map, Value, json};

use super::v1::answer::Found;
use super::v1::{Answer, Resolution};

impl Answer {
    /// What an answer says, leaving out what it does not have.
    pub(crate) fn facts(&self) -> Vec<(&'static str, Value)> {
        let (mut facts, block) = match &self.found {
            Some(Found::Destination(to)) => (
                vec![
                    ("rn", json!(to.rn)),
                    ("sp", json!(to.sp)),
                    ("pt", json!(to.pt)),
                    ("imsi", json!(to.imsi)),
                    ("vms", json!(to.vms)),
                    ("grn", json!(to.grn)),
                    ("asd", json!(to.asd)),
                    ("st", json!(Some(to.st).filter(|st| *st != 0))),
                    ("nsdn", json!(to.nsdn)),
                    ("cgbl", json!(to.cgbl)),
                    ("cdbl", json!(to.cdbl)),
                    ("lsblset", json!(to.lsblset)),
                ],
                &to.block,
            ),
            Some(Found::Verdict(verdict)) => {
                let list =
                    verdict.list().as_str_name().trim_start_matches("LIST_").to_ascii_lowercase();
                (
                    vec![("list", json!(list)), ("overridden", json!(verdict.overridden))],
                    &verdict.block,
                )
            }
            None => (Vec::new(), &None),
        };
        facts.push((
            "block",
            json!(block.as_ref().map(|block| format!("{}-{}", block.first, block.last))),
        ));
        facts.push(("level", json!(self.level)));
        facts.retain(|(_, value)| !value.is_null() && value != "" && value != false);
        facts
    }

    pub(crate) fn to_json(&self, number: &str) -> Map<String, Value> {
        let more = [("number", json!(number)), ("found", json!(self.found.is_some()))];
        self.facts().into_iter().chain(more).map(|(label, value)| (label.into(), value)).collect()
    }
}

impl Resolution {
    pub(crate) fn to_json(&self, identity: &str) -> Map<String, Value> {
        let servers = self.destinations.iter().map(|it| {
            (&*it.r#type, json!({ "name": it.name, "fqdn": it.fqdn, "realm": it.realm }))
        });
        let facts = [
            ("identity", json!(identity)),
            ("found", json!(!self.kind.is_empty())),
            ("kind", json!(self.kind)),
            ("name", json!(self.name)),
            ("blacklisted", json!(self.blacklisted)),
            ("destinations", Value::from_iter(servers)),
            ("level", json!(self.level)),
        ];
        facts.into_iter().map(|(label, value)| (label.into(), value)).collect()
    }
}
