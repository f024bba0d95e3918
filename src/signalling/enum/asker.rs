//! The other end, for `pdba lookup`.

use anyhow::ensure;
use hickory_proto::op::{Message, Query, ResponseCode};
use hickory_proto::rr::{Name, RData, RecordType};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::net::Address;
use crate::signalling::Facts;
use crate::text::printable;

/// Over TCP. `suffix` is the zone without any digits that it starts with.
pub(crate) async fn ask(address: &Address, digits: &str, suffix: &str) -> anyhow::Result<Facts> {
    let labels = String::from_iter(digits.chars().rev().flat_map(|digit| [digit, '.']));
    let mut query = Message::query();
    query.add_query(Query::query(
        Name::from_ascii(format!("{labels}{suffix}."))?,
        RecordType::NAPTR,
    ));
    let (query, mut socket) =
        (query.to_vec()?, TcpStream::connect((&*address.host, address.port)).await?);
    socket.write_all(&[&(query.len() as u16).to_be_bytes()[..], &query].concat()).await?;
    let mut reply = vec![0; socket.read_u16().await?.into()];
    socket.read_exact(&mut reply).await?;
    let reply = Message::from_vec(&reply)?;
    let code = reply.metadata.response_code;
    ensure!(code == ResponseCode::NoError, "it answers {code}");
    let uris = reply.answers.iter().filter_map(|record| match &record.data {
        RData::NAPTR(it) => String::from_utf8_lossy(&it.regexp).split('!').nth(2).map(printable),
        _ => None,
    });
    Ok(vec![("uri", Vec::from_iter(uris).join(" "))])
}
