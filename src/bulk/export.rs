//! An export as a stream of bytes, which goes only as fast as it is read.

use std::io::Write;
use std::time::Duration;

use bytes::Bytes;
use flate2::Compression;
use flate2::write::GzEncoder;
use futures::TryFutureExt;
use futures::stream::{self, BoxStream, StreamExt, TryStreamExt};
use tokio::sync::mpsc;

use super::ledger::Entry;
use super::place::Place;
use super::{Error, Exporter, Jobs, Result, now, utc};
use crate::engine::store::{self, View, reading_in_bulk};
use crate::engine::txn::{LockHolder, Refused, WriteGuard};
use crate::process::faults;
use crate::proto::v1::ExportRequest;
use crate::values::{Keyword, keywords};

const LOCK_WAIT: Duration = Duration::from_secs(60);
const CHUNK_BYTES: usize = 128 << 10;
/// Ends a chunk although the rows have given little text.
const CHUNK_STEPS: usize = 16;

keywords! { Mode { Snapshot = "snapshot", Blocking = "blocking", RealTime = "real-time" } }

struct Export {
    exporter: Box<dyn Exporter>,
    packer: Option<GzEncoder<Vec<u8>>>,
}

impl Export {
    /// The next chunk, and whether more follow.
    fn next(&mut self, view: &View) -> store::Result<(Bytes, bool)> {
        let (mut text, mut more) = (String::new(), true);
        for _ in 0..CHUNK_STEPS {
            if more && text.len() < CHUNK_BYTES {
                more = self.exporter.write(view, &mut text)?;
            }
        }
        let Some(packer) = &mut self.packer else { return Ok((text.into(), more)) };
        packer.write_all(text.as_bytes())?;
        if !more {
            packer.try_finish()?;
        }
        Ok((std::mem::take(packer.get_mut()).into(), more))
    }
}

impl Jobs {
    pub(super) fn exporter(&self, request: &ExportRequest) -> Result<(Box<dyn Exporter>, Mode)> {
        let mode = Mode::from_option("mode", &request.mode).map_err(Error::Invalid)?;
        let exporter = self.formats.exporter(request, mode, &self.settings.get());
        Ok((exporter.map_err(Error::Invalid)?, mode))
    }

    /// For an export that begins now. It fails if the request is wrong.
    pub fn file_name(&self, stem: &str, request: &ExportRequest) -> Result<String> {
        let (time, extension) =
            (utc(now()).strftime("%Y%m%dT%H%M%SZ"), self.exporter(request)?.0.extension());
        Ok(format!("{stem}-{time}.{extension}{}", if request.gzip { ".gz" } else { "" }))
    }

    /// The stream ends with an error unless the export is whole.
    pub async fn export(
        &self,
        request: &ExportRequest,
    ) -> Result<BoxStream<'static, Result<Bytes>>> {
        let (exporter, mode) = self.exporter(request)?;
        let packer = request.gzip.then(|| GzEncoder::new(Vec::new(), Compression::new(3)));
        let demand = self.settings.get().demand();
        let mut held = None;
        if mode == Mode::Blocking {
            let guard =
                held.insert(self.engine.lock_exclusive(LockHolder::JOB, LOCK_WAIT).await?).clone();
            guard.run(|writer| writer.barrier()).await?.wait(demand.committed()).await?;
        }
        let view =
            Some(self.engine.long_read_view(demand).await?).filter(|_| mode != Mode::RealTime);
        let (chunks, written) = mpsc::channel(2);
        let task = tokio::spawn(self.clone().send(Export { exporter, packer }, view, held, chunks));
        let chunks = stream::try_unfold((written, task), async |(mut written, task)| match written
            .recv()
            .await
        {
            Some(chunk) => Ok(Some((chunk, (written, task)))),
            None => task.await.unwrap_or(Err(Refused::Standby.into())).map(|()| None),
        });
        Ok(chunks.boxed())
    }

    /// With no `view`, each chunk is read from the newest tables.
    async fn send(
        self,
        mut export: Export,
        view: Option<View>,
        held: Option<WriteGuard>,
        chunks: mpsc::Sender<Bytes>,
    ) -> Result<()> {
        loop {
            let settings = self.settings.get();
            let view = match &view {
                Some(view) => view.clone(),
                None => self.engine.view(settings.demand()).await?,
            };
            let next;
            (next, export) = reading_in_bulk(move || (export.next(&view), export)).await;
            let (chunk, more) = next?;
            let patience =
                held.as_ref().map_or(Duration::MAX, |_| settings.stall_timeout_s.duration());
            if !matches!(tokio::time::timeout(patience, chunks.send(chunk)).await, Ok(Ok(()))) {
                let why =
                    "a blocking export was not read for stall_timeout_s, and has let writes go on";
                return Err(Refused::Unavailable(why.into()).into());
            }
            if faults::strikes("export-breaks") {
                return Err(store::Error::Io(std::io::ErrorKind::Other.into()).into());
            }
            if !more {
                return Ok(());
            }
        }
    }

    /// Runs an export job from its start, and gives the size of its file.
    pub(super) async fn deliver(&self, entry: &Entry, request: &ExportRequest) -> Result<u64> {
        let failed = |error: anyhow::Error| match error.downcast() {
            Ok(Error::Refused(Refused::Standby)) => Refused::Standby.into(),
            Ok(error) => Error::Invalid(error.to_string()),
            Err(error) => Error::Invalid(format!("{error:#}")),
        };
        let deliver = async {
            let place = Place::open(&entry.rest.place.clone().unwrap_or_default()).await?;
            let content = || self.export(request).try_flatten_stream().err_into().boxed();
            place.write_whole(&entry.job.name, content).await
        };
        deliver.await.map_err(failed)
    }
}
