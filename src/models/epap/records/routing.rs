//! The fields that DNs, DN blocks and IMSIs share.

use super::entity::{EntityKey, EntityType};
use super::key::{Dn, optional_dn, small};
use super::label::{Asd, EntityId};
use crate::engine::store::Result;
use crate::proto::v1 as pb;

pub(crate) const EPAP_PT_MAX: u8 = 36;

/// Not named, named as `none`, or named with a value.
pub(crate) type Given<T> = Option<Option<T>>;

macro_rules! routing {
    ($($(#[$doc:meta])* $name:ident: $kind:ty = $given:ty,)*) => {
        /// Where calls to a DN or a block go, and how they are treated.
        #[derive(Clone, Copy, Debug, Default, PartialEq)]
        pub(crate) struct Routing {
            $($(#[$doc])* pub $name: $kind,)*
        }

        /// The parts of a [`Routing`] that an update sets or a query asks for.
        #[derive(Clone, Copy, Debug, Default, PartialEq)]
        pub(crate) struct RoutingFields {
            $(pub $name: $given,)*
        }

        impl RoutingFields {
            /// The fields that turn `old` into `new`.
            pub fn between(old: Routing, new: Routing) -> Self {
                Self { $($name: (old.$name != new.$name).then_some(new.$name),)* }
            }

            /// `routing` with exactly the named fields replaced.
            pub fn over(&self, routing: Routing) -> Routing {
                Routing { $($name: self.$name.unwrap_or(routing.$name),)* }
            }
        }
    };
}

routing! {
    pt: Option<u8> = Given<u8>,
    sp: Option<EntityId> = Given<EntityId>,
    rn: Option<EntityId> = Given<EntityId>,
    vms: Option<EntityId> = Given<EntityId>,
    grn: Option<EntityId> = Given<EntityId>,
    asd: Option<Asd> = Given<Asd>,
    /// `st 1`.
    private: bool = Option<bool>,
    nsdn: Option<Dn> = Given<Dn>,
    cgbl: bool = Option<bool>,
    cdbl: bool = Option<bool>,
    lsblset: Option<u8> = Given<u8>,
    /// `split no`.
    whole: bool = Option<bool>,
}

impl RoutingFields {
    pub fn values(&self) -> Routing {
        self.over(Routing::default())
    }

    /// A record is on an SP or an RN, never both, so setting one clears the other.
    pub fn update(&self, mut routing: Routing) -> Routing {
        if self.sp.flatten().or(self.rn.flatten()).is_some() {
            (routing.sp, routing.rn) = (None, None);
        }
        self.over(routing)
    }
}

impl Routing {
    pub fn entities(&self) -> impl Iterator<Item = EntityKey> + use<> {
        let kinds = [EntityType::Sp, EntityType::Rn, EntityType::Vms, EntityType::Grn];
        let named = [self.sp, self.rn, self.vms, self.grn].into_iter().zip(kinds);
        named.filter_map(|(id, kind)| Some(EntityKey { id: id?, kind }))
    }

    /// Whether an EPAP could hold every value.
    pub fn suits_epap(&self) -> bool {
        self.pt.is_none_or(|pt| pt <= EPAP_PT_MAX)
            && self.entities().all(|key| key.id.is_number())
            && self.asd.is_none_or(|asd| asd.is_number())
            && self.nsdn.is_none_or(Dn::suits_epap)
    }

    /// The fields that the first releases had.
    pub fn of_2007(&self) -> Self {
        Self { pt: self.pt, sp: self.sp, rn: self.rn, ..Self::default() }
    }

    pub fn only_entities(&self) -> Self {
        Self { sp: self.sp, rn: self.rn, vms: self.vms, grn: self.grn, ..Self::default() }
    }

    pub(crate) fn to_record(self) -> pb::DnRecord {
        let id = EntityId::encode;
        pb::DnRecord {
            pt: self.pt.map(u32::from),
            sp: id(self.sp),
            rn: id(self.rn),
            vms: id(self.vms),
            grn: id(self.grn),
            asd: Asd::encode(self.asd),
            private: self.private,
            nsdn: self.nsdn.map_or(0, Dn::bits),
            cgbl: self.cgbl,
            cdbl: self.cdbl,
            lsblset: self.lsblset.map(u32::from),
            whole: self.whole,
            ..Default::default()
        }
    }

    pub(crate) fn decode(record: &pb::DnRecord) -> Result<Self> {
        let id = EntityId::decode_optional;
        Ok(Self {
            pt: record.pt.map(small).transpose()?,
            sp: id(&record.sp)?,
            rn: id(&record.rn)?,
            vms: id(&record.vms)?,
            grn: id(&record.grn)?,
            asd: Asd::decode_optional(&record.asd)?,
            private: record.private,
            nsdn: optional_dn(record.nsdn)?,
            cgbl: record.cgbl,
            cdbl: record.cdbl,
            lsblset: record.lsblset.map(small).transpose()?,
            whole: record.whole,
        })
    }
}
