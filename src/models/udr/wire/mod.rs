//! UDR's XML requests, and the gRPC service that reads and follows profiles.

pub(super) mod request;
mod service;

pub(crate) use service::Profiles;
