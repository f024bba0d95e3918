//! A node's watch over the cluster: alarms, their traps, the metrics, and the last minutes' activity.
//!
//! Once a second the node looks for `conditions`. An alarm is raised while its condition holds, so none
//! can be left standing. Each node judges by what it sees itself, and goes on with no quorum.

mod activity;
mod alarms;
mod capacities;
mod certificates;
mod clients;
mod conditions;
mod metrics;
mod peers;
mod snmp;

use std::convert::Infallible;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, MissedTickBehavior};

use super::Admin;
use crate::proto::v1::ListAlarmsReply;
use crate::proto::v1::get_activity_reply::Second;
use activity::Activity;
use alarms::Alarms;

const INTERVAL: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(crate) struct Monitor {
    activity: Mutex<Activity>,
    alarms: Mutex<Alarms>,
    failures: Mutex<clients::Failures>,
}

impl Monitor {
    pub(super) fn alarms(&self) -> ListAlarmsReply {
        self.alarms.lock().list()
    }

    pub(super) fn seconds(&self) -> Vec<Second> {
        self.activity.lock().seconds.clone().into()
    }
}

impl Admin {
    pub async fn keep_watch(&self) -> Infallible {
        let (traps, sending) = snmp::sender(self);
        let watch = async {
            let (mut ticks, mut of_jobs) = (tokio::time::interval(INTERVAL), Vec::new());
            ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
            loop {
                ticks.tick().await;
                let level = self.engine.committed().head().level;
                self.monitor.activity.lock().sample(level, self.meters.write_times());
                // While the tables cannot be read, what was last known of the jobs holds.
                if let Ok(Some(found)) =
                    tokio::time::timeout(INTERVAL / 2, self.conditions_of_jobs()).await
                {
                    of_jobs = found;
                }
                let conditions = [self.conditions().await, of_jobs.clone()].concat();
                let changed = self.monitor.alarms.lock().update(conditions, Instant::now());
                for alarm in changed {
                    alarm.log();
                    _ = traps.try_send(alarm);
                }
            }
        };
        tokio::select! {
            never = watch => never,
            never = sending => never,
        }
    }
}
