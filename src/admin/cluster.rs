//! The admin calls about the cluster as a whole.

use std::collections::BTreeSet;
use std::time::Duration;

use tonic::Status;

use super::Admin;
use crate::engine::cluster::{MemberChange, Peer, Report};
use crate::engine::switchover::Switchover;
use crate::engine::txn::{Engine, HandOverError, HandOverOptions, Preference, Refused};
use crate::front::settings::{Change, Declared, Settings};
use crate::net::{self, Named};
use crate::proto::v1::{self as pb, change_members_request, verify_reply};

const WAIT_S_MAX: u32 = 3600;

fn seconds(count: u32) -> Duration {
    Duration::from_secs(count.min(WAIT_S_MAX).into())
}

/// The metadata of a refusal whose call may still have had its effect.
pub(super) const MAY_HAVE_HAPPENED: &str = "pdba-may-have-happened";

fn refused(error: impl ToString) -> Status {
    Status::aborted(error.to_string())
}

pub(super) fn describe(members: Vec<Peer>) -> Vec<pb::Member> {
    let active = Peer::active_among(&members).map(|active| active.id);
    members.into_iter().map(|peer| describe_one(Some(peer.id) == active, peer)).collect()
}

fn describe_one(active: bool, peer: Peer) -> pb::Member {
    let Peer { name, address, site, voter, is_witness: witness, report, .. } = peer;
    let member = pb::Member { name, address, site, voter, witness, active, ..Default::default() };
    match report {
        Ok(report) => pb::Member {
            reachable: true,
            level: report.level,
            checksum: report.checksum,
            version: report.version.clone(),
            problem: match &*report.problem {
                "" if report.disk_full => "its disk is full".into(),
                problem => problem.into(),
            },
            ..member
        },
        Err(problem) => pb::Member { problem, ..member },
    }
}

pub(super) async fn switchover(
    admin: &Admin,
    engine: Engine,
    request: pb::SwitchoverRequest,
) -> Result<pb::SwitchoverReply, Status> {
    if let Some(fault) = admin.cluster.fault() {
        return Err(refused(fault));
    }
    if request.release {
        engine.set_hold(None).await?;
        return Ok(pb::SwitchoverReply { active: admin.cluster.name(), held: false });
    }
    let to =
        admin.cluster.members().iter().find(|peer| peer.name == request.to).map(|peer| peer.id);
    if to.is_none() && !request.to.is_empty() {
        return Err(Status::not_found(format!("there is no member {}", request.to)));
    }
    let switchover = Switchover { engine, cluster: admin.cluster.clone() };
    // A call that its caller gives up is dropped.
    let how = HandOverOptions::by_hand(seconds(request.timeout_s), request.force);
    let active = switchover.run(to, &how).await.map_err(|error| match error {
        HandOverError::Unknown(why) => {
            let mut status = refused(why);
            status.metadata_mut().insert(MAY_HAVE_HAPPENED, 1.into());
            status
        }
        error => refused(error),
    })?;
    let new = admin.cluster.members().into_iter().find(|peer| peer.name == active);
    let held = admin.engine.preference().zip(new).is_some_and(|(it, new)| !it.is_met_by(&new));
    Ok(pb::SwitchoverReply { active, held })
}

/// Refuses a value that the members cannot meet, or would not survive.
pub(super) async fn check_setting(
    admin: &Admin,
    setting: &Declared,
    change: &Change,
) -> Result<(), Status> {
    let before = admin.settings.get();
    let mut after = Settings::clone(&before);
    _ = after.change(setting, change);
    if let Some(preference) = after.preference().filter(|_| setting.name == "active_preferred") {
        check_preference(&preference, &admin.cluster.members())
            .map_err(Status::invalid_argument)?;
    }
    let revoked = &after.revoked_certificates.0;
    if revoked.iter().any(|it| !before.revoked_certificates.0.contains(it)) {
        let is_revoked = |report: &Report| revoked.iter().any(|it| it.to_string() == report.serial);
        let voters =
            Vec::from_iter(admin.cluster.ping_members().await.into_iter().filter(|it| it.voter));
        let up = voters.iter().filter(|peer| peer.in_service().is_some());
        let (lost, left): (Vec<_>, Vec<_>) =
            up.partition(|it| it.in_service().is_some_and(is_revoked));
        if !lost.is_empty() && left.len() * 2 <= voters.len() {
            return Err(Status::invalid_argument(format!(
                "it would shut out {}, and leave no majority; renew the certificate there first",
                Vec::from_iter(lost.iter().map(|peer| &*peer.name)).join(", ")
            )));
        }
    }
    Ok(())
}

fn check_preference(preference: &Preference, members: &[Peer]) -> Result<(), String> {
    if members.iter().any(|peer| preference.is_met_by(peer)) {
        return Ok(());
    }
    let voters = members.iter().filter(|peer| peer.is_full_voter());
    let names = voters.flat_map(|peer| [&*peer.name, &*peer.site]).filter(|it| !it.is_empty());
    Err(format!(
        "active_preferred: {} is neither a voter with data nor the site of one; these are {}",
        preference.name,
        Vec::from_iter(BTreeSet::from_iter(names)).join(", ")
    ))
}

/// What an operator should know of the layout. `overridden` is the preference that is on hold.
pub(super) fn notes(admin: &Admin, members: &[Peer], overridden: Option<String>) -> Vec<String> {
    let hold = overridden.map(|preferred| {
        format!("a switchover by hand keeps the active from moving to {preferred}, until `pdba switchover --release`")
    });
    let unmet = admin.engine.preference().and_then(|it| check_preference(&it, members).err());
    let witness = members.iter().find(|peer| peer.is_witness && !peer.site.is_empty());
    let crowded = witness.and_then(|Peer { site, .. }| {
        let node = members.iter().find(|peer| peer.is_full_voter() && peer.site == *site)?;
        Some(format!(
            "the witness is at the site of node {}, so losing {site} stops writes",
            node.name
        ))
    });
    [unmet.or(hold), crowded, admin.cluster.difference_from_listed()]
        .into_iter()
        .flatten()
        .collect()
}

pub(super) async fn move_members(
    admin: &Admin,
    engine: Engine,
    request: pb::MoveMembersRequest,
) -> Result<pb::MoveMembersReply, Status> {
    let wanted: Result<Vec<Named>, _> = request.members.iter().map(|it| it.parse()).collect();
    admin
        .cluster
        .move_members(&wanted.map_err(Status::invalid_argument)?)
        .await
        .map_err(refused)?;
    admin.log_alone(&engine).await;
    let members = admin.cluster.members().into_iter().filter(|peer| peer.report.is_err());
    Ok(pb::MoveMembersReply { silent: members.map(|peer| peer.name).collect() })
}

pub(super) async fn change_members(
    admin: &Admin,
    engine: Engine,
    request: pb::ChangeMembersRequest,
) -> Result<pb::ChangeMembersReply, Status> {
    use change_members_request::Change;
    let name = net::check_name(&request.name).map_err(Status::invalid_argument)?;
    let change =
        match request.change.ok_or_else(|| Status::invalid_argument("no change is given"))? {
            Change::Add(address) => {
                MemberChange::Add(address.parse().map_err(Status::invalid_argument)?)
            }
            Change::AddWitness(address) => {
                MemberChange::AddWitness(address.parse().map_err(Status::invalid_argument)?)
            }
            Change::Promote(wait_s) => MemberChange::Promote(seconds(wait_s)),
            Change::Remove(_) => MemberChange::Remove,
        };
    if !admin.cluster.is_active() {
        return Err(Refused::Standby.into());
    }
    admin.cluster.change_member(&name, change).await.map_err(refused)?;
    admin.log_alone(&engine).await;
    Ok(pb::ChangeMembersReply {})
}

pub(super) async fn verify(admin: &Admin) -> pb::VerifyReply {
    let nodes = admin.cluster.verify_members().await.into_iter().map(|(peer, verified)| {
        verify_reply::Node {
            name: peer.name,
            witness: peer.is_witness,
            level: verified.level,
            checksum: verified.checksum,
            problem: verified.damage,
        }
    });
    pb::VerifyReply { nodes: nodes.collect() }
}

pub(super) async fn recover(
    admin: &Admin,
    request: pb::RecoverRequest,
) -> Result<pb::RecoverReply, Status> {
    let plan = admin.cluster.plan_recovery().await.map_err(refused)?;
    if request.confirm {
        admin.cluster.request_recovery().await?;
        admin.restart.cancel();
    }
    Ok(plan)
}
