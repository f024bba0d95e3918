//! What the two ends of an interface agree on: the types generated from `proto/`, and PDBI's return codes.

mod answers;
mod jobs;
pub(crate) mod pdbi;

/// The public API.
pub(crate) mod v1 {
    tonic::include_proto!("pdba.v1");
}

/// What nodes store and send one another.
pub(crate) mod internal {
    tonic::include_proto!("pdba.internal");
}
