//! What Kubernetes and systemd go by, and the layout for two sites.

mod readiness;
mod supervisor;
mod two_sites_interop;
