//! EIR: checkIMEI.

use super::case::{Action, Case, Decided};
use crate::signalling::digits::is_decimal;
use crate::signalling::equipment::{Register, Standing, Unchecked};
use crate::signalling::ss7::map::{self, CHECK_IMEI, error};

const IMEI_DIGITS: usize = 14;

pub(super) fn check(case: &mut Case, register: &Register) -> Decided {
    let query = case.map_query(CHECK_IMEI, 1)?;
    let (imei, imsi) = map::handset(query.invoke).ok_or_else(|| case.mistyped(&query))?;
    let unexpected =
        |case: &mut Case, why: &str| case.invalid(why, query.error(error::UNEXPECTED_DATA_VALUE));
    let imei = imei.get(..IMEI_DIGITS).filter(|it| is_decimal(it) && imei.len() <= 16);
    let imei = imei.ok_or_else(|| unexpected(case, "its IMEI is not 14 to 16 digits"))?;
    [imei, &imsi].iter().for_each(|digits| case.notes.meet(digits));
    let standing =
        register.check(Some(imei), &imsi, case.asker).map_err(|unchecked| match unchecked {
            Unchecked::Invalid(why) => unexpected(case, &why),
            Unchecked::Refused(why) => Action::from(why),
        })?;
    case.notes.add(|| format!("the handset {imei} is {standing}"));
    Ok(match standing {
        Standing::Unknown => query.error(error::UNKNOWN_EQUIPMENT),
        _ => query.end(
            &query
                .invoke
                .result(CHECK_IMEI.0, &map::equipment_status(query.version, standing as u8)),
        ),
    })
}
