//! Any bytes as a request, whose answers must be well formed.

use super::capabilities::Capabilities;
use super::codec::{FRAMING, Message};
use super::codes::{Outcome, application};
use super::origin::Origin;
use super::routing::Interface;
use super::{identities, s13, sh};
use crate::signalling::equipment::Register;
use crate::values::Keyword;

pub(crate) fn fuzz(input: &[u8], register: &Register) {
    (FRAMING.length)(input);
    let Some(request) = Message::new(input) else { return };
    sh::fuzz(request);
    Outcome::of(request);
    let mut faults = vec![
        request.check_form().err(),
        Capabilities::read(request, &[application::S13], false).err(),
        s13::check(register, request, ([127, 0, 0, 1], 1).into()).err(),
    ];
    for route in Interface::ALL.iter().map(|interface| interface.route()) {
        faults.push(identities::of(request, &route.sources).err());
        faults.push(route.server(request, &register.lookup).err());
    }
    let origin = Origin::new("card.example".into(), "example".into());
    for fault in faults.iter().flatten() {
        let mut out = Vec::new();
        origin.refuse(request, fault, &mut out);
        let answer = Message::new(&out).expect("it has a header");
        assert!(answer.check_form().is_ok() || matches!(fault.outcome, Outcome::Base(3000..4000)));
        assert!(answer.has_true_length() && answer.avps().broken().is_none());
        assert_eq!(Outcome::of(answer), Some(fault.outcome));
    }
}
