//! Which database the tables hold, and where it comes from.

use prost::Message;

use super::{Read, Result, Table};
use crate::proto::internal::Identity;
use crate::proto::v1::Descent;

/// All zeros until the first active has written it.
pub(crate) fn identity(tables: &dyn Read) -> Result<Identity> {
    Ok(Identity::decode(tables.get(&Table::IDENTITY.key(&[]))?.unwrap_or_default())?)
}

impl Identity {
    pub(crate) fn descent(&self) -> Descent {
        let ancestors = if self.ancestors.is_empty() { &self.retired } else { &self.ancestors };
        Descent {
            database_id: self.cluster_id,
            ancestors: ancestors.clone(),
            retired: self.retired.clone(),
            is_rehearsal: self.is_rehearsal,
        }
    }
}

impl Descent {
    /// Every id that the database has had, oldest first.
    pub(crate) fn ids(&self) -> impl Iterator<Item = u64> {
        self.ancestors.iter().copied().chain([self.database_id])
    }

    pub(crate) fn has_had(&self, id: u64) -> bool {
        self.ids().any(|own| own == id)
    }

    /// What operators know the database by: its first id.
    pub(crate) fn name(&self) -> String {
        format!("{:016x}", self.ancestors.first().unwrap_or(&self.database_id))
    }
}
