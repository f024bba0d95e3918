//! Going through the database in the order in which an import can make it again.

use bytes::Bytes;

use super::sheet::{Layout, Sheet};
use super::{DIRECTIVE, END_MARK};
use crate::bulk::marks::START_MARK;
use crate::bulk::{Exporter, Mode};
use crate::engine::store::{Read, Result, Table, View};
use crate::models::epap::records::{
    Dn, DnBlock, Entity, Handset, ImeiBlock, ImsiRange, Nested, Record, Routing, SEAMS,
    SUBSTITUTES, SingleDn, Subscriber, damaged,
};

const STEP_ROWS: usize = 512;

struct Section {
    title: &'static str,
    table: Table,
    /// The section is left out if this table is empty.
    only_with: Option<Table>,
    write: fn(&mut Sheet, &View, &[u8], Bytes) -> Result<()>,
}

macro_rules! section {
    ($title:literal, $record:ty, $only_with:expr, |$sheet:ident, $view:pat_param, $it:ident| $write:expr) => {
        Section {
            title: $title,
            table: <$record>::TABLE,
            only_with: $only_with,
            write: |$sheet, $view, key, value| {
                let $it = <$record>::decode(key, value)?;
                $write;
                Ok(())
            },
        }
    };
}

const ENTITIES: Section =
    section!("Network entities", Entity, None, |sheet, _, it| sheet.entity(&it));
const IMSIS: Section =
    section!("IMSIs", Subscriber, None, |sheet, view, it| subscriber(sheet, view, &it)?);
const IMSI_RANGES: Section =
    section!("IMSI ranges", ImsiRange, Some(ImsiRange::TABLE), |sheet, _, it| sheet
        .imsi_range(&it));
const DNS: Section = section!("Single DNs", SingleDn, None, |sheet, _, it| dn(sheet, it));
const LINKS: Section =
    section!("Number substitutions", SingleDn, Some(SUBSTITUTES), |sheet, _, it| {
        sheet.update_dn(it.dn, unlinked(it.routing), it.routing)
    });
const BLOCKS: Section = section!("DN blocks", DnBlock, None, |sheet, _, it| sheet.dn_block(&it));
const NESTED: Section =
    section!("Nested DN blocks", Nested, Some(Nested::TABLE), |sheet, _, it| {
        sheet.entered_block(&it.0)
    });
const SEAMS_OF_BLOCKS: Section = Section {
    title: "Seams",
    table: SEAMS,
    only_with: Some(SEAMS),
    write: |sheet, _, key, _| Dn::from_key(key).map(|dn| sheet.seam(dn)),
};
const IMEIS: Section = section!("IMEIs", Handset, None, |sheet, _, it| sheet.handset(&it));
const IMEI_BLOCKS: Section =
    section!("IMEI blocks", ImeiBlock, None, |sheet, _, it| sheet.imei_block(&it));

/// Each names only what those before it have made, but for an `nsdn` in a row.
fn sections(sheet: &Sheet) -> [Section; 10] {
    // Rows show the fragments, which the commands for nested blocks must have made by then.
    let [first, second] = if sheet.has_rows() { [NESTED, BLOCKS] } else { [BLOCKS, NESTED] };
    [ENTITIES, IMSIS, IMSI_RANGES, DNS, LINKS, first, second, SEAMS_OF_BLOCKS, IMEIS, IMEI_BLOCKS]
}

fn unlinked(routing: Routing) -> Routing {
    Routing { nsdn: None, ..routing }
}

fn subscriber(sheet: &mut Sheet, view: &View, subscriber: &Subscriber) -> Result<()> {
    sheet.subscriber(subscriber);
    if !sheet.has_rows() {
        for &dn in &subscriber.dns {
            let record = SingleDn::find(view, dn)?.ok_or_else(|| damaged("link to a DN"))?;
            sheet.update_dn(dn, subscriber.routing, unlinked(record.routing));
        }
    }
    Ok(())
}

fn dn(sheet: &mut Sheet, record: SingleDn) {
    if sheet.has_nsdn_column() {
        sheet.dn(record);
    } else if sheet.has_rows() || record.imsi.is_none() {
        sheet.dn(SingleDn { routing: unlinked(record.routing), ..record });
    }
}

pub(super) struct Export {
    sheet: Sheet,
    mode: Mode,
    section: usize,
    /// `None` at the start of a section.
    from: Option<Bytes>,
}

impl Export {
    pub fn new(sheet: Sheet, mode: Mode) -> Self {
        Self { sheet, mode, section: 0, from: None }
    }

    fn step(&mut self, view: &View, section: &Section) -> Result<()> {
        let sheet = &mut self.sheet;
        if self.from.is_none() {
            let head = view.head();
            if section.only_with.is_some_and(|table| {
                head.tallies.rows(table) == 0 || (table == SUBSTITUTES && sheet.has_nsdn_column())
            }) {
                return Ok(());
            }
            if self.section == 0 {
                sheet.text += &format!(
                    "{START_MARK}{}; mode {}; dblevel {}\n",
                    sheet.layout, self.mode, head.level
                );
            }
            // Delimited text has six sections. The others are only lines that start with `#pdba`.
            if !sheet.has_rows() || section.only_with.is_none() {
                sheet.text += &format!("# {}\n", section.title);
            }
            if section.table == Nested::TABLE {
                sheet.text += &format!("{DIRECTIVE}nesting yes\n");
            }
        }
        let from = self.from.take().unwrap_or_else(|| section.table.start().to_vec().into());
        let mut rows = view.scan(&from, &section.table.end());
        for row in rows.by_ref().take(STEP_ROWS) {
            let (key, value) = row?;
            (section.write)(sheet, view, &key, value)?;
        }
        self.from = rows.next().transpose()?.map(|(key, _)| key);
        if section.table == Nested::TABLE && self.from.is_none() {
            sheet.text += &format!("{DIRECTIVE}nesting no\n");
        }
        Ok(())
    }
}

impl Exporter for Export {
    fn write(&mut self, tables: &View, text: &mut String) -> Result<bool> {
        let Some(section) = sections(&self.sheet).into_iter().nth(self.section) else {
            *text += &format!("{END_MARK}: dblevel {}\n", tables.head().level);
            return Ok(false);
        };
        self.step(tables, &section)?;
        self.section += usize::from(self.from.is_none());
        text.push_str(&self.sheet.text);
        self.sheet.text.clear();
        Ok(true)
    }

    fn extension(&self) -> &'static str {
        match self.sheet.layout {
            Layout::Pdbi => "pdbi",
            Layout::Comma => "csv",
            Layout::Pipe | Layout::Space => "txt",
        }
    }
}
