//! `pdba alarms`.

use clap::Args;
use serde_json::json;

use super::{say, table, time, time_of_ms};
use crate::client::Nodes;
use crate::net::describe;
use crate::proto::v1::operations_client::OperationsClient;
use crate::proto::v1::{Alarm, ListAlarmsRequest};

#[derive(Args)]
pub(super) struct Alarms {
    /// Also show those that were cleared lately
    #[arg(long)]
    all: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Alarms {
    pub async fn run(self, nodes: &Nodes) -> anyhow::Result<()> {
        let mut node = OperationsClient::new(nodes.best_channel().await?);
        let reply = node.list_alarms(ListAlarmsRequest {}).await.map_err(describe)?.into_inner();
        let alarms = Vec::from_iter(
            reply.raised.into_iter().chain(reply.cleared.into_iter().filter(|_| self.all)),
        );
        if self.json {
            let describe = |Alarm { name, instance, severity, text, raised_ms, cleared_ms }| {
                let [raised, cleared] = [raised_ms, cleared_ms].map(|ms: u64| time(ms / 1000));
                json!({ "name": name, "instance": instance, "severity": severity, "text": text, "raised": raised, "cleared": cleared })
            };
            return Ok(say!(
                "{:#}",
                serde_json::Value::from_iter(alarms.into_iter().map(describe))
            )?);
        }
        if alarms.is_empty() {
            return Ok(say!("no alarms")?);
        }
        let row = |it: Alarm| {
            [it.severity, it.name, time_of_ms(it.raised_ms), time_of_ms(it.cleared_ms), it.text]
        };
        let header = ["SEVERITY", "ALARM", "RAISED", if self.all { "CLEARED" } else { "" }, "WHY"];
        Ok(say!("{}", table(&header, alarms.into_iter().map(row)))?)
    }
}
