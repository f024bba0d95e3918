//! What each write does to the data.
//!
//! A rule checks in the order that clients rely on: whether its own record exists, then the limits
//! of eight, then the entities that it names. It may fail at any point, as the draft undoes it.

mod blocks;
mod eir;
mod entity;
mod imsi_range;
mod migrated;
mod nested;
mod placed;
mod profile;
mod references;
mod reversal;
mod subscription;

use super::code::{Code, Detail, Result};
use super::command::Write;
use super::records::{Dn, Imsi, Kind, Routing, RoutingFields};
use crate::engine::store::Tallies;
use crate::engine::txn::Draft;
use crate::front::settings::{Capacity, Count, Settings};
use crate::values::{Keyword, Span};

pub(crate) use entity::translate;
pub(crate) use nested::flatten;
pub(crate) use reversal::groups_to_put_back;

type Limit = fn(&Settings) -> Option<Count>;

/// In the order of [`Kind`], each with the name of its setting.
const LIMITS: [(&str, Limit, Code); 6] = [
    ("imsi_max", |settings| settings.imsi_max, Code::MaxImsiLimit),
    ("dn_max", |settings| settings.dn_max, Code::MaxDnLimit),
    ("dnblock_max", |settings| settings.dnblock_max, Code::MaxDnBlockLimit),
    ("ne_max", |settings| settings.ne_max, Code::MaxEntityLimit),
    ("imei_max", |settings| settings.imei_max, Code::MaxImeiLimit),
    ("imeiblock_max", |settings| settings.imeiblock_max, Code::MaxImeiBlockLimit),
];

pub(crate) fn capacities(settings: &Settings, tallies: &Tallies) -> Vec<Capacity> {
    let of_kind = |(kind, (setting, limit, _)): (&Kind, (_, Limit, _))| {
        Some(Capacity { setting, used: tallies.rows(kind.table()), most: limit(settings)?.0 })
    };
    Kind::ALL.iter().zip(LIMITS).filter_map(of_kind).collect()
}

pub(crate) fn check_provisioning(settings: &Settings) -> Result<()> {
    if settings.provisioning {
        return Ok(());
    }
    Err(Code::ProvisioningProhibited.because("provisioning is switched off"))
}

pub(crate) fn execute(draft: &mut Draft, settings: &Settings, write: &Write) -> Result<()> {
    Code::TxnTooBig.unless(draft.commands() < settings.txn_commands_max.0)?;
    // IMSI ranges, the last kind, have no limit.
    let rows_before: [u64; LIMITS.len()] =
        std::array::from_fn(|kind| draft.rows(Kind::ALL[kind].table()));
    dispatch(draft, settings, write)?;
    Code::NoUpdates.unless(matches!(write, Write::Ensure(_)) || draft.has_effect())?;
    for ((kind, before), (_, limit, code)) in Kind::ALL.iter().zip(rows_before).zip(LIMITS) {
        // A limit set below what is there already stops growth, and nothing else.
        let rows = draft.rows(kind.table());
        code.unless(rows <= before || limit(settings).is_none_or(|limit| rows <= limit.0))?;
    }
    Ok(())
}

fn dispatch(draft: &mut Draft, settings: &Settings, write: &Write) -> Result<()> {
    use subscription as sub;
    match write {
        Write::EnterImsi { imsi, dns, sp, force } => {
            check_singles(settings, Some(*imsi), dns)?;
            sub::enter_imsi(draft, *imsi, dns, *sp, *force)
        }
        Write::EnterDns { dns, routing, force } => {
            check_singles(settings, None, dns)?;
            sub::enter_dns(draft, dns, *routing, *force)
        }
        Write::EnterDnBlock { block, force } => {
            check_blocklist(settings, block.span.map(Dn::number))?;
            blocks::enter(draft, block, *force, settings.self_healing)
        }
        Write::MigrateDnBlock { block, force } => {
            dispatch(
                draft,
                settings,
                &Write::EnterDnBlock { block: block.clone(), force: *force },
            )?;
            let may_be_fragment = settings.self_healing && draft.has_effect();
            if may_be_fragment { migrated::note_seams(draft, block.span) } else { Ok(()) }
        }
        Write::NoteSeam(dn) => Code::NotFound.unless(migrated::note_seam(draft, *dn)?),
        Write::UpdateImsi { imsi, sp } => sub::update_imsi(
            draft,
            *imsi,
            &RoutingFields { sp: Some(Some(*sp)), ..Default::default() },
        ),
        Write::UpdateDns { dns, fields } => sub::update_dns(draft, dns, fields),
        Write::AmendDns { dns, fields } => sub::amend_dns(draft, dns, fields),
        Write::MoveDns { dns, imsi } => sub::move_dns(draft, dns, *imsi),
        Write::UpdateDnBlock { span, fields } => blocks::update(draft, *span, fields),
        Write::DeleteImsi(imsi) => sub::delete_imsi(draft, *imsi),
        Write::DeleteDn(dn) => sub::delete_dn(draft, *dn),
        Write::DeleteDnBlock(span) => blocks::delete(draft, *span, settings.self_healing),

        Write::EnterProfile { imsi, dns, routing } => {
            check_singles(settings, *imsi, dns)?;
            profile::enter(draft, *imsi, dns, *routing)
        }
        Write::EnterProfileBlock(block) => {
            check_blocklist(settings, block.span.map(Dn::number))?;
            profile::enter_block(draft, block, settings.self_healing)
        }
        Write::UpdateProfile { key, fields } => profile::update(draft, key, fields),
        Write::DeleteProfiles(dns) => profile::delete(draft, dns),
        Write::Ensure(update) => dispatch(draft, settings, update),
        Write::PlaceImsi { imsi, dns, sp } => placed::put_imsi(draft, settings, *imsi, dns, *sp),
        Write::PutBack(rows) => reversal::put_back(draft, settings, rows),
        Write::PlaceDn(record) => placed::put(draft, settings, record),

        Write::EnterImsiRange(range) => {
            check_blocklist(settings, range.span.map(Imsi::number))?;
            imsi_range::enter(draft, range)
        }
        Write::UpdateImsiRange(range) => imsi_range::update(draft, range),
        Write::DeleteImsiRange(span) => imsi_range::delete(draft, *span),

        Write::EnterEntity(new) => entity::enter(draft, new),
        Write::UpdateEntity { key, fields } => entity::update(draft, *key, fields),
        Write::DeleteEntity(key) => entity::delete(draft, *key),

        Write::EnterImei { handset, force } => eir::enter(draft, handset, *force),
        Write::AddImsis { imei, imsis } => eir::add_imsis(draft, *imei, imsis),
        Write::EnterImeiBlock { block, force } => eir::enter_block(draft, block, *force),
        Write::UpdateImei { imei, svn, lists } => eir::update(draft, *imei, *svn, *lists),
        Write::UpdateImeiBlock { span, lists } => eir::update_block(draft, *span, *lists),
        Write::DeleteImei(imei) => eir::delete(draft, *imei),
        Write::DeleteImeiBlock(span) => eir::delete_block(draft, *span),
        Write::RemoveImsis { imei, imsis } => eir::remove_imsis(draft, *imei, Some(imsis)),
        Write::RemoveAllImsis(imei) => eir::remove_imsis(draft, *imei, None),
        Write::RemoveImsisEverywhere(imsis) => eir::remove_everywhere(draft, imsis),
    }
}

/// What entering these new DNs comes to besides their rows, once one with this routing has been entered.
pub(crate) fn repeat_entry(
    draft: &mut Draft,
    settings: &Settings,
    routing: Routing,
    dns: &[Dn],
) -> Result<()> {
    check_singles(settings, None, dns)?;
    let Some(first) = dns.first() else { return Ok(()) };
    references::count(draft, references::Referrer::Dn(*first), routing, dns.len() as i64)
}

fn check_singles(settings: &Settings, imsi: Option<Imsi>, dns: &[Dn]) -> Result<()> {
    let mut numbers = imsi.map(Imsi::number).into_iter().chain(dns.iter().map(|dn| dn.number()));
    numbers.try_for_each(|number| check_blocklist(settings, Span::one(number)))
}

fn check_blocklist(settings: &Settings, span: Span<crate::values::Number>) -> Result<()> {
    match settings.blocklist.0.iter().find(|blocked| blocked.overlaps(span)) {
        Some(blocked) => Err(Code::Conflict.with(Detail::Blocklisted(*blocked))),
        None => Ok(()),
    }
}

fn found<R>(record: Option<R>) -> Result<R> {
    record.ok_or_else(|| Code::NotFound.into())
}
