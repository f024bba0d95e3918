//! The one write of UDR's profiles that no PDBI command makes.

use super::action::{self, Action};
use crate::front::Parsed;
use crate::models::epap::code::invalid_value;
use crate::models::epap::command::Write;
use crate::models::epap::records::{Imsi, SingleDn};
use crate::models::epap::wire::{Dialect, Style, parse};
use crate::values::Number;

/// Makes or replaces the DN of an `ent_sub`, on this IMSI or on none.
pub(crate) fn parse_placed(command: &str, imsi: Option<&str>) -> Parsed {
    let style = Style::plain(Dialect::Full);
    let placed = || {
        let imsi = imsi.map(|it| Number::parse(it).and_then(Imsi::new));
        let imsi = imsi.map(|it| it.ok_or_else(|| invalid_value("imsi"))).transpose()?;
        match parse::request(command, style).and_then(action::write_of)? {
            Write::EnterDns { dns, routing, .. } => {
                Ok(Action::Write(Write::PlaceDn(SingleDn { dn: dns[0], imsi, routing })))
            }
            _ => Err(invalid_value("dn")),
        }
    };
    action::parsed(placed(), style)
}
