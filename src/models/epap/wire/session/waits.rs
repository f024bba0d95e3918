//! Attending to a connection while one of its requests waits, for the lock or for a switchover.

use std::convert::Infallible;

use tokio::io::AsyncRead;
use tokio::time::{Instant, sleep_until};
use tokio_util::sync::CancellationToken;

use super::Session;

impl<R: AsyncRead + Unpin> Session<'_, R> {
    /// Sends the reports that fall due meanwhile, and cancels `gone` if the client closes its side.
    pub(super) async fn attend_during<T>(
        &mut self,
        gone: &CancellationToken,
        request: impl Future<Output = T>,
    ) -> T {
        tokio::select! {
            biased;
            done = request => done,
            never = self.attend(gone) => match never {},
        }
    }

    async fn attend(&mut self, gone: &CancellationToken) -> Infallible {
        loop {
            let due = self.connection.as_ref().and_then(|connection| connection.next_report);
            tokio::select! {
                () = self.framer.closed(), if !gone.is_cancelled() => gone.cancel(),
                () = sleep_until(due.unwrap_or_else(Instant::now)), if due.is_some() => self.send_report_if_due().await,
                else => return std::future::pending().await,
            }
        }
    }
}
