//! A query's answer, as segments of bounded size.

use super::Style;
use super::print::{Reply, fields};
use crate::engine::store::Read;
use crate::models::epap::code::{Code, Result};
use crate::models::epap::command::{Extent, Query};
use crate::models::epap::query::Cursor;

/// Packs a list into replies. A full one goes out only when more follows, as its code must say so.
pub(crate) struct Segments {
    reply_bytes_max: usize,
    number: u64,
    data: String,
}

impl Segments {
    fn new(reply_bytes_max: usize) -> Self {
        Self { reply_bytes_max, number: 0, data: String::new() }
    }

    /// None if there are no elements.
    pub fn of_all(
        reply_bytes_max: usize,
        opening: &str,
        elements: impl IntoIterator<Item = String>,
    ) -> Vec<Reply> {
        let mut segments = Self::new(reply_bytes_max);
        let mut replies =
            Vec::from_iter(elements.into_iter().filter_map(|it| segments.push(opening, &it)));
        replies.extend(segments.finish());
        replies
    }

    /// `opening` stands between each segment's number and its elements, as in `dns (`.
    fn push(&mut self, opening: impl std::fmt::Display, element: &str) -> Option<Reply> {
        let length = Reply::FRAME_BYTES + self.data.len() + ", ".len() + element.len() + ")".len();
        let full =
            if length > self.reply_bytes_max { self.close(Code::PartialSuccess) } else { None };
        if self.data.is_empty() {
            self.number += 1;
            self.data = format!("segment {}, {opening}", self.number);
        } else {
            self.data.push_str(", ");
        }
        self.data.push_str(element);
        full
    }

    /// The last segment, or `None` if the list is empty.
    fn finish(&mut self) -> Option<Reply> {
        self.close(Code::Success)
    }

    fn close(&mut self, code: Code) -> Option<Reply> {
        (!self.data.is_empty()).then(|| Reply { code, data: std::mem::take(&mut self.data) + ")" })
    }
}

pub(crate) struct Retrieval {
    query: Query,
    style: Style,
    cursor: Option<Cursor>,
    segments: Segments,
    count: u64,
}

impl Retrieval {
    pub fn new(query: Query, style: Style, reply_bytes_max: usize) -> Self {
        Self { query, style, cursor: None, segments: Segments::new(reply_bytes_max), count: 0 }
    }

    /// The next replies, and whether more follow. Every step must be given the same snapshot.
    pub fn step(&mut self, tables: &dyn Read) -> (Vec<Reply>, bool) {
        let mut replies = Vec::new();
        let more = self.advance(tables, &mut replies).unwrap_or_else(|refusal| {
            replies.push(self.style.refusal(&refusal));
            false
        });
        (replies, more)
    }

    /// All the replies to a query for one record. `None` if it must be tried again, since `tables`
    /// could not be read.
    pub fn at_once(&mut self, tables: &dyn Read) -> Option<Vec<Reply>> {
        let (replies, _) = self.step(tables);
        (self.cursor, self.count) = (None, 0);
        self.segments = Segments::new(self.segments.reply_bytes_max);
        replies.last().is_none_or(|it| it.code != Code::DatabaseException).then_some(replies)
    }

    fn advance(&mut self, tables: &dyn Read, replies: &mut Vec<Reply>) -> Result<bool> {
        let cursor = match &mut self.cursor {
            Some(cursor) => cursor,
            unopened => unopened.insert(Cursor::open(tables, &self.query)?),
        };
        let counting = self.query.extent == Extent::Count;
        let mut element = String::new();
        let more = cursor.step(tables, |item| {
            self.count += 1;
            if !counting {
                element.clear();
                self.style.item(&item, self.query.extent, &mut element);
                replies.extend(self.segments.push(format_args!("{}s (", item.kind()), &element));
            }
        })?;
        if !more && counting {
            let count = fields(|data| {
                _ = data.group("counts", |list| _ = list.field(cursor.kind(), self.count))
            });
            replies.push(Reply::success(count));
        } else if !more {
            replies.push(self.segments.finish().ok_or(Code::NotFound)?);
        }
        Ok(more)
    }
}
