//! Cards as a network asks them.

mod agreement;
mod diameter;
mod interop;
mod lookups;
mod nrf;
mod sip;
mod ss7;
mod tshark;
mod vectors;

use std::process::Command;

use crate::admin::repository;
use crate::harness::run;

const HAS_SCTP: &str = "PDBA_HAS_SCTP";

/// Runs the calling test again under a kernel that has SCTP, and `body` only there.
fn with_sctp(body: impl FnOnce()) {
    if std::env::var_os(HAS_SCTP).is_some() {
        return body();
    }
    let (folder, mut again) =
        (tempfile::tempdir().unwrap(), Command::new(repository("scripts/with-sctp")));
    again.args(["env", &format!("{HAS_SCTP}=1")]).arg(std::env::current_exe().unwrap());
    again.args(["--ignored", "--exact", std::thread::current().name().unwrap()]);
    let said = run(again.env("MEM", "2G").env("LIMIT", "600").current_dir(folder.path()), b"").ok();
    assert!(said.contains(" 1 passed"), "{said}");
}
