//! The flags of a Diameter stack, which a card and a node share.

use std::net::IpAddr;
use std::path::PathBuf;

use clap::Args;

use super::config::{self, keyword};
use crate::signalling::diameter::{Config, Options, parse_name};
use crate::signalling::transport::Transport;

#[derive(Args, Clone, Default)]
pub(super) struct Diameter {
    /// The Origin-Host of this process
    #[arg(long, value_name = "FQDN", value_parser = parse_name)]
    pub diameter_host: Option<String>,
    /// Its realm [default: the rest of that name]
    #[arg(long, value_name = "REALM", value_parser = parse_name)]
    pub diameter_realm: Option<String>,
    /// What Diameter runs over [default: tcp, or tls with --diameter-tls]
    #[arg(long, value_name = "TRANSPORT", value_parser = keyword::<Transport>())]
    pub diameter_transport: Option<Transport>,
    /// A folder with cert.pem, key.pem and the ca.pem of the peers
    #[arg(long, value_name = "DIR")]
    pub diameter_tls: Option<PathBuf>,
    /// A TOML file with peers, timers and routes
    #[arg(long, value_name = "FILE")]
    pub diameter_config: Option<PathBuf>,
}

impl Diameter {
    /// `None` if there is neither a port nor a config file. `label` starts the name that it has by default.
    pub fn options(
        self,
        label: &str,
        address: IpAddr,
        port: Option<u16>,
    ) -> anyhow::Result<Option<Options>> {
        let config = match &self.diameter_config {
            Some(path) => config::read(path, |it: &mut Config| it.check())?,
            None if port.is_some() => Config::default(),
            None => return Ok(None),
        };
        let checked = |name: Option<String>| name.as_deref().map(parse_name).transpose();
        let host = checked(self.diameter_host).map_err(anyhow::Error::msg)?;
        let usual = if self.diameter_tls.is_some() { Transport::Tls } else { Transport::Tcp };
        Ok(Some(Options {
            is_named: host.is_some(),
            host: host.unwrap_or_else(|| format!("{label}.pdba.invalid").to_ascii_lowercase()),
            realm: checked(self.diameter_realm).map_err(anyhow::Error::msg)?,
            address,
            port,
            transport: self.diameter_transport.unwrap_or(usual),
            tls: self.diameter_tls,
            config,
        }))
    }
}
