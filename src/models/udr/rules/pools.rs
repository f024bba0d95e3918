//! Joining and leaving a pool.

use super::storing::{self, BASIC_POOL_MAX};
use crate::engine::txn::Draft;
use crate::front::settings::Settings;
use crate::models::udr::code::{Code, Result};
use crate::models::udr::records::holder::{self, Holder};
use crate::models::udr::records::key::Key;

pub(super) fn change(
    draft: &mut Draft,
    settings: &Settings,
    key: &Key,
    member: &Key,
    join: bool,
) -> Result<()> {
    let pool = holder::pool(draft, key)?.ok_or_else(|| Code::PoolNotFound.because(key))?;
    let old = holder::find(draft, std::slice::from_ref(member))?;
    let mut new = old.clone();
    if join {
        Code::MemberExists.unless(old.profile.pool_id.is_empty(), member)?;
        check_room(draft, settings, &pool, key)?;
        new.profile.pool_id.clone_from(&key.value);
    } else {
        Code::NotAPoolMember.unless(old.profile.pool_id == key.value, member)?;
        new.profile.pool_id.clear();
    }
    storing::store(draft, settings, Some(&old), Some(&new))
}

pub(super) fn check_room(
    draft: &Draft,
    settings: &Settings,
    pool: &Holder,
    key: &Key,
) -> Result<()> {
    // Only its host knows whether a remote pool is a basic one.
    let has_room = pool.is_enterprise()
        || pool.is_remote(settings)
        || holder::members(draft, &key.value).nth(BASIC_POOL_MAX - 1).transpose()?.is_none();
    Code::BasicPoolFull.unless(has_room, key)
}
