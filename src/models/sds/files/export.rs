//! Going through SDS's records in the order in which an import can make them again.

use std::fmt::Write;

use bytes::Bytes;

use super::{FORMAT_START, Format, XML_DIRECTIVE, csv};
use crate::bulk::marks::{DIRECTIVE, END_MARK, START_MARK, XML_END_MARK, XML_START_MARK};
use crate::bulk::{Exporter, Mode};
use crate::engine::store::{Read, Result, View};
use crate::models::sds::records::key::{Key, Kind, NONE};
use crate::models::sds::records::{self, Destinations, Type, Value, split};
use crate::models::sds::relay::{self, Map};
use crate::process::clock;
use crate::text::xml;
use crate::values::Keyword;

const STEP_ROWS: usize = 512;

pub(super) struct Export {
    format: Format,
    mode: Mode,
    /// Those that are still to do, the next last.
    kinds: Vec<Kind>,
    has_begun: bool,
    /// `None` at the start of a kind.
    from: Option<Bytes>,
}

impl Export {
    pub fn new(format: Format, mode: Mode) -> Self {
        let mut kinds = match format {
            Format::Hlrr => relay::KINDS.into(),
            Format::Csv(Some(kind)) => vec![kind],
            Format::Csv(None) | Format::Xml => Kind::ALL.into(),
        };
        kinds.reverse();
        Self { format, mode, kinds, has_begun: false, from: None }
    }

    fn start(&self, level: u64, time: &str) -> String {
        let mode = if self.mode == Mode::Blocking { "blocking" } else { "realtime" };
        let heading = format!("# {mode}, db level={level}, start time={time}\n");
        match self.format {
            Format::Xml => {
                format!("<!-- {mode}, {level}, {time} -->\n{XML_START_MARK}{FORMAT_START}xml -->\n")
            }
            Format::Csv(kind) => {
                format!("{heading}{START_MARK}{FORMAT_START}{}\n", kind.map_or("csv", Kind::word))
            }
            Format::Hlrr => heading,
        }
    }

    fn end(&self, level: u64, time: &str) -> String {
        let level = |label| {
            if self.mode == Mode::Blocking { String::new() } else { format!("{label}{level}, ") }
        };
        let last = format!("# {}finish time={time}\n", level("db level="));
        match self.format {
            Format::Xml => format!("{XML_END_MARK} -->\n<!-- {}{time} -->\n", level("")),
            Format::Csv(_) => format!("{END_MARK}\n{last}"),
            Format::Hlrr => last,
        }
    }

    fn line(&self, tables: &View, map: &Map, key: &Key, value: &Value) -> Result<Option<String>> {
        let destinations = match value {
            Value::Route(route) if self.format == Format::Hlrr => {
                return Ok(map.e164(&route.destinations).map(|sp| relay::enter(key, sp)));
            }
            // Its subscriber's line has it.
            Value::Route(route)
                if route.subscriber.is_some() && !matches!(self.format, Format::Csv(Some(_))) =>
            {
                return Ok(None);
            }
            Value::Route(route) => Some(route.destinations.clone()),
            Value::Subscriber(subscriber) => Some(records::destinations_of(tables, subscriber)?),
            _ => None,
        };
        let (kind, row) = (key.kind(), || csv::row_of(key, value, destinations.as_ref()));
        Ok(Some(match self.format {
            Format::Xml => {
                destinations.as_ref().and_then(|it| request(key, value, it)).unwrap_or_else(|| {
                    format!(
                        "{XML_DIRECTIVE}{kind} {} -->",
                        xml::escape(&row()).replace('-', "&#45;")
                    )
                })
            }
            _ if matches!(kind, Kind::Map | Kind::Split) => format!("{DIRECTIVE}{kind} {}", row()),
            _ => row(),
        }))
    }
}

/// `None` if XML has no request that makes such a record.
fn request(key: &Key, value: &Value, destinations: &Destinations) -> Option<String> {
    let (name, group) = match key.kind() {
        Kind::Imsi | Kind::Msisdn | Kind::ExternalId => ("updateSubscriber", ""),
        Kind::Subscriber => ("updateSubscriber", " group=\"y\""),
        Kind::NaiUser => ("updateSubscriberNai", ""),
        Kind::Domain => ("updateDomain", ""),
        _ => return None,
    };
    let mut text = format!("<{name} ent=\"subscriberRouting\" ns=\"dsr\"{group}>");
    match value {
        Value::Subscriber(subscriber) => text += &subscriber.to_xml(),
        _ => key.fields().iter().rev().for_each(|(label, value)| xml::put(&mut text, label, value)),
    }
    if destinations.is_empty() {
        Type::WORDS.iter().for_each(|of_type| xml::put(&mut text, of_type, NONE));
    }
    Some(format!("{text}{}</{name}>", destinations.to_xml()))
}

impl Exporter for Export {
    fn write(&mut self, tables: &View, text: &mut String) -> Result<bool> {
        let (level, time) =
            (tables.head().level, clock::utc(clock::now_s()).strftime("%Y%m%d%H%M%S").to_string());
        if !std::mem::replace(&mut self.has_begun, true) {
            *text += &self.start(level, &time);
        }
        let Some(&kind) = self.kinds.last() else {
            *text += &self.end(level, &time);
            return Ok(false);
        };
        match (&self.from, self.format) {
            // The original has no such heading, and a directive needs none.
            _ if kind == Kind::Split => {}
            (None, Format::Xml) => _ = writeln!(text, "<!-- {kind} -->"),
            (None, Format::Csv(_)) => _ = writeln!(text, "# {kind}"),
            _ => {}
        }
        let map = if self.format == Format::Hlrr { Map::of(tables)? } else { Map::default() };
        let from = self.from.take().unwrap_or_else(|| kind.table().start().to_vec().into());
        let mut rows = tables.scan(&from, &kind.table().end());
        for row in rows.by_ref().take(STEP_ROWS) {
            let (key, mut value) = row.and_then(|(key, value)| Value::of_row(&key, value))?;
            if let Value::Subscriber(subscriber) = &mut value {
                // The line of their split, which comes later, makes again the twins that have no room.
                *subscriber = split::within_limits(tables, subscriber)?;
            }
            text.extend(self.line(tables, &map, &key, &value)?.map(|line| line + "\n"));
        }
        self.from = rows.next().transpose()?.map(|(key, _)| key);
        self.kinds.pop_if(|_| self.from.is_none());
        Ok(true)
    }

    fn extension(&self) -> &'static str {
        match self.format {
            Format::Xml => "xml",
            Format::Csv(_) => "csv",
            Format::Hlrr => "hlrr",
        }
    }
}
