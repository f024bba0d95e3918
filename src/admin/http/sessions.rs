//! Logging in, and telling who a request is from. Sessions are this node's own, and in memory.

use std::collections::HashMap;
use std::net::IpAddr;
use std::time::Duration;

use axum::http::HeaderMap;
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::time::Instant;
use tonic::Status;

use super::{Peer, Shared, guard};
use crate::admin::users::{self, Role};
use crate::engine::store::{Table, blocking};
use crate::front::{Interface, Origin};
use crate::proto::v1::ExportRequest;
use crate::values::Keyword;

const COOKIE: &str = "pdba_session";
const SESSION_LIFE: Duration = Duration::from_secs(12 * 3600);
const TICKET_LIFE: Duration = Duration::from_secs(60);
const KEPT_MAX: usize = 4096;
/// So many wrong passwords from one address keep it out until a minute after the last.
const FAILURES_MAX: u32 = 5;
const FAILURE_LIFE: Duration = Duration::from_secs(60);

/// Values that are forgotten in time, and the oldest sooner if there are too many.
struct Expiring<K, V>(Mutex<HashMap<K, (Instant, V)>>);

impl<K, V> Default for Expiring<K, V> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<K: std::hash::Hash + Eq + Clone, V: Clone> Expiring<K, V> {
    fn put(&self, key: K, value: V, life: Duration) {
        let mut all = self.0.lock();
        let oldest = all.iter().min_by_key(|(_, (until, _))| *until).map(|(key, _)| key.clone());
        oldest.filter(|_| all.len() >= KEPT_MAX).map(|oldest| all.remove(&oldest));
        all.insert(key, (Instant::now() + life, value));
    }

    fn get(&self, key: &K) -> Option<V> {
        self.0
            .lock()
            .get(key)
            .filter(|(until, _)| *until > Instant::now())
            .map(|(_, value)| value.clone())
    }

    fn take(&self, key: &K) -> Option<V> {
        self.0
            .lock()
            .remove(key)
            .filter(|(until, _)| *until > Instant::now())
            .map(|(_, value)| value)
    }
}

pub(super) struct Sessions {
    /// The user's name, and the hash that the password was checked against.
    open: Expiring<u128, (String, String)>,
    failures: Expiring<IpAddr, u32>,
    /// A hash takes a core and 19 MiB, so only one is worked out at a time.
    hashing: Semaphore,
    downloads: Expiring<u128, (Origin, ExportRequest)>,
}

impl Default for Sessions {
    fn default() -> Self {
        let (open, failures, downloads) = Default::default();
        Self { open, failures, hashing: Semaphore::new(1), downloads }
    }
}

fn token(text: &str) -> Option<u128> {
    u128::from_str_radix(text, 16).ok()
}

fn session_token(headers: &HeaderMap) -> Option<u128> {
    let mut cookies = guard::text(headers, "cookie")?.split(';');
    cookies.find_map(|cookie| token(cookie.trim().strip_prefix(COOKIE)?.strip_prefix('=')?))
}

impl Sessions {
    /// A browser saves a file only from a plain link, which therefore holds a ticket that works once.
    pub fn ticket(&self, origin: Origin, request: ExportRequest) -> String {
        let ticket = rand::random();
        self.downloads.put(ticket, (origin, request), TICKET_LIFE);
        format!("{ticket:032x}")
    }

    pub fn redeem(&self, ticket: &str) -> Option<(Origin, ExportRequest)> {
        self.downloads.take(&token(ticket)?)
    }

    /// Gives the cookie that takes the session's place.
    pub fn log_out(&self, headers: &HeaderMap) -> String {
        session_token(headers).map(|token| self.open.take(&token));
        format!("{COOKIE}=; Path=/; Max-Age=0")
    }
}

impl Shared {
    /// Gives the session's cookie.
    pub(super) async fn log_in(
        &self,
        peer: Peer,
        name: String,
        password: String,
    ) -> Result<String, Status> {
        let (Sessions { open, failures, hashing, .. }, ip) = (&self.sessions, peer.address.ip());
        let _turn = hashing.acquire().await;
        let failed = failures.get(&ip).unwrap_or(0);
        if failed >= FAILURES_MAX {
            return Err(Status::resource_exhausted("too many logins have failed; wait a minute"));
        }
        // Counted first, or a caller who hangs up early would get to try for nothing.
        failures.put(ip, failed + 1, FAILURE_LIFE);
        let (view, name) = (self.admin.engine.committed(), name.trim().to_ascii_lowercase());
        let check = blocking(move || {
            let user = users::find(&view, &name);
            let is_right =
                users::has_password(user.as_ref().ok().and_then(Option::as_ref), &password);
            (name, user, is_right)
        });
        let (name, user, is_right) = check.await;
        let user = user?;
        // A name that is nobody's may be a password, typed in the wrong place.
        let actor =
            Origin::new(Interface::Console, peer.address, if user.is_some() { &name } else { "" })
                .actor(0);
        let Some(user) = user.filter(|_| is_right) else {
            let why = "the name or the password is wrong";
            self.admin.errors.add(actor, "log in", why);
            return Err(Status::unauthenticated(why));
        };
        failures.put(ip, failed, FAILURE_LIFE);
        tracing::info!(from = actor.address, user = name, "logged in to the console");
        let token: u128 = rand::random();
        open.put(token, (name, user.password_hash), SESSION_LIFE);
        let secure = if peer.is_encrypted { "; Secure" } else { "" };
        Ok(format!("{COOKIE}={token:032x}; Path=/; HttpOnly; SameSite=Strict{secure}"))
    }

    pub(super) async fn caller(
        &self,
        peer: Peer,
        headers: &HeaderMap,
    ) -> Result<(Origin, Role), Status> {
        let view = self.admin.engine.committed();
        if view.head().tallies.rows(Table::USERS) == 0 {
            // A proxy on this host would make anyone look local. A node that is behind may lack its users.
            let is_relayed =
                ["forwarded", "x-forwarded-for"].iter().any(|name| headers.contains_key(*name))
                    || self.admin.settings.get().proxies.holds(peer.address.ip());
            let is_local = self.access.trusts_loopback && peer.is_loopback() && !is_relayed;
            return match (is_local || self.access.insecure, self.admin.cluster.problem()) {
                (true, None) => {
                    Ok((Origin::new(Interface::Console, peer.address, ""), Role::Admin))
                }
                (true, Some(_)) => {
                    Ok((Origin::new(Interface::Console, peer.address, ""), Role::Viewer))
                }
                (false, _) => Err(Status::unauthenticated(
                    "There are no users yet. Make one with: pdba user set NAME --role admin",
                )),
            };
        }
        let session = session_token(headers).and_then(|token| self.sessions.open.get(&token));
        let (name, hash) = session.ok_or_else(|| Status::unauthenticated(""))?;
        let origin = Origin::new(Interface::Console, peer.address, &name);
        let user = blocking(move || users::find(&view, &name))
            .await?
            .filter(|user| user.password_hash == hash);
        let user =
            user.ok_or_else(|| Status::unauthenticated("Your login has been changed or removed."))?;
        Ok((origin, Role::from_word(&user.role).unwrap_or_default()))
    }
}
