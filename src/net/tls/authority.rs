//! A certificate authority in a folder, and the certificates that it issues.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use rcgen::{
    BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair,
    KeyUsagePurpose, PKCS_ECDSA_P256_SHA256,
};
use time::{Duration, OffsetDateTime};
use tokio_rustls::rustls::pki_types::CertificateDer;
use tokio_rustls::rustls::pki_types::pem::PemObject;

use super::keys::{CA_FILE, CERT_FILE, Facts, KEY_FILE, Role};

const CA_KEY_FILE: &str = "ca-key.pem";
/// A copy of every certificate, so that one that is lost can still be named.
const ISSUED_FILE: &str = "issued.pem";
const CA_DAYS: u32 = 30 * 365;

pub(crate) struct Authority {
    folder: PathBuf,
    certificate: String,
    issuer: Issuer<'static, KeyPair>,
}

fn params(
    subject: &str,
    names: Vec<String>,
    days: u32,
) -> anyhow::Result<(CertificateParams, KeyPair)> {
    let mut params = CertificateParams::new(names)?;
    params.distinguished_name.push(DnType::CommonName, subject);
    let now = OffsetDateTime::from(std::time::SystemTime::now());
    // A day early, for clocks that differ.
    (params.not_before, params.not_after) =
        (now - Duration::DAY, now + Duration::days(days.into()));
    Ok((params, KeyPair::generate_for(&PKCS_ECDSA_P256_SHA256)?))
}

fn write_new(path: &Path, text: &str, mode: u32) -> anyhow::Result<()> {
    let file = File::options().write(true).create_new(true).mode(mode).open(path);
    file.and_then(|mut file| file.write_all(text.as_bytes()))
        .with_context(|| format!("cannot write {}", path.display()))
}

impl Authority {
    /// Opens the authority in `folder`, or makes one there.
    pub fn open(folder: &Path) -> anyhow::Result<Self> {
        if !folder.join(CA_FILE).exists() {
            fs::create_dir_all(folder)
                .with_context(|| format!("cannot make {}", folder.display()))?;
            let subject = format!("pdba authority {:08x}", rand::random::<u32>());
            let (mut params, key) = params(&subject, Vec::new(), CA_DAYS)?;
            params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
            params.key_usages = vec![KeyUsagePurpose::KeyCertSign];
            write_new(&folder.join(CA_KEY_FILE), &key.serialize_pem(), 0o600)?;
            write_new(&folder.join(CA_FILE), &params.self_signed(&key)?.pem(), 0o644)?;
        }
        let read = |name| {
            fs::read_to_string(folder.join(name))
                .with_context(|| format!("cannot read {}", folder.join(name).display()))
        };
        let certificate = read(CA_FILE)?;
        let issuer =
            Issuer::from_ca_cert_pem(&certificate, KeyPair::from_pem(&read(CA_KEY_FILE)?)?)?;
        Ok(Self { folder: folder.to_owned(), certificate, issuer })
    }

    /// Writes a folder for `--tls`, and gives its path. `hosts` are for browsers and other clients that check them.
    pub fn issue(
        &self,
        role: Role,
        name: &str,
        hosts: &[String],
        days: u32,
    ) -> anyhow::Result<PathBuf> {
        let folder = self.folder.join(format!("{role}-{name}"));
        ensure!(
            !folder.exists(),
            "{} is there already; move it away to issue a new one",
            folder.display()
        );
        ensure!(
            !hosts.iter().any(|host| host.ends_with(".pdba.invalid")),
            "names under pdba.invalid stand for roles"
        );
        let (mut params, key) =
            params(&format!("{role} {name}"), [&[role.dns_name()], hosts].concat(), days)?;
        params.use_authority_key_identifier_extension = true;
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth];
        if role != Role::Admin {
            params.extended_key_usages.push(ExtendedKeyUsagePurpose::ServerAuth);
        }
        let (certificate, issued) =
            (params.signed_by(&key, &self.issuer)?.pem(), self.folder.join(ISSUED_FILE));
        let record = File::options().append(true).create(true).open(&issued);
        record
            .and_then(|mut file| file.write_all(certificate.as_bytes()))
            .with_context(|| format!("cannot write {}", issued.display()))?;
        fs::create_dir(&folder)?;
        write_new(&folder.join(KEY_FILE), &key.serialize_pem(), 0o600)?;
        write_new(&folder.join(CERT_FILE), &certificate, 0o644)?;
        write_new(&folder.join(CA_FILE), &self.certificate, 0o644)?;
        Ok(folder)
    }
}

/// What the authority in `folder` has issued, or the certificate in a holder's folder.
pub(crate) fn list(folder: &Path) -> anyhow::Result<BTreeSet<Facts>> {
    let inside =
        fs::read_dir(folder).with_context(|| format!("cannot read {}", folder.display()))?;
    let holders = inside.flatten().map(|entry| entry.path()).chain([folder.into()]);
    let (files, mut all) = (holders.map(|holder| holder.join(CERT_FILE)), BTreeSet::new());
    for file in files.chain([folder.join(ISSUED_FILE)]).filter(|file| file.is_file()) {
        let read = || {
            let certificates = CertificateDer::pem_file_iter(&file)?;
            certificates.map(|it| Facts::of(&it?)).collect::<anyhow::Result<Vec<_>>>()
        };
        all.extend(read().with_context(|| format!("cannot read {}", file.display()))?);
    }
    ensure!(!all.is_empty(), "{} holds no certificate", folder.display());
    Ok(all)
}
