//! The alarms about this node's certificates, and about those of the cards.

use super::alarms::Severity::{Critical, Major};
use super::alarms::{Condition, Name};
use crate::admin::Admin;
use crate::net::tls::folders::{self, Kind, Trouble};

impl Admin {
    pub(super) fn conditions_of_certificates(&self) -> Vec<Condition> {
        let own = folders::troubles().into_iter().map(|Trouble { kind, path, text }| {
            let (name, severity) = match kind {
                Kind::Ending => (Name::CertificateExpiring, Major),
                Kind::EndingNow => (Name::CertificateExpiring, Critical),
                Kind::NewFilesRefused => (Name::CertificateUnusable, Major),
                Kind::Revoked => (Name::CertificateUnusable, Critical),
            };
            name.holds(severity, &path, text)
        });
        let cards = self.rtdb.known_cards().into_iter();
        let of_cards = cards.filter(|card| !card.certificate_problem.is_empty()).map(|card| {
            let text = format!("card {}: {}", card.label(), card.certificate_problem);
            Name::CardCertificate.holds(Major, &card.label(), text)
        });
        own.chain(of_cards).collect()
    }
}
