//! A pcap file of the messages about one number, as MTP3 would carry them.

use std::fs::File;
use std::io::Write;
use std::path::Path;
use std::sync::mpsc;

use anyhow::Context;

use super::codec::Data;
use crate::process::clock;
use crate::signalling::ss7::numbers::Digits;

const LINK_TYPE_MTP3: u32 = 141;
/// Those that the disk cannot keep up with are left out.
const QUEUE_PACKETS: usize = 4096;
const FILE_BYTES_MAX: usize = 64 << 20;

/// Clones share the file.
#[derive(Clone)]
pub(crate) struct Trace {
    pub(super) number: Digits,
    packets: mpsc::SyncSender<Vec<u8>>,
}

fn words<const COUNT: usize>(all: [u32; COUNT]) -> Vec<u8> {
    all.map(u32::to_le_bytes).as_flattened().into()
}

impl Trace {
    pub fn open(number: Digits, path: &Path) -> anyhow::Result<Self> {
        let header = words([0xa1b2_c3d4, 2 | 4 << 16, 0, 0, 1 << 17, LINK_TYPE_MTP3]);
        let file = File::create(path).and_then(|mut file| file.write_all(&header).map(|()| file));
        let (name, (packets, queue)) =
            (path.display().to_string(), mpsc::sync_channel::<Vec<u8>>(QUEUE_PACKETS));
        let (mut file, mut bytes) =
            (file.with_context(|| format!("cannot write the trace {name}"))?, 0);
        std::thread::Builder::new().name("trace".into()).spawn(move || {
            let written = queue.iter().try_for_each(|packet| {
                bytes += packet.len();
                if bytes > FILE_BYTES_MAX {
                    Err(std::io::Error::other("it is full"))
                } else {
                    file.write_all(&packet)
                }
            });
            if let Err(error) = written {
                tracing::warn!("the trace {name} has ended: {error}");
            }
        })?;
        Ok(Self { number, packets })
    }

    pub(super) fn record(&self, data: &Data) {
        let (now, length) = (clock::since_1970(), 5 + data.payload.len() as u32);
        let mut packet = words([now.as_secs() as u32, now.subsec_micros(), length, length]);
        packet.push(data.network << 6 | data.user);
        packet.extend(words([data.destination | data.origin << 14 | u32::from(data.sls) << 28]));
        packet.extend(data.payload);
        _ = self.packets.try_send(packet);
    }
}
