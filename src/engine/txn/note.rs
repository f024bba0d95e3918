//! What the command log says of a transaction. It is built as an encoded `Note`, field by field.

use bytes::Bytes;
use prost::Message;
use prost::encoding::{self, WireType};

use crate::process::clock;
use crate::proto::internal as pb;
use crate::proto::v1::Actor;

/// A longer command is cut, so that a transaction of the most commands still fits a log entry.
pub(crate) const COMMAND_BYTES_MAX: usize = 1024;
const AT_MS_FIELD: u32 = 2;
const COMMANDS_FIELD: u32 = 3;

/// An [`Actor`], encoded once for all its transactions.
#[derive(Clone)]
pub(crate) struct Author(Bytes);

impl From<Actor> for Author {
    fn from(actor: Actor) -> Self {
        Self(pb::Note { actor: Some(actor), ..Default::default() }.encode_to_vec().into())
    }
}

#[derive(Clone, Default)]
pub(crate) struct Note(pub Vec<u8>);

impl Note {
    pub fn new(actor: Actor, command: &str) -> Self {
        let mut note = Self::default();
        note.add(&actor.into(), command);
        note
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn add(&mut self, author: &Author, command: &str) {
        let command = &command[..command.floor_char_boundary(COMMAND_BYTES_MAX)];
        if self.is_empty() {
            // With room for the time.
            self.0.reserve(author.0.len() + command.len() + 16);
            self.0.extend_from_slice(&author.0);
        }
        encoding::encode_key(COMMANDS_FIELD, WireType::LengthDelimited, &mut self.0);
        encoding::encode_varint(command.len() as u64, &mut self.0);
        self.0.extend_from_slice(command.as_bytes());
    }

    pub fn stamped(mut self) -> Bytes {
        if !self.is_empty() {
            encoding::uint64::encode(AT_MS_FIELD, &clock::now_ms(), &mut self.0);
        }
        self.0.into()
    }
}
