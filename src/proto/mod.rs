//! The types generated from `proto/`.

/// The public API.
pub(crate) mod v1 {
    tonic::include_proto!("pdba.v1");
}

/// What nodes store and send one another.
pub(crate) mod internal {
    tonic::include_proto!("pdba.internal");
}
