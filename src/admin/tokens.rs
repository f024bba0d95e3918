//! The HTTP API's tokens. They are replicated rows, keyed by a hash of their secret.

use bytes::Bytes;
use prost::Message;
use sha2::{Digest, Sha256};
use tonic::Status;

use crate::engine::store::{self, Read, Table};
use crate::engine::txn::{Demand, Draft, Engine};
use crate::net;
use crate::process::clock;
use crate::proto::v1::Token;
use crate::values::{Keyword, keywords};

const TOKENS_MAX: u64 = 1000;

keywords! {
    /// Each may do all that those before it may.
    Role { Read = "read", Write = "write", Admin = "admin" }
}

/// A secret has 256 random bits, so a fast hash keeps it as safe as a slow one would.
pub(super) fn hash(secret: &str) -> Bytes {
    Bytes::copy_from_slice(&Sha256::digest(secret))
}

/// One that is in force now, or else why not.
pub(super) fn find(tables: &dyn Read, hash: &[u8]) -> store::Result<Result<Token, &'static str>> {
    Ok(match tables.get(&Table::TOKENS.key(hash))?.map(Token::decode).transpose()? {
        None => Err("the token is not known"),
        Some(token) if (1..=clock::now_ms()).contains(&token.expires_ms) => {
            Err("the token has expired")
        }
        Some(token) => Ok(token),
    })
}

fn rows(tables: &dyn Read) -> store::Result<Vec<(Bytes, Token)>> {
    let rows = tables.scan(&Table::TOKENS.start(), &Table::TOKENS.end());
    rows.map(|row| row.and_then(|(key, value)| Ok((key, Token::decode(value)?)))).collect()
}

pub(super) fn all(tables: &dyn Read) -> store::Result<Vec<Token>> {
    let mut tokens = Vec::from_iter(rows(tables)?.into_iter().map(|(_, token)| token));
    tokens.sort_by(|a, b| a.name.cmp(&b.name));
    Ok(tokens)
}

pub(super) async fn add(engine: Engine, demand: Demand, asked: Token) -> Result<Token, Status> {
    let name = net::check_name(&asked.name).map_err(Status::invalid_argument)?.to_ascii_lowercase();
    let role =
        Role::from_option("role", &asked.role).map_err(Status::invalid_argument)?.to_string();
    let secret = format!("pdba_{:032x}{:032x}", rand::random::<u128>(), rand::random::<u128>());
    let token = Token { name, role, expires_ms: asked.expires_ms, secret: String::new() };
    let write = move |draft: &mut Draft| {
        if all(draft)?.iter().any(|other| other.name == token.name) {
            let why = format!("there is a token {:?} already; remove it first", token.name);
            return Err(Status::already_exists(why));
        }
        if draft.rows(Table::TOKENS) >= TOKENS_MAX {
            let why = format!("there can be at most {TOKENS_MAX} tokens");
            return Err(Status::resource_exhausted(why));
        }
        draft.set(Table::TOKENS.key(&hash(&secret)), Some(token.encode_to_vec()))?;
        Ok(Token { secret, ..token })
    };
    engine.write_system(demand, write).await
}

pub(super) async fn remove(engine: Engine, demand: Demand, name: String) -> Result<(), Status> {
    let write = move |draft: &mut Draft| {
        let found = rows(draft)?.into_iter().find(|(_, it)| it.name.eq_ignore_ascii_case(&name));
        let (key, _) =
            found.ok_or_else(|| Status::not_found(format!("there is no token {name:?}")))?;
        Ok(draft.set(key.into(), None)?)
    };
    engine.write_system(demand, write).await
}
