//! The write lock, granted first come, first served.
//!
//! An open transaction takes it alone. Writes that are transactions of their own share it, since
//! the writer thread puts them in order anyway, and so they never refuse one another.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{OwnedRwLockReadGuard, OwnedRwLockWriteGuard, RwLock, watch};

use super::Refused;

/// The connection that has a write transaction open.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct LockHolder {
    pub id: u64,
    pub address: SocketAddr,
}

impl LockHolder {
    /// A blocking import or export. No connection has this id.
    pub const JOB: Self =
        Self { id: 0, address: SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 0) };
}

impl fmt::Display for LockHolder {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match *self {
            Self::JOB => f.write_str("a blocking import or export"),
            Self { id, address } => write!(f, "connection {id} from {address}"),
        }
    }
}

#[derive(Default)]
pub(super) struct WriteLock {
    /// Tokio's lock serves its waiters in order, readers and writers alike.
    queue: Arc<RwLock<()>>,
    holder: watch::Sender<Option<LockHolder>>,
}

pub(super) enum Permit {
    Shared { _guard: OwnedRwLockReadGuard<()> },
    Sole { holder: watch::Sender<Option<LockHolder>>, _guard: OwnedRwLockWriteGuard<()> },
}

impl Drop for Permit {
    fn drop(&mut self) {
        if let Self::Sole { holder, .. } = self {
            holder.send_replace(None);
        }
    }
}

impl WriteLock {
    pub fn holder(&self) -> Option<LockHolder> {
        *self.holder.borrow()
    }

    pub async fn share(&self, wait: Duration) -> Result<Permit, Refused> {
        let _guard = self.within(wait, self.queue.clone().read_owned()).await?;
        Ok(Permit::Shared { _guard })
    }

    /// With no `holder` to blame, others wait for the permit however short their own timeout.
    pub async fn take(
        &self,
        holder: Option<LockHolder>,
        wait: Duration,
    ) -> Result<Permit, Refused> {
        let _guard = self.within(wait, self.queue.clone().write_owned()).await?;
        self.holder.send_replace(holder);
        Ok(Permit::Sole { holder: self.holder.clone(), _guard })
    }

    /// Gives up once `wait` is over, but only for an open transaction: all else is brief.
    async fn within<G>(
        &self,
        wait: Duration,
        acquire: impl Future<Output = G>,
    ) -> Result<G, Refused> {
        let blocker = async {
            if !wait.is_zero() {
                tokio::time::sleep(wait).await;
            }
            let mut holder = self.holder.subscribe();
            holder.wait_for(Option::is_some).await.ok().and_then(|holder| *holder)
        };
        tokio::select! {
            biased;
            guard = acquire => Ok(guard),
            Some(holder) = blocker => Err(Refused::Locked(holder)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn holder(id: u64) -> LockHolder {
        LockHolder { id, address: ([127, 0, 0, 1], 1).into() }
    }

    #[tokio::test(start_paused = true)]
    async fn waiters_are_served_in_order_and_drop_out_on_time() {
        let lock = Arc::new(WriteLock::default());
        let first = lock.take(Some(holder(1)), Duration::ZERO).await.unwrap();
        let (report, mut reports) = tokio::sync::mpsc::unbounded_channel();
        for (id, wait_s) in [(2, 60), (3, 5), (4, 60), (5, 0), (6, 60)] {
            let (lock, report) = (lock.clone(), report.clone());
            tokio::spawn(async move {
                let permit = lock.take(Some(holder(id)), Duration::from_secs(wait_s)).await;
                report.send((id, permit.as_ref().err().cloned())).unwrap();
            });
            tokio::task::yield_now().await;
        }
        tokio::time::sleep(Duration::from_secs(10)).await;
        drop(first);
        let blocked = Some(Refused::Locked(holder(1)));
        for expected in [(5, blocked.clone()), (3, blocked), (2, None), (4, None), (6, None)] {
            assert_eq!(reports.recv().await, Some(expected));
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_shared_permit_refuses_nobody() {
        let lock = WriteLock::default();
        let shared = lock.share(Duration::ZERO).await.unwrap();
        assert!(lock.share(Duration::ZERO).await.is_ok());
        let release = async {
            tokio::time::sleep(Duration::from_secs(1)).await;
            drop(shared);
        };
        let (taken, ()) = tokio::join!(lock.take(Some(holder(1)), Duration::ZERO), release);
        assert!(taken.is_ok());
    }
}
