//! The admin calls that stream. Each goes only as fast as its client reads.

use std::io;

use futures::{StreamExt, TryStreamExt, stream};
use tokio_util::io::{ReaderStream, StreamReader};
use tonic::{Request, Status, Streaming};

use super::{Admin, Replies};
use crate::epap::pdbi::Dialect;
use crate::front::Caller;
use crate::front::Origin;
use crate::proto::v1 as pb;
use crate::store::{Image, backup};

const TUNNEL_BYTES: usize = 64 << 10;

pub(super) async fn backup(admin: &Admin) -> Result<Replies<pb::BackupChunk>, Status> {
    let view = admin.engine.lasting_view(admin.settings.get().demand()).await?;
    let level = view.head().level;
    let frames = Image::new(view).into_stream().map_ok(|chunk| backup::frame(&chunk));
    let file =
        stream::iter([Ok(backup::start())]).chain(frames).chain(stream::iter([Ok(backup::end())]));
    Ok(file.map_ok(move |data| pb::BackupChunk { data, level }).map_err(Status::from).boxed())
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
    admin.spawn(
        admin.pdbi.clone().converse(Caller::new(requests, writer, origin, place), Dialect::Epap),
    );
    let replies = ReaderStream::with_capacity(replies, TUNNEL_BYTES);
    Ok(replies.map_ok(|data| pb::PdbiBytes { data }).map_err(Status::from).boxed())
}
