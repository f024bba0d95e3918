//! Putting back what a transaction has changed, with the checks that any write of those records would meet.
//!
//! An IMSI goes back together with its DNs, DNs with those that stand in for them, and ranges with those that
//! they overlap.

use bytes::Bytes;

use super::references::{self, Referrer, require_entities};
use super::{check_blocklist, check_singles, eir, entity, imsi_range, placed, subscription};
use crate::engine::store::{self, Table};
use crate::engine::txn::Draft;
use crate::front::catalog::tied;
use crate::front::settings::Settings;
use crate::models::epap::code::{Code, Detail, Result};
use crate::models::epap::records::{
    Block, Dn, DnBlock, Entity, Handset, Imei, ImeiBlock, Imsi, ImsiRange, Key, Nested, Record,
    Routing, SingleDn, Subscriber, attached,
};
use crate::proto::internal::past::Change;
use crate::values::{Number, Span};

/// The records of one kind among some rows.
struct Sides<R> {
    now: Vec<R>,
    before: Vec<R>,
}

impl<R: Record> Sides<R> {
    fn of(rows: &[Change]) -> store::Result<Self> {
        let side = |value: fn(&Change) -> &Option<Bytes>| {
            let own = rows.iter().filter(|row| Table::of(&row.key) == R::TABLE);
            own.filter_map(|row| Some(R::decode(&row.key, value(row).clone()?)))
                .collect::<store::Result<_>>()
        };
        Ok(Self { now: side(|row| &row.value)?, before: side(|row| &row.before)? })
    }

    fn both(self) -> impl Iterator<Item = R> {
        self.now.into_iter().chain(self.before)
    }
}

/// What ties a row to others: keys, or the numbers that it covers.
type Ties = (Vec<Vec<u8>>, Option<Span<Number>>);

/// `None` if it is no row of EPAP's.
fn ties(row: &Change) -> store::Result<Option<Ties>> {
    let (alone, mut keys, mut spans) =
        (std::slice::from_ref(row), vec![row.key.to_vec()], Vec::new());
    match Table::of(&row.key) {
        SingleDn::TABLE => {
            for SingleDn { imsi, routing, .. } in Sides::of(alone)?.both() {
                keys.extend(imsi.map(|imsi| imsi.in_table(Subscriber::TABLE)));
                keys.extend(routing.nsdn.map(|dn| dn.in_table(SingleDn::TABLE)));
            }
        }
        DnBlock::TABLE => {
            spans.extend(Sides::<DnBlock>::of(alone)?.both().map(|it| it.span.map(Dn::number)))
        }
        Nested::TABLE => {
            spans.extend(Sides::<Nested>::of(alone)?.both().map(|it| it.0.span.map(Dn::number)))
        }
        ImsiRange::TABLE => {
            spans.extend(Sides::<ImsiRange>::of(alone)?.both().map(|it| it.span.map(Imsi::number)))
        }
        ImeiBlock::TABLE => {
            spans.extend(Sides::<ImeiBlock>::of(alone)?.both().map(|it| it.span.map(Imei::number)))
        }
        Subscriber::TABLE | Entity::TABLE | Handset::TABLE => {}
        _ => return Ok(None),
    }
    Ok(Some((keys, spans.into_iter().reduce(Span::joined))))
}

/// Entities that come back are first, since a record would otherwise make a bare RN.
pub(crate) fn groups_to_put_back(changes: &[Change]) -> store::Result<Vec<Vec<Change>>> {
    let (mut rows, mut ranges) = (Vec::new(), Vec::new());
    for change in changes {
        let Some((keys, span)) = ties(change)? else { continue };
        let table = Some(Table::of(&change.key))
            .filter(|it| *it != Nested::TABLE)
            .unwrap_or(DnBlock::TABLE);
        ranges.extend(span.map(|span| (table, span, rows.len())));
        rows.push((change.clone(), keys));
    }
    ranges.sort();
    let mut run: Option<(Table, Span<Number>, usize)> = None;
    for (table, span, row) in ranges {
        match &mut run {
            Some((of_run, all, first)) if *of_run == table && all.overlaps(span) => {
                *all = all.joined(span);
                let tie = rows[*first].0.key.to_vec();
                rows[row].1.push(tie);
            }
            _ => run = Some((table, span, row)),
        }
    }
    rows.sort_by_key(|(row, _)| match (Table::of(&row.key), &row.before) {
        (Entity::TABLE, Some(_)) => 0,
        (Entity::TABLE, None) => 2,
        _ => 1,
    });
    Ok(tied(rows))
}

pub(super) fn put_back(draft: &mut Draft, settings: &Settings, rows: &[Change]) -> Result<()> {
    let Sides { now, before } = Sides::<Entity>::of(rows)?;
    before.iter().try_for_each(|entity| entity.put(draft))?;
    now.iter().filter(|_| before.is_empty()).try_for_each(|it| entity::delete(draft, it.key))?;

    let Sides { now, before } = Sides::<Handset>::of(rows)?;
    before.iter().try_for_each(|handset| eir::enter(draft, handset, true))?;
    now.iter().filter(|_| before.is_empty()).try_for_each(|it| eir::delete(draft, it.imei))?;

    let Sides { now, before } = Sides::<ImeiBlock>::of(rows)?;
    let is_gone = |it: &&ImeiBlock| before.iter().all(|old| old.span != it.span);
    now.iter().filter(is_gone).try_for_each(|it| eir::delete_block(draft, it.span))?;
    before.iter().try_for_each(|block| eir::enter_block(draft, block, true))?;

    let Sides { now, before } = Sides::<ImsiRange>::of(rows)?;
    let is_among =
        |all: &[ImsiRange], range: &ImsiRange| all.iter().any(|it| it.span == range.span);
    now.iter()
        .filter(|it| !is_among(&before, it))
        .try_for_each(|it| imsi_range::delete(draft, it.span))?;
    for range in &before {
        check_blocklist(settings, range.span.map(Imsi::number))?;
        if is_among(&now, range) {
            imsi_range::update(draft, range)
        } else {
            imsi_range::enter(draft, range)
        }?;
    }
    put_back_blocks(draft, settings, Sides::of(rows)?, Sides::of(rows)?)?;
    put_back_subscriptions(draft, settings, Sides::of(rows)?, Sides::of(rows)?)
}

fn put_back_blocks(
    draft: &mut Draft,
    settings: &Settings,
    pieces: Sides<DnBlock>,
    nested: Sides<Nested>,
) -> Result<()> {
    let entered = |pieces: &[DnBlock], nested: &[Nested]| {
        let plain = pieces.iter().filter(|piece| piece.within.is_none());
        Vec::from_iter(plain.chain(nested.iter().map(|it| &it.0)).map(|it| (it.span, it.routing)))
    };
    let (now, before) =
        (entered(&pieces.now, &nested.now), entered(&pieces.before, &nested.before));
    for (span, routing) in &before {
        if now.iter().all(|(other, _)| other != span) {
            check_blocklist(settings, span.map(Dn::number))?;
        }
        require_entities(draft, *routing)?;
        references::change(draft, Referrer::Block, None, Some(*routing))?;
    }
    for (span, routing) in &now {
        references::change(draft, Referrer::Block, Some(*routing), None)?;
        if before.iter().all(|(other, _)| other != span) {
            attached::delete_of_block(draft, "MSISDN", *span)?;
        }
    }
    pieces.now.iter().try_for_each(|piece| DnBlock::delete(draft, piece.key()))?;
    nested.now.iter().try_for_each(|block| Nested::delete(draft, block.key()))?;
    for piece in &pieces.before {
        if let Some(other) = DnBlock::overlapping(draft, piece.span)? {
            return Err(Code::Conflict.with(Detail::DnBlock(other.span)));
        }
        piece.put(draft)?;
    }
    nested.before.iter().try_for_each(|block| block.put(draft))?;
    // A block that it lay in may have gone since, or one may have been entered in a block that has just gone.
    for block in pieces.before.iter().chain(nested.before.iter().map(|it| &it.0)) {
        if let Some(outer) = block.within
            && Nested::find(draft, outer)?.is_none()
        {
            return Err(Code::NotFound.with(Detail::DnBlock(outer)));
        }
    }
    for Nested(gone) in
        nested.now.iter().filter(|it| nested.before.iter().all(|old| old.key() != it.key()))
    {
        let (span, is_same) = (gone.span, |piece| piece);
        if !super::nested::belonging::<DnBlock>(draft, span, (span.first, span.last), is_same)?
            .is_empty()
            || !super::nested::children(draft, span)?.is_empty()
        {
            return Err(Code::Conflict.with(Detail::DnBlock(span)));
        }
    }
    Ok(())
}

fn put_back_subscriptions(
    draft: &mut Draft,
    settings: &Settings,
    imsis: Sides<Subscriber>,
    dns: Sides<SingleDn>,
) -> Result<()> {
    subscription::unlink(draft, &Vec::from_iter(dns.now.iter().map(|it| it.dn)))?;
    for now in &dns.now {
        match dns.before.iter().find(|it| it.dn == now.dn) {
            None => subscription::delete_dn(draft, now.dn)?,
            // It makes room for those that come back to its IMSI.
            Some(before) if before.imsi != now.imsi => {
                let routing = Routing { nsdn: None, ..now.routing };
                subscription::put_dn(draft, SingleDn { imsi: None, routing, ..*now })?;
            }
            Some(_) => {}
        }
    }
    for &Subscriber { imsi, routing, .. } in &imsis.before {
        let old = Subscriber::find(draft, imsi)?;
        if old.is_none() {
            check_singles(settings, Some(imsi), &[])?;
        }
        require_entities(draft, routing)?;
        references::change(
            draft,
            Referrer::Imsi,
            old.as_ref().map(|it| it.routing),
            Some(routing),
        )?;
        Subscriber { imsi, routing, dns: old.map(|it| it.dns).unwrap_or_default() }.put(draft)?;
    }
    for dn in &dns.before {
        placed::put(
            draft,
            settings,
            &SingleDn { routing: Routing { nsdn: None, ..dn.routing }, ..*dn },
        )?;
    }
    let mut linked = dns.before.iter().filter(|it| it.routing.nsdn.is_some());
    linked.try_for_each(|dn| placed::put(draft, settings, dn))?;
    let mut gone = imsis.now.iter().filter(|it| imsis.before.iter().all(|old| old.imsi != it.imsi));
    gone.try_for_each(|it| subscription::delete_imsi(draft, it.imsi))
}
