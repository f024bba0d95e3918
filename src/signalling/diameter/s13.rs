//! The equipment check of 4G (3GPP TS 29.272, 6 and 7.2.19).

use std::net::SocketAddr;

use super::codec::Message;
use super::codes::{Outcome, avp};
use super::fault::Result;
use crate::signalling::digits::is_decimal;
use crate::signalling::equipment::{Register, Standing, Unchecked};

/// Gives the Equipment-Status.
pub(super) fn check(register: &Register, request: Message, asker: SocketAddr) -> Result<u32> {
    request.check_avps(|code| [avp::TERMINAL_INFORMATION, avp::USER_NAME].contains(&code))?;
    let terminal = request.avps().only(avp::TERMINAL_INFORMATION)?;
    let members = terminal.members().checked()?;
    members.check_known(|code| [avp::IMEI, avp::SOFTWARE_VERSION, avp::MEID].contains(&code))?;
    let imei = match members.only(avp::IMEI) {
        Ok(imei) => {
            let digits = imei.text().filter(|it| is_decimal(it) && (14..=16).contains(&it.len()));
            Some(digits.ok_or_else(|| imei.invalid("an IMEI is 14 or 15 digits"))?)
        }
        Err(_) if members.get(avp::MEID).is_some() && members.get(avp::IMEI).is_none() => None,
        Err(fault) => return Err(fault),
    };
    let imsi = request.get(avp::USER_NAME).map_or(Ok(""), |name| {
        let digits = name.text().filter(|it| is_decimal(it) && (5..=15).contains(&it.len()));
        digits.ok_or_else(|| name.invalid("an IMSI is 5 to 15 digits"))
    })?;
    match register.check(imei, imsi, asker) {
        Ok(Standing::Unknown) => Err(Outcome::EQUIPMENT_UNKNOWN.into()),
        Ok(standing) => Ok(standing as u32),
        Err(Unchecked::Invalid(why)) => Err(terminal.invalid(why)),
        Err(Unchecked::Refused(why)) => Err(why.into()),
    }
}
