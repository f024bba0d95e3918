//! Writes and queries, with their values and combinations already checked.

use super::records::{
    DigitAction, Dn, DnBlock, Entity, EntityId, EntityKey, EntityType, Given, GroupCode, Handset,
    Imei, ImeiBlock, Imsi, ImsiRange, Lists, PcType, PointCode, Routing, RoutingFields,
    RoutingIndicator, SingleDn,
};
use crate::proto::internal::past::Change;
use crate::values::{Span, keywords};

/// Lists of DNs and IMSIs are in the order sent, and hold no number twice.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Write {
    EnterImsi {
        imsi: Imsi,
        dns: Vec<Dn>,
        sp: Option<EntityId>,
        force: bool,
    },
    EnterDns {
        dns: Vec<Dn>,
        routing: Routing,
        force: bool,
    },
    EnterDnBlock {
        block: DnBlock,
        force: bool,
    },
    /// The same for a block of an EPAP's export, which may be a fragment.
    MigrateDnBlock {
        block: DnBlock,
        force: bool,
    },
    /// Says that the blocks which touch before this DN came so in an EPAP's export.
    NoteSeam(Dn),
    UpdateImsi {
        imsi: Imsi,
        sp: EntityId,
    },
    UpdateDns {
        dns: Vec<Dn>,
        fields: RoutingFields,
    },
    /// The same, but no `vms` or `grn` takes a DN off its IMSI: it makes a record as a file has it.
    AmendDns {
        dns: Vec<Dn>,
        fields: RoutingFields,
    },
    MoveDns {
        dns: Vec<Dn>,
        imsi: Imsi,
    },
    UpdateDnBlock {
        span: Span<Dn>,
        fields: RoutingFields,
    },
    DeleteImsi(Imsi),
    DeleteDn(Dn),
    DeleteDnBlock(Span<Dn>),

    EnterProfile {
        imsi: Option<Imsi>,
        dns: Vec<Dn>,
        routing: Routing,
    },
    EnterProfileBlock(DnBlock),
    UpdateProfile {
        key: ProfileKey,
        fields: RoutingFields,
    },
    DeleteProfiles(Vec<Dn>),
    /// An update that succeeds even if it changes nothing.
    Ensure(Box<Write>),
    PlaceDn(SingleDn),
    /// Leaves an IMSI on this SP with just these DNs. Those that exist keep their other fields.
    PlaceImsi {
        imsi: Imsi,
        dns: Vec<Dn>,
        sp: Option<EntityId>,
    },
    /// Takes one group of a transaction's rows back to what they were before it.
    PutBack(Vec<Change>),

    EnterImsiRange(ImsiRange),
    UpdateImsiRange(ImsiRange),
    DeleteImsiRange(Span<Imsi>),

    EnterEntity(Entity),
    UpdateEntity {
        key: EntityKey,
        fields: TranslationFields,
    },
    DeleteEntity(EntityKey),

    EnterImei {
        handset: Handset,
        force: bool,
    },
    AddImsis {
        imei: Imei,
        imsis: Vec<Imsi>,
    },
    EnterImeiBlock {
        block: ImeiBlock,
        force: bool,
    },
    UpdateImei {
        imei: Imei,
        svn: Option<u8>,
        lists: Lists<Option<bool>>,
    },
    UpdateImeiBlock {
        span: Span<Imei>,
        lists: Lists<Option<bool>>,
    },
    DeleteImei(Imei),
    DeleteImeiBlock(Span<Imei>),
    RemoveImsis {
        imei: Imei,
        imsis: Vec<Imsi>,
    },
    RemoveAllImsis(Imei),
    RemoveImsisEverywhere(Vec<Imsi>),
}

impl Write {
    /// Whether it touches only a few rows, whatever the database holds.
    pub fn is_brief(&self) -> bool {
        match self {
            Self::Ensure(update) => update.is_brief(),
            Self::RemoveImsisEverywhere(_)
            | Self::PutBack(_)
            | Self::EnterDnBlock { .. }
            | Self::UpdateDnBlock { .. }
            | Self::DeleteDnBlock(_)
            | Self::UpdateProfile { key: ProfileKey::Block(_), .. } => false,
            _ => true,
        }
    }

    pub fn is_update(&self) -> bool {
        matches!(
            self,
            Self::UpdateProfile { .. }
                | Self::MoveDns { .. }
                | Self::UpdateEntity { .. }
                | Self::UpdateImei { .. }
                | Self::UpdateImeiBlock { .. }
        )
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum ProfileKey {
    Imsi(Imsi),
    Dns(Vec<Dn>),
    Block(Span<Dn>),
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct TranslationFields {
    pub pctype: Option<PcType>,
    pub pc: Option<PointCode>,
    pub gc: Given<GroupCode>,
    pub ri: Option<RoutingIndicator>,
    pub ssn: Given<u8>,
    pub ccgt: Option<bool>,
    pub ntt: Given<u8>,
    pub nnai: Given<u8>,
    pub nnp: Given<u8>,
    pub da: Option<DigitAction>,
    pub srfimsi: Given<Imsi>,
}

/// `lists` with exactly the named ones replaced.
pub(crate) fn lists_over(named: Lists<Option<bool>>, lists: Lists) -> Lists {
    std::array::from_fn(|list| named[list].unwrap_or(lists[list]))
}

keywords! {
    /// How much a query tells of what it finds.
    Extent { All = "all", NeOnly = "neonly", Count = "count" }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Select {
    /// The single DN, or else the block that holds it.
    Dn(Dn),
    Imsi(Imsi),
    /// The IMSI, or else the range that holds it.
    ImsiOrRange(Imsi),
    /// The single IMEI, or else the block that holds it.
    Imei(Imei),
    Entity(EntityKey),
    Dns(Span<Dn>),
    DnBlocks(Span<Dn>),
    Imsis(Span<Imsi>),
    ImsiRanges(Span<Imsi>),
    Imeis(Span<Imei>),
    ImeiBlocks(Span<Imei>),
    Entities(Span<EntityId>),
    AllEntities,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Filter {
    pub routing: RoutingFields,
    pub entity_type: Option<EntityType>,
    pub lists: Lists<Option<bool>>,
    /// Handsets that list this IMSI.
    pub imsi: Option<Imsi>,
    /// Leaves out fragments that hold no decimal number.
    pub is_decimal: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Query {
    pub select: Select,
    pub filter: Filter,
    pub extent: Extent,
    pub limit: Option<u64>,
}

impl Select {
    pub fn is_of_one_record(&self) -> bool {
        matches!(self, Self::Dn(_) | Self::Imsi(_) | Self::Imei(_) | Self::Entity(_))
    }
}

impl From<Select> for Query {
    fn from(select: Select) -> Self {
        Self { select, filter: Filter::default(), extent: Extent::All, limit: None }
    }
}
