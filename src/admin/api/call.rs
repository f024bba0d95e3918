//! One call: who makes it, what it says, and what it gets.

use std::sync::Arc;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use futures::StreamExt;
use futures::stream::BoxStream;
use parking_lot::Mutex;
use tokio::time::timeout;

use super::problem::{Problem, Result};
use super::values::Level;
use crate::admin::Admin;
use crate::admin::tokens::{self, Role};
use crate::engine::store::View;
use crate::front::Origin;
use crate::process::memory;
use crate::proto::internal::{HttpCall, HttpReply};
use crate::values::Keyword;

const BODY_BYTES_MAX: usize = 1 << 20;
const LARGE_BYTES: usize = 16 << 10;
/// How long a standby waits for the level that a read asks for.
const LEVEL_WAIT: Duration = Duration::from_secs(5);

/// A body as it arrives. It ends with an error unless it is whole.
pub(crate) type Pieces = BoxStream<'static, Result<Bytes>>;

pub(crate) enum Answer {
    Reply(HttpReply),
    /// Server-sent events.
    Events(BoxStream<'static, Bytes>),
}

pub(crate) struct Caller {
    pub origin: Origin,
    pub role: Role,
    /// Empty unless it has shown a token.
    pub token_hash: Bytes,
}

impl Caller {
    pub fn of_token(admin: &Admin, mut origin: Origin, token_hash: Bytes) -> Result<Self> {
        let token = tokens::find(&admin.engine.committed().on_runtime(), &token_hash)?;
        // A node that is behind may lack it.
        let token = token.map_err(|why| match admin.cluster.problem() {
            Some(problem) => Problem::new(503, problem),
            None => Problem::new(401, why),
        })?;
        origin.user = format!("token:{}", token.name);
        Ok(Self { origin, role: Role::from_word(&token.role).unwrap_or_default(), token_hash })
    }
}

pub(crate) struct Call {
    pub admin: Arc<Admin>,
    pub caller: Caller,
    pub head: HttpCall,
    /// What stands in the path for each of its route's `{…}`.
    pub names: Vec<String>,
    pub body: Bytes,
    /// The body instead, if it is a file.
    pub file: Mutex<Option<Pieces>>,
}

impl Call {
    /// Reads a body that is not a file. `length` is what the client has announced.
    pub async fn gather(admin: &Admin, length: u64, pieces: &mut Pieces) -> Result<Bytes> {
        let too_long = || Problem::new(413, format!("a body is at most {BODY_BYTES_MAX} bytes"));
        if length > BODY_BYTES_MAX as u64 {
            return Err(too_long());
        }
        let mut body = BytesMut::new();
        let all = async {
            while let Some(piece) = pieces.next().await.transpose()? {
                if body.len() + piece.len() > BODY_BYTES_MAX {
                    return Err(too_long());
                }
                body.extend_from_slice(&piece);
                if body.len() > LARGE_BYTES {
                    memory::wait_for_room().await;
                }
            }
            Ok(())
        };
        let patience = admin.settings.get().stall_timeout_s.duration();
        timeout(patience, all).await.map_err(|_| Self::stalled())??;
        Ok(body.freeze())
    }

    pub(super) fn stalled() -> Problem {
        Problem::new(408, "the body has not come within stall_timeout_s")
    }

    /// For a method of the admin API, which logs who has called.
    pub(super) fn request<T>(&self, message: T) -> tonic::Request<T> {
        let mut request = tonic::Request::new(message);
        request.extensions_mut().insert(self.caller.origin.clone());
        request
    }

    /// The committed tables, at that level or a later one.
    pub(super) async fn view(&self, least: Option<Level>) -> Result<View> {
        let (admin, least) = (&self.admin, least.map_or(0, |level| level.0));
        if !admin.cluster.is_active() {
            _ = timeout(LEVEL_WAIT, admin.reach(least)).await;
        }
        let view = admin.engine.view(admin.settings.get().demand()).await?;
        match (view.head().level, admin.cluster.is_active()) {
            (level, _) if level >= least => Ok(view),
            (level, true) => {
                Err(Problem::new(409, format!("the database is only at level {level}")))
            }
            (level, false) => {
                Err(Problem::new(503, format!("this standby is still at level {level}")))
            }
        }
    }
}
