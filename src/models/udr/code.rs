//! Error codes.

use crate::engine::store;
use crate::front::{self, ModelCode};
use crate::text::{excerpt, printable};
use crate::values::codes;

codes! {
    InvalidXml = 6 "InvalidXml",
    TooBig = 8 "TooBigMessage",
    EntityNameNotFound = 11 "InterfaceEntityNameNotFound",
    EntityDefinitionNotFound = 13 "EntityDefinitionNotFound",
    MultipleVersions = 16 "MultipleVersionTagsFound",
    ElementNotDefined = 17 "ElementNotDefined",
    FieldValueNotValid = 18 "FieldValueNotValid",
    Occurrence = 19 "OccurenceConstraintViolation",
    InvalidInput = 21 "InvalidInputXml",
    VersionNotFound = 22 "BaseFieldSetNotFound",
    RowNotFound = 23 "FieldSetNotFound",
    FieldExists = 26 "FieldAlreadyExists",
    NotMultiValued = 27 "FieldNotMultiValued",
    PathNotFound = 28 "PathNotFound",
    RowNotDefined = 29 "FieldSetDefinitionNotFound",
    FieldNotDefined = 30 "FieldDefinitionNotFound",
    NotUpdatable = 31 "FieldNotUpdatable",
    NoReset = 32 "EntityDefinitionNoReset",
    MultipleRows = 33 "MultipleRowsFound",
    DatabaseError = 38 "DbError",
    KeyNotFound = 39 "KeyNotFound",
    KeyExists = 40 "KeyAlreadyExists",
    IsPoolMember = 41 "SubscriberIsPoolMember",
    PoolNotEmpty = 42 "PoolNotEmpty",
    MemberExists = 43 "MemberAlreadyExists",
    NotAPoolMember = 45 "NotAPoolMember",
    PathInOpaqueData = 46 "NonEmptyXPathForOpaqueData",
    EntityNotFound = 47 "RegisterDataNotFound",
    EntityExists = 48 "RegisterAlreadyExists",
    NotAllowed = 50 "OperationNotAllowed",
    KeyInvalid = 51 "KeyValueInvalid",
    InterfaceNotSupported = 52 "InterfaceNotSupported",
    PoolNotFound = 53 "PoolNotFound",
    KeysDiffer = 63 "MultipleKeysNotMatch",
    OneKeyRequired = 64 "OneKeyRequired",
    BasicPoolFull = 68 "MaxMembersBasicPool",
    TooManyForBasicPool = 69 "EnterpriseToBasicPoolFailed",
}

pub(crate) type Refusal = front::Refusal<Code>;
pub(crate) type Result<T> = std::result::Result<T, Refusal>;

impl Code {
    pub(crate) fn because(self, description: impl ToString) -> Refusal {
        Refusal { code: self, detail: printable(&excerpt(&description.to_string(), 300)) }
    }

    /// Fails with this code unless `condition` holds.
    pub(crate) fn unless(self, condition: bool, description: impl ToString) -> Result<()> {
        if condition { Ok(()) } else { Err(self.because(description)) }
    }
}

impl ModelCode for Code {
    type Detail = String;

    const TXN_TOO_BIG: Self = Self::TooBig;
    const TABLES_UNREADABLE: Self = Self::DatabaseError;
    const MALFORMED: &'static [Self] = &[
        Self::InvalidXml,
        Self::EntityNameNotFound,
        Self::ElementNotDefined,
        Self::FieldValueNotValid,
        Self::Occurrence,
        Self::InvalidInput,
        Self::VersionNotFound,
        Self::FieldNotDefined,
        Self::KeyInvalid,
        Self::InterfaceNotSupported,
    ];
    const MISSING: Self = Self::KeyNotFound;

    fn usual_detail(self) -> String {
        match self {
            Self::TooBig => store::Error::Oversized.to_string(),
            Self::DatabaseError => "the tables cannot be read".into(),
            _ => String::new(),
        }
    }
}
