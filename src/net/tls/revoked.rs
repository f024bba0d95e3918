//! The certificates that this process shuts out, by serial number.
//!
//! A fingerprint would not do: whoever has a certificate can write its ECDSA signature in a second way.

use std::collections::BTreeSet;
use std::fmt;
use std::str::FromStr;
use std::sync::LazyLock;

use tokio::sync::watch;
use tokio_rustls::rustls::pki_types::CertificateDer;

/// RFC 5280 allows 20 bytes.
const DIGITS_MAX: usize = 40;
pub(crate) const WHY: &str = "the certificate is in the setting revoked_certificates";

static REVOKED: LazyLock<watch::Sender<BTreeSet<Serial>>> = LazyLock::new(Default::default);

/// Hex digits in lower case, with no zeros before them.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Serial(String);

impl Serial {
    fn new(digits: &str) -> Self {
        Self(format!("{:0>1}", digits.trim_start_matches('0').to_ascii_lowercase()))
    }

    pub(super) fn from_bytes(bytes: &[u8]) -> Self {
        Self::new(&String::from_iter(bytes.iter().map(|byte| format!("{byte:02x}"))))
    }

    /// Of the first certificate in a chain.
    pub fn of(chain: Option<&[CertificateDer]>) -> Option<Self> {
        let (_, leaf) = x509_parser::parse_x509_certificate(chain?.first()?).ok()?;
        Some(Self::from_bytes(leaf.raw_serial()))
    }

    pub fn is_revoked(&self) -> bool {
        REVOKED.borrow().contains(self)
    }
}

impl FromStr for Serial {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let digits = text.trim_start_matches("serial=").trim_start_matches("0x").replace(':', "");
        let is_hex = !digits.is_empty() && digits.bytes().all(|it| it.is_ascii_hexdigit());
        Some(Self::new(&digits)).filter(|it| is_hex && it.0.len() <= DIGITS_MAX).ok_or_else(|| {
            format!(
                "{text:?} is not a serial number of up to {DIGITS_MAX} hex digits; see `pdba certs DIR --list`"
            )
        })
    }
}

impl fmt::Display for Serial {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// Whether the first certificate of a chain is revoked. While none is, it costs no parsing.
pub(crate) fn holds(chain: Option<&[CertificateDer]>) -> bool {
    let is_any = chain.is_some() && !REVOKED.borrow().is_empty();
    is_any && Serial::of(chain).is_some_and(|serial| serial.is_revoked())
}

pub(crate) fn all() -> BTreeSet<Serial> {
    REVOKED.borrow().clone()
}

pub(crate) fn set(serials: BTreeSet<Serial>) {
    REVOKED.send_if_modified(|old| std::mem::replace(old, serials) != *old);
}

/// Returns once it is revoked, and so never for a peer that has no certificate.
pub(crate) async fn wait_for(serial: Option<Serial>) -> &'static str {
    let Some(serial) = serial else { return std::future::pending().await };
    wait_until(|all| all.contains(&serial)).await;
    WHY
}

/// Returns once the list, as it changes, is as `is_met` wants it.
pub(super) async fn wait_until(is_met: impl Fn(&BTreeSet<Serial>) -> bool) {
    _ = REVOKED.subscribe().wait_for(is_met).await;
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_serial_is_read_as_any_tool_prints_it_and_a_fingerprint_is_refused() {
        for text in ["a1b", "0A1B", "00:0a:1b", "serial=0A1B", "0xa1b"] {
            assert_eq!(text.parse(), Ok(Serial::from_bytes(&[0, 0x0a, 0x1b])), "{text}");
        }
        for text in ["", ":", "admin-ops", &"ab".repeat(32)] {
            assert!(text.parse::<Serial>().is_err(), "{text}");
        }
    }
}
