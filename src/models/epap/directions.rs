//! A number's record together with its entity, for a network that routes by point codes.

use std::fmt;

use super::records::{Entity, EntityId, EntityKey, EntityType, Record, Translation, damaged};
use crate::engine::store::{self, Read};
use crate::proto::v1::Destination;

/// The value of `pt` that says that a number has not been identified as ported.
const NOT_IDENTIFIED: u32 = 36;

#[derive(Default)]
pub(crate) struct Directions {
    pub to: Destination,
    pub target: Option<Target>,
}

/// The RN or the SP that a record names.
pub(crate) struct Target {
    key: EntityKey,
    /// It is an SP, and so in the operator's own network.
    pub is_home: bool,
    /// Its id, unless UDR has other digits for it.
    pub(in crate::models) digits: String,
    pub translation: Translation,
}

/// With their numbers in MAP, which are those of `pt` too. The higher values of `pt` mean other things.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Portability {
    NotKnownToBePorted = 0,
    PortedOut = 1,
    ForeignToForeign = 2,
}

impl Directions {
    /// The ids in `to` must be those that are stored.
    pub(in crate::models) fn of(to: Destination, tables: &dyn Read) -> store::Result<Self> {
        let (id, kind) =
            if to.rn.is_empty() { (&to.sp, EntityType::Sp) } else { (&to.rn, EntityType::Rn) };
        let target = |id| {
            let entity = Entity::find(tables, EntityKey { id, kind })?;
            let Entity { key, translation } = entity.ok_or_else(|| damaged("link to an entity"))?;
            store::Result::Ok(Target {
                key,
                is_home: kind == EntityType::Sp,
                digits: id.to_string(),
                translation,
            })
        };
        Ok(Self { target: EntityId::parse(id).map(target).transpose()?, to })
    }

    /// Those of a number that has no record, and is taken to be another network's.
    pub fn not_ported() -> Self {
        Self { to: Destination { pt: Some(0), ..Destination::default() }, target: None }
    }

    /// `None` if the record does not say.
    pub fn portability(&self) -> Option<Portability> {
        match self.to.pt? {
            0 | NOT_IDENTIFIED => Some(Portability::NotKnownToBePorted),
            1 => Some(Portability::PortedOut),
            2 => Some(Portability::ForeignToForeign),
            _ => None,
        }
    }

    /// Whether calls to it go to another network, and it is known how.
    pub fn is_foreign(&self) -> bool {
        match &self.target {
            Some(target) => !target.is_home,
            None => {
                self.to.pt.is_none()
                    || self.portability().is_some_and(|it| it != Portability::PortedOut)
            }
        }
    }

    /// The one that stands for the network of its RN.
    pub fn imsi(&self) -> Option<String> {
        self.target.as_ref()?.translation.srfimsi.map(|imsi| imsi.to_string())
    }
}

impl Target {
    /// `None` if they are not hex digits, as an id from UDR need not be.
    pub fn digits(&self) -> Option<&str> {
        Some(&*self.digits).filter(|it| it.bytes().all(|byte| byte.is_ascii_hexdigit()))
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let (Self { key, digits, translation, .. }, none) = (self, || "none".to_owned());
        let Translation { pctype, ri, da, .. } = translation;
        let pc = translation.pc.as_ref().map_or_else(none, ToString::to_string);
        write!(
            f,
            "{} {}: digits {digits}, pctype {pctype}, pc {pc}, ri {ri}, da {da}",
            key.kind, key.id
        )?;
        let Translation { ssn, ntt, nnp, nnai, ccgt, srfimsi, .. } = *translation;
        let numbers = [("ssn", ssn), ("ntt", ntt), ("nnp", nnp), ("nnai", nnai)];
        numbers
            .iter()
            .try_for_each(|(label, it)| it.map_or(Ok(()), |it| write!(f, ", {label} {it}")))?;
        srfimsi.map_or(Ok(()), |imsi| write!(f, ", srfimsi {imsi}"))?;
        f.write_str(if ccgt { ", ccgt yes" } else { "" })
    }
}
