//! Which database is meant, and how well it must prove that: a `mysql://` URL.
//!
//! No error quotes the URL. TLS that is asked for in any way is used, or nothing is sent.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use mysql_async::{ClientIdentity, Opts, OptsBuilder, SslOpts, UrlError};
use tokio_rustls::rustls::RootCertStore;
use tokio_rustls::rustls::pki_types::CertificateDer;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use url::Url;

const FORM: &str = "the database is not given as mysql://USER:PASSWORD@HOST:PORT/NAME \
    (write / ? # and % in a password as %2F %3F %23 and %25)";
const KEEPALIVE: Duration = Duration::from_secs(30);
/// mysql_async passes over a wrong name only if rustls's message has these words, and that now has them
/// only where it quotes the name that was wanted.
const ANY_NAME: &str = "NotValidForName.invalid";

/// MySQL's `ssl-mode`.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Mode {
    Disabled,
    Required,
    VerifyCa,
    VerifyIdentity,
}

#[derive(Clone)]
pub(super) struct Target {
    options: Opts,
    mode: Mode,
    authority: Option<PathBuf>,
    /// The certificate and the key to show.
    own: Option<(PathBuf, PathBuf)>,
}

/// Clients differ in case, hyphens and underscores.
fn plain(word: &str) -> String {
    word.to_ascii_lowercase().replace(['-', '_'], "")
}

impl Target {
    pub fn parse(text: &str) -> Result<Self> {
        let given = Url::parse(text.trim()).ok().filter(|url| url.fragment().is_none());
        let given = given.filter(|url| !url.path().contains('@')).context(FORM)?;
        let (mut url, mut mode, mut checked) = (given.clone(), None, None);
        let (mut authority, mut certificate, mut key) = (None, None, None);
        url.set_query(None);
        for (name, value) in given.query_pairs() {
            let mut choose = |new| match mode.replace(new) {
                Some(old) if old != new => bail!("the URL asks for two modes of TLS"),
                _ => Ok(()),
            };
            match (&*plain(&name), &*plain(&value)) {
                ("sslmode", "disabled") | ("ssl" | "tls" | "requiressl", "false") => {
                    choose(Mode::Disabled)?
                }
                ("sslmode", "required") => choose(Mode::Required)?,
                ("sslmode", "verifyca") => choose(Mode::VerifyCa)?,
                ("sslmode", "verifyidentity" | "verifyfull") => choose(Mode::VerifyIdentity)?,
                ("sslmode", _) => {
                    bail!("{name} is one of DISABLED, REQUIRED, VERIFY_CA and VERIFY_IDENTITY")
                }
                ("verifyca", "false") => checked = Some(Mode::Required),
                ("verifyidentity", "false") => {
                    checked = checked.filter(|it| *it == Mode::Required).or(Some(Mode::VerifyCa))
                }
                ("ssl" | "tls" | "requiressl" | "verifyca" | "verifyidentity", "true") => {
                    checked = checked.or(Some(Mode::VerifyIdentity))
                }
                ("ssl" | "tls" | "requiressl" | "verifyca" | "verifyidentity", _) => {
                    bail!("{name} is true or false")
                }
                ("sslca", _) => authority = Some(PathBuf::from(&*value)),
                ("sslcert", _) => certificate = Some(PathBuf::from(&*value)),
                ("sslkey", _) => key = Some(PathBuf::from(&*value)),
                _ => _ = url.query_pairs_mut().append_pair(&name, &value),
            }
        }
        ensure!(
            certificate.is_some() == key.is_some(),
            "give both ssl-cert and ssl-key, or neither"
        );
        let implied = checked.or(authority.as_ref().or(key.as_ref()).map(|_| Mode::VerifyIdentity));
        let mode = match mode.or(implied).unwrap_or(Mode::Disabled) {
            Mode::Disabled if implied.is_some() => {
                bail!("the URL has options of TLS, but turns it off")
            }
            Mode::Required if authority.is_some() => Mode::VerifyCa,
            mode => mode,
        };
        let options = match Opts::from_url(url.as_str()) {
            Err(UrlError::UnknownParameter { param }) => {
                bail!("the URL has the unknown option {param}")
            }
            Err(UrlError::InvalidParamValue { param, .. }) => {
                bail!("the URL has a bad value for {param}")
            }
            options => options.ok().filter(|options| options.db_name().is_some()).context(FORM)?,
        };
        ensure!(
            options.socket().is_none() || (is_this_host(&options) && mode == Mode::Disabled),
            "a socket in the URL goes only with the host localhost, and without TLS"
        );
        Ok(Self { options, mode, authority, own: certificate.zip(key) })
    }

    pub fn address(&self) -> String {
        let tcp = || format!("{}:{}", self.options.ip_or_hostname(), self.options.tcp_port());
        self.options.socket().map_or_else(tcp, Into::into)
    }

    /// For one connection. It reads the certificates, so it may block.
    pub fn options(&self) -> Result<Opts> {
        let options = OptsBuilder::from_opts(self.options.clone())
            .ip_or_hostname(self.options.ip_or_hostname().trim_matches(['[', ']']))
            // Or it would move to whichever server on this host has its socket where the named one does.
            .prefer_socket(false)
            .tcp_keepalive(self.options.tcp_keepalive().or(Some(KEEPALIVE)))
            .ssl_opts((self.mode != Mode::Disabled).then(|| self.tls()).transpose()?);
        Ok(options.into())
    }

    fn tls(&self) -> Result<SslOpts> {
        let read = |path: &PathBuf| {
            std::fs::read(path)
                .map_err(|error| anyhow::anyhow!("cannot read {}: {error}", path.display()))
        };
        let mut roots = match &self.authority {
            Some(path) => CertificateDer::pem_slice_iter(&read(path)?).flatten().collect(),
            None => rustls_native_certs::load_native_certs().certs,
        };
        roots.retain(|root| RootCertStore::empty().add(root.clone()).is_ok());
        if let Some(path) = self.authority.as_ref().filter(|_| roots.is_empty()) {
            bail!("{} holds no certificate in PEM", path.display());
        }
        let own = self.own.as_ref().map(|(certificate, key)| {
            anyhow::Ok(ClientIdentity::new(read(certificate)?.into(), read(key)?.into()))
        });
        // The roots that are built in serve on a system that has none.
        Ok(SslOpts::default()
            .with_disable_built_in_roots(!roots.is_empty())
            .with_root_certs(roots.iter().map(|root| root.to_vec().into()).collect())
            .with_client_identity(own.transpose()?)
            .with_danger_accept_invalid_certs(self.mode == Mode::Required)
            .with_danger_skip_domain_validation(self.mode == Mode::VerifyCa)
            .with_danger_tls_hostname_override((self.mode == Mode::VerifyCa).then_some(ANY_NAME)))
    }
}

fn is_this_host(options: &Opts) -> bool {
    ["localhost", "127.0.0.1", "[::1]"].contains(&options.ip_or_hostname())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_option_of_tls_turns_it_on_and_a_doubtful_url_is_refused() {
        let parse =
            |query| Target::parse(&format!("mysql://pdba:sesame@db.example.net/sds?{query}"));
        for (query, mode) in [
            ("compression=fast", Mode::Disabled),
            ("ssl-mode=REQUIRED", Mode::Required),
            ("sslMode=required&ssl_ca=/ca.pem", Mode::VerifyCa),
            ("ssl-ca=/ca.pem", Mode::VerifyIdentity),
            ("verify_ca=true", Mode::VerifyIdentity),
            ("require_ssl=true&verify_identity=false", Mode::VerifyCa),
            ("verify_ca=false&verify_identity=false&require_ssl=true", Mode::Required),
        ] {
            assert_eq!(parse(query).unwrap().mode, mode, "{query}");
        }
        for (query, why) in [
            ("ssl-mode=PREFERRED", "is one of"),
            ("ssl-mode=DISABLED&ssl-ca=/ca.pem", "turns it off"),
            ("ssl-mode=REQUIRED&require_ssl=false", "two modes"),
            ("ssl-cert=/cert.pem", "both"),
            ("password=sesame", "unknown option password"),
            ("socket=/run/other.sock", "only with the host localhost"),
            ("#sesame", "is not given as"),
        ] {
            let error = format!("{:#}", parse(query).err().unwrap());
            assert!(error.contains(why) && !error.contains("sesame"), "{error}");
        }
        assert!(!parse("prefer_socket=true").unwrap().options().unwrap().prefer_socket());
    }
}
