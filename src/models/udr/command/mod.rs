//! Requests, with their XML already read: what each does, and to which `target`.

pub(super) mod target;
pub(super) mod xpath;

use super::records::content::Content;
use super::records::key::Key;
use crate::front::catalog::Action;
use crate::proto::v1::profile::Field;
use target::Target;

/// What a request does to one entity, or to a profile.
pub(crate) enum Edit {
    Create {
        content: Content,
        makes_entity: bool,
    },
    Set {
        content: Content,
        makes_entity: bool,
        makes_row: bool,
        clears: bool,
    },
    /// Each field is to be set, or to be deleted. With `clears`, a field that is set loses its old values.
    Fields {
        fields: Vec<(Field, bool)>,
        clears: bool,
    },
    Delete,
    Reset,
}

/// A whole subscriber or pool.
pub(crate) struct Whole {
    pub profile: Content,
    pub entities: Vec<(String, Content)>,
    pub pool: Option<Key>,
    pub auto_enrolled: bool,
}

/// Whose record an edit through the catalog is about.
pub(crate) enum Named {
    Subscriber(Vec<Key>),
    Pool(Key),
    /// What is kept beside one of EPAP's records: the type of that one's key, and its value.
    Kept(String, String),
}

/// An edit through the catalog.
pub(crate) struct Labelled {
    pub named: Named,
    /// With none, the record is made or replaced, and so are its keys.
    pub action: Option<Action>,
    /// Fields of the profile, entities and the pool, each with its values. With none it goes.
    pub fields: Vec<(&'static str, Vec<String>)>,
}

pub(crate) enum Request {
    Labelled(Labelled),
    Create {
        target: Target,
        content: Content,
    },
    /// `listed` are the keys in its `<subscriber>`, if it has one. With `clears`, what only PDBI has goes too.
    Replace {
        target: Target,
        listed: Option<Vec<Key>>,
        content: Content,
        clears: bool,
    },
    Delete(Target),
    Edit {
        target: Target,
        entity: String,
        path: String,
        version: Option<String>,
        edit: Edit,
    },
    Members {
        pool: Key,
        members: Vec<Key>,
        join: bool,
    },
    RestoreSubscriber(Whole),
    RestorePool {
        pool: Whole,
        members: Vec<Whole>,
        ignores_existing: bool,
    },
    Transaction(Vec<Request>),
}
