//! The admin calls that stream. Each goes only as fast as its client reads.

use std::io;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use tokio_util::io::{ReaderStream, StreamReader};
use tonic::{Request, Status, Streaming};

use super::{Admin, Replies};
use crate::engine::store::{Image, backup, frames};
use crate::front::{Caller, Origin};
use crate::proto::v1 as pb;

const TUNNEL_BYTES: usize = 64 << 10;
const BACKUP_PIECE_BYTES: usize = 512 << 10;

pub(super) async fn backup(admin: &Admin) -> Result<Replies<pb::BackupChunk>, Status> {
    let view = match admin.cluster.may_be_last_copy() {
        true => admin.engine.committed(),
        false => admin.engine.long_read_view(admin.settings.get().demand()).await?,
    };
    let (level, start) = (view.head().level, backup::start(view.head()));
    let chunks = Image::new(view).into_stream().map_ok(|chunk| frames::frame(&chunk));
    let file = stream::iter([Ok(start)]).chain(chunks).chain(stream::iter([Ok(frames::end())]));
    let pieces = move |frame: Bytes| {
        let starts = (0..frame.len()).step_by(BACKUP_PIECE_BYTES);
        let piece =
            move |start: usize| frame.slice(start..frame.len().min(start + BACKUP_PIECE_BYTES));
        stream::iter(starts.map(piece).map(move |data| Ok(pb::BackupChunk { data, level })))
    };
    Ok(file.map_err(Status::from).map_ok(pieces).try_flatten().boxed())
}

pub(super) fn pdbi(
    admin: &Admin,
    request: Request<Streaming<pb::PdbiBytes>>,
) -> Result<Replies<pb::PdbiBytes>, Status> {
    let origin = Origin::of_call(&request);
    let place = admin.place().ok_or_else(|| Status::resource_exhausted("too many connections"))?;
    let requests = StreamReader::new(
        request.into_inner().map_ok(|message| message.data).map_err(io::Error::other),
    );
    let (writer, replies) = tokio::io::duplex(TUNNEL_BYTES);
    admin.services.converse_in_pdbi(Caller::new(requests, writer, origin, place));
    let replies = ReaderStream::with_capacity(replies, TUNNEL_BYTES);
    Ok(replies.map_ok(|data| pb::PdbiBytes { data }).map_err(Status::from).boxed())
}
