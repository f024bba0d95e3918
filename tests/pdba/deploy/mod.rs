//! What Kubernetes and systemd go by: a node's readiness, and what a process says of itself.

mod readiness;
mod supervisor;
