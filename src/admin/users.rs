//! The console's users. They are replicated rows, and hold only a hash of their password.

use std::ops::RangeInclusive;

use argon2::Argon2;
use argon2::password_hash::phc::PasswordHash;
use argon2::password_hash::{PasswordHasher, PasswordVerifier};
use prost::Message;
use tonic::Status;

use crate::engine::store::{self, Read, Table, blocking};
use crate::engine::txn::{Demand, Draft, Engine};
use crate::net;
use crate::proto::internal::StoredUser;
use crate::proto::v1::{SetUserRequest, User};
use crate::values::{Keyword, keywords};

const PASSWORD_CHARS: RangeInclusive<usize> = 10..=256;
const USERS_MAX: u64 = 1000;

keywords! { Role { Viewer = "viewer", Admin = "admin" } }

fn key(name: &str) -> Vec<u8> {
    Table::USERS.key(name.to_ascii_lowercase().as_bytes())
}

pub(super) fn find(tables: &dyn Read, name: &str) -> store::Result<Option<StoredUser>> {
    Ok(tables.get(&key(name))?.map(StoredUser::decode).transpose()?)
}

pub(super) fn all(tables: &dyn Read) -> store::Result<Vec<User>> {
    let user = |row: store::Result<_>| {
        let (key, value): (bytes::Bytes, bytes::Bytes) = row?;
        Ok(User {
            name: String::from_utf8_lossy(&key[1..]).into(),
            role: StoredUser::decode(value)?.role,
        })
    };
    tables.scan(&Table::USERS.start(), &Table::USERS.end()).map(user).collect()
}

fn hash(password: &str) -> Result<String, Status> {
    let hash = Argon2::default().hash_password(password.as_bytes());
    Ok(hash.map_err(|error| Status::internal(error.to_string()))?.to_string())
}

/// It is slow on purpose, and no faster if there is no such user.
pub(super) fn has_password(user: Option<&StoredUser>, password: &str) -> bool {
    match user.and_then(|user| PasswordHash::new(&user.password_hash).ok()) {
        Some(hash) => Argon2::default().verify_password(password.as_bytes(), &hash).is_ok(),
        None => {
            _ = std::hint::black_box(hash(password));
            false
        }
    }
}

pub(super) async fn set(
    engine: Engine,
    demand: Demand,
    request: SetUserRequest,
) -> Result<User, Status> {
    let name =
        net::check_name(&request.name).map_err(Status::invalid_argument)?.to_ascii_lowercase();
    let role =
        Role::from_option("role", &request.role).map_err(Status::invalid_argument)?.to_string();
    if !PASSWORD_CHARS.contains(&request.password.chars().count()) {
        let (least, most) = PASSWORD_CHARS.into_inner();
        return Err(Status::invalid_argument(format!(
            "a password has {least} to {most} characters"
        )));
    }
    let password_hash = blocking(move || hash(&request.password)).await?;
    let write = move |draft: &mut Draft| {
        draft.set(
            key(&name),
            Some(StoredUser { role: role.clone(), password_hash }.encode_to_vec()),
        )?;
        let too_many =
            || Status::resource_exhausted(format!("there can be at most {USERS_MAX} users"));
        (draft.rows(Table::USERS) <= USERS_MAX).then_some(User { name, role }).ok_or_else(too_many)
    };
    engine.write_system(demand, write).await
}

pub(super) async fn remove(engine: Engine, demand: Demand, name: String) -> Result<(), Status> {
    let write = move |draft: &mut Draft| {
        find(draft, &name)?
            .ok_or_else(|| Status::not_found(format!("there is no user {name:?}")))?;
        Ok(draft.set(key(&name), None)?)
    };
    engine.write_system(demand, write).await
}
