//! A card's flags for SS7.

use std::path::PathBuf;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{ArgGroup, Args};

use crate::cli::config;
use crate::signalling::ss7::{Config, Digits, PointCode, Trace};
use crate::signalling::transport::Transport;
use crate::values::Keyword;

#[derive(Args)]
#[command(next_help_heading = "SS7")]
#[command(group(ArgGroup::new("needs_point_code").multiple(true).requires("point_code")))]
pub(super) struct Flags {
    /// The card's ITU point code, as a number or as z-a-i
    #[arg(long, value_name = "CODE")]
    pub point_code: Option<PointCode>,
    /// The card's global title [default: it answers from its point code]
    #[arg(long, value_name = "DIGITS", group = "needs_point_code")]
    pub global_title: Option<Digits>,
    /// Take M3UA links on this port
    #[arg(long, value_name = "PORT", group = "needs_point_code")]
    pub m3ua_port: Option<u16>,
    /// What M3UA runs over; TCP is for tests
    #[arg(long, value_name = "TRANSPORT", default_value = "sctp", value_parser = transport())]
    pub m3ua_transport: Transport,
    /// A TOML file with links, selectors and the services' options
    #[arg(long, value_name = "FILE", group = "needs_point_code")]
    ss7_config: Option<PathBuf>,
    /// Write the messages about this DN, IMSI or IMEI of 14 digits to --trace-file
    #[arg(long, value_name = "DIGITS", group = "needs_point_code", requires = "trace_file")]
    trace_number: Option<Digits>,
    /// A pcap file, which is made anew
    #[arg(long, value_name = "FILE", requires = "trace_number")]
    trace_file: Option<PathBuf>,
}

fn transport() -> impl TypedValueParser<Value = Transport> {
    PossibleValuesParser::new(["sctp", "tcp"])
        .try_map(|word| Transport::from_option("transport", &word))
}

impl Flags {
    pub fn config(&self) -> anyhow::Result<Config> {
        let read = |path| config::read(path, |it: &mut Config| it.check());
        self.ss7_config.as_deref().map_or(Ok(Config::default()), read)
    }

    pub fn trace(&self) -> anyhow::Result<Option<Trace>> {
        let both = self.trace_number.clone().zip(self.trace_file.as_deref());
        both.map(|(number, path)| Trace::open(number, path)).transpose()
    }
}
