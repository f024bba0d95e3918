//! Alarms as SNMPv2c traps. `deploy/PDBA-MIB.txt` describes them.

use std::convert::Infallible;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use tokio::net::{UdpSocket, lookup_host};
use tokio::sync::mpsc;
use tokio::time::Instant;
use yasna::Tag;
use yasna::models::ObjectIdentifier;

use super::alarms::{Name, Severity};
use crate::front::Front;
use crate::net::Address;
use crate::proto::v1::Alarm;
use crate::values::Keyword;
use futures::future::join_all;

/// Room for an alarm of every card there can be.
const QUEUE_LENGTH: usize = 8192;
const SEND_WAIT: Duration = Duration::from_secs(2);
const TEXT_BYTES_MAX: usize = 255;

const VERSION_2C: u32 = 1;
const TRAP_PDU: u64 = 7;
const TIME_TICKS: u64 = 3;
const SYS_UP_TIME: &[u64] = &[1, 3, 6, 1, 2, 1, 1, 3, 0];
const SNMP_TRAP_OID: &[u64] = &[1, 3, 6, 1, 6, 3, 1, 1, 4, 1, 0];
const PDBA_MIB: &[u64] = &[1, 3, 6, 1, 3, 5873];
const RAISED: u64 = 1;
const CLEARED: u64 = 2;
const STARTED: u64 = 3;

enum Value<'a> {
    Ticks(u32),
    Oid(Vec<u64>),
    Number(usize),
    Text(&'a str),
}

/// With no alarm, it says that the node has started.
fn trap(community: &str, node: &str, up: Duration, alarm: Option<&Alarm>) -> Vec<u8> {
    let kind = alarm.map_or(STARTED, |alarm| if alarm.cleared_ms == 0 { RAISED } else { CLEARED });
    let notification = [PDBA_MIB, &[0, kind]].concat();
    let mut objects = vec![Value::Text(node)];
    if let Some(Alarm { name, instance, severity, text, .. }) = alarm {
        objects.extend([
            Value::Number(Name::from_word(name).unwrap_or_default().position() + 1),
            Value::Text(&instance[..instance.floor_char_boundary(TEXT_BYTES_MAX)]),
            Value::Number(Severity::from_word(severity).unwrap_or_default().position() + 1),
            Value::Text(&text[..text.floor_char_boundary(TEXT_BYTES_MAX)]),
        ]);
    }
    let mut bindings = vec![
        (SYS_UP_TIME.to_vec(), Value::Ticks((up.as_millis() / 10) as u32)),
        (SNMP_TRAP_OID.to_vec(), Value::Oid(notification)),
    ];
    bindings.extend(
        (1..).zip(objects).map(|(number, value)| ([PDBA_MIB, &[1, number, 0]].concat(), value)),
    );

    let write_bindings = |list: &mut yasna::DERWriterSeq| {
        for (name, value) in &bindings {
            list.next().write_sequence(|binding| {
                binding.next().write_oid(&ObjectIdentifier::from_slice(name));
                let writer = binding.next();
                match value {
                    Value::Ticks(ticks) => writer
                        .write_tagged_implicit(Tag::application(TIME_TICKS), |it| {
                            it.write_u32(*ticks)
                        }),
                    Value::Oid(oid) => writer.write_oid(&ObjectIdentifier::from_slice(oid)),
                    Value::Number(number) => writer.write_u32(*number as u32),
                    Value::Text(text) => writer.write_bytes(text.as_bytes()),
                }
            });
        }
    };
    let write_pdu = |pdu: &mut yasna::DERWriterSeq| {
        // The request's id, and that there is no error.
        [rand::random::<u32>() >> 1, 0, 0].into_iter().for_each(|it| pdu.next().write_u32(it));
        pdu.next().write_sequence(write_bindings);
    };
    yasna::construct_der(|writer| {
        writer.write_sequence(|message| {
            message.next().write_u32(VERSION_2C);
            message.next().write_bytes(community.as_bytes());
            message
                .next()
                .write_tagged_implicit(Tag::context(TRAP_PDU), |it| it.write_sequence(write_pdu));
        })
    })
}

async fn send(target: &Address, trap: &[u8]) {
    let send = async {
        let to = lookup_host((&*target.host, target.port))
            .await?
            .next()
            .ok_or(io::ErrorKind::NotFound)?;
        let any: IpAddr =
            if to.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
        UdpSocket::bind((any, 0)).await?.send_to(trap, to).await
    };
    if let Err(error) =
        tokio::time::timeout(SEND_WAIT, send).await.unwrap_or_else(|late| Err(late.into()))
    {
        tracing::warn!("cannot send a trap to {target}: {error}");
    }
}

/// A queue, and what sends from it. A slow name server therefore delays no alarm.
pub(super) fn sender(front: &Front) -> (mpsc::Sender<Alarm>, impl Future<Output = Infallible>) {
    let ((alarms, mut queue), started) = (mpsc::channel(QUEUE_LENGTH), Instant::now());
    let sending = async move {
        // Until then the tables may lack the latest targets.
        _ = front.cluster.readable().await;
        let mut alarm = None;
        loop {
            let settings = front.settings.get();
            let trap = trap(
                &settings.snmp_community.0,
                &front.cluster.name(),
                started.elapsed(),
                alarm.as_ref(),
            );
            join_all(settings.snmp_targets.0.iter().map(|target| send(&target.0, &trap))).await;
            alarm = queue.recv().await;
            if alarm.is_none() {
                return std::future::pending().await;
            }
        }
    };
    (alarms, sending)
}
