//! Writing a changed subscriber, pool or ported number, with its keys and its limits.

use prost::Message;

use crate::engine::store::Read;
use crate::engine::txn::Draft;
use crate::front::settings::Settings;
use crate::models::udr::code::{Code, Result};
use crate::models::udr::portability;
use crate::models::udr::records::holder::{
    Holder, INDEX, MEMBERS, POOLS, SUBSCRIBERS, Sort, members, owner,
};
use crate::models::udr::records::key::{Key, Type};
use crate::models::udr::records::sequences;
use crate::proto::v1::Profile;

const KEYS_OF_A_TYPE_MAX: usize = 3;
pub(super) const BASIC_POOL_MAX: usize = 25;
/// As XML. It leaves room in a line for the requests that `pdba convert` puts around it.
const RECORD_BYTES_MAX: usize = 128 << 10;

/// Takes a holder from `old` to `new`, whose profile must be complete. Both are of one sort.
pub(super) fn store(
    draft: &mut Draft,
    settings: &Settings,
    old: Option<&Holder>,
    new: Option<&Holder>,
) -> Result<()> {
    // XML is never this many times as long.
    if let Some(new) = new.filter(|new| new.profile.encoded_len() > RECORD_BYTES_MAX / 64) {
        let fits = new.to_xml(settings).len() <= RECORD_BYTES_MAX;
        Code::TooBig
            .unless(fits, format_args!("a record is at most {RECORD_BYTES_MAX} bytes of XML"))?;
    }
    let [old_profile, new_profile] = [old, new].map(|holder| holder.map(|it| &it.profile));
    match new.or(old) {
        _ if old == new => return Ok(()),
        Some(Holder { sort: Sort::Epap(shape), .. }) => {
            return portability::store(draft, settings, *shape, old_profile, new_profile);
        }
        Some(pool @ Holder { sort: Sort::Pool, .. }) => {
            store_pool(draft, settings, pool, old, new)?
        }
        _ => store_subscriber(draft, old_profile, new_profile)?,
    }
    Ok(old.map_or(Ok(()), |old| sequences::follow(draft, old, new))?)
}

pub(super) fn delete(draft: &mut Draft, settings: &Settings, old: &Holder) -> Result<()> {
    let pool = &old.profile.pool_id;
    Code::IsPoolMember.unless(pool.is_empty(), format_args!("it is in pool {pool}"))?;
    store(draft, settings, Some(old), None)
}

fn store_pool(
    draft: &mut Draft,
    settings: &Settings,
    pool: &Holder,
    old: Option<&Holder>,
    new: Option<&Holder>,
) -> Result<()> {
    let (key, is_remote) = (Key::new(Type::Pool, pool.pool_id())?, pool.is_remote(settings));
    let has_more_than =
        |count| members(draft, &key.value).nth(count).transpose().map(|member| member.is_some());
    match (old, new) {
        (_, None) => Code::PoolNotEmpty.unless(!has_more_than(0)?, &key)?,
        (_, Some(new)) if is_remote => Code::NotAllowed
            .unless(!new.is_enterprise(), "another instance hosts this pool, and gives its Type")?,
        (Some(old), Some(new)) if old.is_enterprise() && !new.is_enterprise() => {
            Code::TooManyForBasicPool.unless(!has_more_than(BASIC_POOL_MAX)?, &key)?
        }
        _ => {}
    }
    Code::KeyExists.unless(old.is_some() || draft.get(&key.in_table(POOLS))?.is_none(), &key)?;
    let kept = |new: &Holder| match is_remote {
        true => Profile { entities: Vec::new(), ..new.profile.clone() }.encode_to_vec(),
        false => new.profile.encode_to_vec(),
    };
    Ok(draft.set(key.in_table(POOLS), new.map(kept))?)
}

fn store_subscriber(draft: &mut Draft, old: Option<&Profile>, new: Option<&Profile>) -> Result<()> {
    let [old_keys, new_keys] =
        [old, new].map(|profile| profile.map(Key::all_of).unwrap_or_default());
    Code::OneKeyRequired.unless(new.is_none() || !new_keys.is_empty(), "")?;
    for (place, key) in new_keys.iter().enumerate().filter(|(_, key)| !old_keys.contains(key)) {
        Key::new(key.of_type, &key.value)?;
        let alike = new_keys.iter().filter(|it| it.of_type == key.of_type).count();
        Code::Occurrence.unless(
            alike <= KEYS_OF_A_TYPE_MAX,
            format_args!("there is room for {KEYS_OF_A_TYPE_MAX} of {}", key.of_type),
        )?;
        Code::KeyExists
            .unless(owner(draft, key)?.is_none() && !new_keys[..place].contains(key), key)?;
    }
    for (profile, keys, is_new) in [(old, &old_keys, false), (new, &new_keys, true)] {
        let Some((profile, first)) = profile.zip(keys.first()) else { continue };
        draft.set(first.in_table(SUBSCRIBERS), is_new.then(|| profile.encode_to_vec()))?;
        for key in keys {
            draft.set(key.in_table(INDEX), is_new.then(|| first.bytes()))?;
        }
        if !profile.pool_id.is_empty() {
            draft.set(
                MEMBERS.key(&[profile.pool_id.as_bytes(), &[0], &first.bytes()].concat()),
                is_new.then(Vec::new),
            )?;
        }
    }
    Ok(())
}
