//! INP: a switch asks by InitialDP where a call goes.

use super::case::{Case, Decided};
use crate::dsm::Lookup;
use crate::proto::v1::question::About;
use crate::signalling::ss7::inap::{self, error};
use crate::signalling::ss7::numbers::Nature;
use crate::signalling::ss7::tcap;

pub(super) fn answer(case: &mut Case, lookup: &Lookup) -> Decided {
    let query =
        case.query(inap::INITIAL_DP, &inap::CAP_2, |it| inap::is_context(it).then_some(1))?;
    let missing = |case: &mut Case| {
        case.invalid("it has no called number", query.error(error::MISSING_PARAMETER))
    };
    let (nature, digits) = inap::called_number(query.invoke).ok_or_else(|| missing(case))?;
    // To say "continue" would be to say that it is not ported.
    let unusable =
        |case: &mut Case, why| case.invalid(why, query.error(error::UNEXPECTED_DATA_VALUE));
    let number = case.international(Nature::of(nature), &digits);
    let number = number.ok_or_else(|| unusable(case, "its number is not usable"))?;
    let (target, options) =
        (case.find(lookup, About::Dn, &number.digits)?.and_then(|it| it.target), &case.config.inp);
    Ok(query.end(&match target {
        Some(rn) if !rn.is_home && number.had_home_rn => inap::release(options.release_cause),
        Some(entity) if !entity.is_home || options.connect_own_numbers => {
            let rn = entity
                .digits()
                .ok_or_else(|| unusable(case, "its entity has no routing digits"))?;
            inap::connect(&inap::number(
                options.nature,
                options.plan,
                &options.digits.join(rn, &number.digits),
            ))
        }
        _ => tcap::invoke(inap::CONTINUE, &[]),
    }))
}
