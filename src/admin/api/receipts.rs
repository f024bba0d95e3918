//! Idempotency keys. The reply to a write is stored in the write's own transaction, so every node has
//! both or neither. A ring of the keys bounds their number, with no clock.

use prost::Message;
use sha2::{Digest, Sha256};
use xxhash_rust::xxh3::Xxh3;

use super::call::Call;
use super::problem::{Problem, Result};
use crate::engine::store::{self, Read, Table, reading_briefly};
use crate::engine::txn::Draft;
use crate::proto::internal::{HttpReply, Receipt};

const KEPT: u64 = if cfg!(test) { 3 } else { 1_000_000 };
pub(super) const KEY_BYTES_MAX: usize = 255;
const HEADER: &str = "Idempotency-Key";

/// A call's right to one receipt.
#[derive(Clone)]
pub(super) struct Claim {
    row: Vec<u8>,
    fingerprint: Xxh3,
}

impl Claim {
    /// `None` if it has no key. Each caller's keys are its own.
    pub fn of(call: &Call) -> Result<Option<Self>> {
        let head = &call.head;
        let Some(key) = &head.idempotency_key else { return Ok(None) };
        if !(1..=KEY_BYTES_MAX).contains(&key.len())
            || !key.bytes().all(|it| (b' '..=b'~').contains(&it))
        {
            let why = format!("an {HEADER} is 1 to {KEY_BYTES_MAX} printable ASCII characters");
            return Err(Problem::new(400, why).in_field(HEADER));
        }
        let name = Sha256::digest(format!("{}\n{key}", call.caller.origin.user));
        let mut claim = Self { row: Table::RECEIPTS.key(&name[..16]), fingerprint: Xxh3::new() };
        let guards =
            [&head.if_match, &head.if_none_match].map(|it| it.as_deref().unwrap_or_default());
        claim.cover([&*head.method, &head.path, guards[0], guards[1], ""].join("\n").as_bytes());
        claim.cover(&call.body);
        Ok(Some(claim))
    }

    /// A repeat must have these bytes too.
    pub fn cover(&mut self, bytes: &[u8]) {
        self.fingerprint.update(bytes);
    }

    pub fn earlier(&self, tables: &dyn Read) -> Result<Option<Receipt>> {
        let stored = tables.get(&self.row)?.map(Receipt::decode).transpose();
        match stored.map_err(store::Error::from)? {
            Some(receipt) if receipt.fingerprint != self.fingerprint.digest() => {
                let why = format!("this {HEADER} has been used for another request");
                Err(Problem::new(422, why).in_field(HEADER))
            }
            receipt => Ok(receipt),
        }
    }

    pub fn is_repeat(&self, tables: &dyn Read) -> Result<bool> {
        Ok(self.earlier(tables)?.is_some())
    }

    /// For one that has yet to cover its file.
    pub fn may_be_repeat(&self, tables: &dyn Read) -> Result<bool> {
        Ok(tables.get(&self.row)?.is_some())
    }

    /// For a call that the cluster has not taken. A repeat must not be refused as undone.
    pub async fn unless_done(
        self,
        is_repeat: fn(&Self, &dyn Read) -> Result<bool>,
        call: &Call,
        problem: Problem,
    ) -> Problem {
        if problem.is_of_standby() || ![409, 503].contains(&problem.0.status) {
            return problem;
        }
        let view = call.admin.engine.committed();
        match reading_briefly(move || is_repeat(&self, &view)).await {
            Ok(false) => problem,
            Ok(true) => {
                Problem::new(504, format!("an earlier call has done it, but {}", problem.0.detail))
            }
            Err(other) => other,
        }
    }

    /// The oldest receipt makes room for it.
    pub fn keep(&self, draft: &mut Draft, reply: Option<HttpReply>, job: u64) -> store::Result<()> {
        let counter = Table::RECEIPT_RING.key(&[]);
        let count = draft.get(&counter)?.map(u64::decode).transpose()?.unwrap_or(0);
        let place = Table::RECEIPT_RING.key(&(count % KEPT).to_be_bytes());
        if count >= KEPT
            && let Some(oldest) = draft.get(&place)?
        {
            draft.set(oldest.into(), None)?;
        }
        let receipt = Receipt { fingerprint: self.fingerprint.digest(), reply, job };
        draft.set(self.row.clone(), Some(receipt.encode_to_vec()))?;
        draft.set(place, Some(self.row.clone()))?;
        draft.set(counter, Some((count + 1).encode_to_vec()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::store::{Store, Tallies};
    use crate::engine::txn::Changes;

    #[test]
    fn only_the_latest_receipts_are_kept() {
        let folder = tempfile::tempdir().unwrap();
        let view = Store::open(folder.path()).unwrap().view();
        let claims = Vec::from_iter(
            (0..8).map(|it| Claim { row: Table::RECEIPTS.key(&[it]), fingerprint: Xxh3::new() }),
        );
        let jobs = Draft::attempt(&view, &Tallies::default(), &mut Changes::default(), |draft| {
            (0..).zip(&claims).try_for_each(|(job, claim)| claim.keep(draft, None, job))?;
            assert_eq!(
                (draft.rows(Table::RECEIPTS), draft.rows(Table::RECEIPT_RING)),
                (KEPT, KEPT + 1)
            );
            store::Result::Ok(Vec::from_iter(
                claims.iter().filter_map(|it| Some(it.earlier(draft).unwrap()?.job)),
            ))
        });
        assert_eq!(jobs.unwrap(), [5, 6, 7]);
    }
}
