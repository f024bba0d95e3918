//! G-Flex: a message goes to the HLR of its subscriber.

use super::case::{Action, Case, Decided};
use crate::dsm::Lookup;
use crate::proto::v1::question::About;
use crate::signalling::ss7::map;
use crate::signalling::ss7::numbers::by_prefix;
use crate::signalling::ss7::sccp::{Title, plan};

pub(super) fn relay(case: &mut Case, lookup: &Lookup) -> Decided {
    let (options, invoke) = (&case.config.gflex, case.invoke());
    let (title, of_map) = (case.title(), invoke.and_then(map::imsi));
    let imsi = match title {
        _ if options.imsi_from_map && of_map.is_some() => of_map,
        Some((plan::E212, title)) => Some(title.digits.clone()),
        Some((plan::E214, title)) => {
            let known = by_prefix(&options.mobile_titles, &title.digits);
            known.map(|(start, rest)| [&start.0, rest].concat()).or(of_map)
        }
        Some(_) => None,
        None => of_map,
    };
    let (plan, about, digits): (_, fn(_) -> _, _) = match (imsi, title) {
        (Some(imsi), _) => (plan::E212, About::Imsi, imsi),
        (None, Some((plan::E214, _))) => {
            case.notes.add(|| "neither mobile-titles nor the message gives its IMSI".into());
            return Ok(Action::PassOn);
        }
        (None, _) => (plan::E164, About::Dn, case.number_of_title().ok_or(Action::PassOn)?.digits),
    };
    let home = case.find(lookup, about, &digits)?.and_then(|it| it.target).filter(|it| it.is_home);
    Ok(home.map_or(Action::PassOn, |hlr| {
        Action::Relay(hlr.into(), Title::international(plan, digits))
    }))
}
