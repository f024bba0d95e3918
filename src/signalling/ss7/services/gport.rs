//! G-Port: the signalling relay function of 3GPP TS 23.066, and the portability query of ATI.

use super::case::{Action, Case, Decided, Query};
use crate::dsm::Lookup;
use crate::models::{Directions, Portability};
use crate::proto::v1::question::About;
use crate::signalling::ss7::config::{NotFound, Source};
use crate::signalling::ss7::map::{self, ATI, SRI, SRI_FOR_SM, error};
use crate::signalling::ss7::numbers::{Form, International, Nature};
use crate::signalling::ss7::sccp::{Cause, Title, plan};

/// MAP's numbers for natures.
const INTERNATIONAL: u8 = 1;
const NATIONAL: u8 = 2;

pub(super) fn decide(case: &mut Case, lookup: &Lookup) -> Decided {
    let (invoke, options) = (case.invoke(), &case.config.gport);
    if case.is_for(ATI) && invoke.map_or(case.is_local, map::asks_for_portability) {
        return interrogate(case, lookup);
    }
    let is_call = case.is_for(SRI) && !invoke.is_some_and(map::asks_for_optimal_routing);
    let sources = [(SRI, options.sri_number), (SRI_FOR_SM, options.sri_sm_number)];
    let source = sources.iter().find(|it| case.is_for(it.0)).map_or(Source::Title, |it| it.1);
    let Some(number) = number(case, source, is_call)? else { return Ok(Action::PassOn) };
    let found = case.find(lookup, About::Dn, &number.digits)?;
    let is_ported_out =
        found.as_ref().is_some_and(|it| it.portability() == Some(Portability::PortedOut));
    let target = found.as_ref().and_then(|it| it.target.as_ref());
    if number.had_home_rn && target.is_some_and(|it| !it.is_home) {
        case.notes
            .add(|| "another network has it as ours, so sending it on would make a loop".into());
        let query = if is_call {
            case.map_query(SRI, 1)?
        } else {
            return Ok(Action::Return(Cause::NoTranslation));
        };
        let diagnostic: &[u8] = if query.version < 3 { &[] } else { &error::MISMATCH };
        return Ok(query.end(&query.invoke.error(error::UNKNOWN_SUBSCRIBER, diagnostic)));
    }
    // A dialogue that a card has accepted cannot go elsewhere.
    let can_leave = case.continued().is_none();
    let is_relayed = target
        .is_some_and(|it| it.is_home || !is_call || (is_ported_out && options.indirect_routing));
    let is_foreign = found.as_ref().is_some_and(Directions::is_foreign);
    let is_passed_on = options.not_found == NotFound::PassOn && case.config.default_route.is_some();
    match found {
        Some(Directions { target: Some(target), .. }) if is_relayed && can_leave => {
            Ok(Action::Relay(target.into(), Title::international(plan::E164, number.digits)))
        }
        _ if is_relayed => Ok(case.map_query(SRI, 1)?.error(error::SYSTEM_FAILURE)),
        _ if !is_call => Ok(Action::PassOn),
        Some(found) if is_foreign => answer(case, &number, &found),
        None if options.not_found == NotFound::Answer => {
            answer(case, &number, &Directions::not_ported())
        }
        _ if is_passed_on && can_leave => Ok(Action::PassOn),
        _ => Ok(case.map_query(SRI, 1)?.error(error::UNKNOWN_SUBSCRIBER)),
    }
}

/// A call is never answered for the number of its title, if it asks about another.
fn number(case: &mut Case, source: Source, is_call: bool) -> Decided<Option<International>> {
    let invoke = case.invoke().filter(|_| source == Source::Map || case.title().is_none());
    let asked = invoke.and_then(map::msisdn);
    let number =
        asked.as_ref().and_then(|(nature, digits)| case.international(Nature::of(*nature), digits));
    let is_same =
        |title: &International| asked.as_ref().is_some_and(|it| title.digits.ends_with(&it.1));
    let of_title = |case: &mut Case| {
        case.number_of_title().filter(|it| !is_call || invoke.is_none() || is_same(it))
    };
    match number.or_else(|| of_title(case)) {
        None if is_call || case.is_local => {
            let query = case.map_query(SRI, 1)?;
            Err(match map::msisdn(query.invoke) {
                Some(_) => case
                    .invalid("its number is not usable", query.error(error::UNEXPECTED_DATA_VALUE)),
                None => case.mistyped(&query),
            })
        }
        number => Ok(number),
    }
}

fn too_long(case: &mut Case, query: &Query) -> Action {
    case.invalid(
        "its routing number does not fit into MAP's field",
        query.error(error::SYSTEM_FAILURE),
    )
}

fn answer(case: &mut Case, number: &International, found: &Directions) -> Decided {
    let (query, options) = (case.map_query(SRI, 1)?, &case.config.gport);
    let roaming = match &found.target {
        None => map::address(INTERNATIONAL, &number.digits),
        Some(rn) => {
            let usual = if options.digits == Form::CcRnNational { INTERNATIONAL } else { NATIONAL };
            let digits = rn.digits().map(|rn| options.digits.join(rn, &number.digits));
            digits.and_then(|it| map::address(options.nature.unwrap_or(usual), &it))
        }
    };
    let roaming = roaming.ok_or_else(|| too_long(case, &query))?;
    let imsi = found.imsi().or(options.default_imsi.as_ref().map(|it| it.0.clone()));
    let status = found.portability().filter(|_| !options.omit_status).map(|it| it as u8);
    let result = map::routing_info(query.version, imsi.as_deref(), &roaming, status);
    Ok(query.end(&query.invoke.result(SRI.0, &result)))
}

fn interrogate(case: &mut Case, lookup: &Lookup) -> Decided {
    let (query, options) = (case.map_query(ATI, 3)?, &case.config.ati);
    let (found, dn) = match (map::msisdn(query.invoke), map::imsi(query.invoke)) {
        (Some((nature, digits)), _) => {
            let number = case.international(Nature::of(nature), &digits);
            let dn = number.ok_or_else(|| query.error(error::UNEXPECTED_DATA_VALUE))?.digits;
            (case.find(lookup, About::Dn, &dn)?, Some(dn))
        }
        (None, Some(imsi)) => (case.find(lookup, About::Imsi, &imsi)?, None),
        (None, None) => return Ok(case.mistyped(&query)),
    };
    let found = found.or(options.answer_not_found.then(Directions::not_ported));
    let found = found.ok_or_else(|| query.error(error::UNKNOWN_SUBSCRIBER))?;
    let rn = found.target.as_ref().filter(|it| !it.is_home && !options.omit_rn);
    let rn = rn.map(|it| it.digits().ok_or_else(|| too_long(case, &query))).transpose()?;
    let (imsi, dn) =
        (found.imsi().filter(|_| !options.omit_imsi), dn.filter(|_| !options.omit_msisdn));
    let result = map::portability_info(
        [rn, imsi.as_deref(), dn.as_deref()],
        found.portability().map(|it| it as u8),
    );
    Ok(query.end(&query.invoke.result(ATI.0, &result.ok_or_else(|| too_long(case, &query))?)))
}
