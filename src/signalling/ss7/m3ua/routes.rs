//! The links that carry traffic, and which of them leads to a point code.

use std::collections::BTreeMap;

use super::codec::Data;
use crate::signalling::ss7::config::PointCode;
use crate::signalling::ss7::sccp::Cause;
use crate::signalling::transport::Outbox;

pub(super) struct Route {
    pub outbox: Outbox,
    pub context: Option<u32>,
    /// It leads anywhere, as one to an STP does.
    pub is_to_stp: bool,
    pub point_codes: Vec<PointCode>,
    /// For each point code.
    pub is_unavailable: Vec<bool>,
}

/// By a number that each link has to itself.
#[derive(Default)]
pub(super) struct Routes(pub BTreeMap<u64, Route>);

impl Route {
    /// `affected` has a point code, and in its first octet, how many of that one's last bits may be anything.
    pub fn mark(&mut self, affected: u32, is_available: bool) {
        let (span, code) = (1 << (affected >> 24).min(14), affected as usize & 0xff_ffff);
        if let Some(all) = self.is_unavailable.chunks_mut(span).nth(code / span) {
            all.fill(!is_available);
        }
    }
}

impl Routes {
    /// Sends data over a link that names its point code, or else the one that it came by, or else one to an STP.
    ///
    /// An answer prefers the way back. What is for the link `came_by` goes into `out`.
    pub fn send(
        &self,
        data: Data,
        is_answer: bool,
        came_by: u64,
        out: &mut Vec<u8>,
    ) -> Result<(), Cause> {
        let code = data.destination as u16;
        let rank = |(number, route): (&u64, &Route)| match *number == came_by {
            _ if route.is_unavailable.get(usize::from(code)) == Some(&true) => None,
            true if is_answer => Some(3),
            _ if route.point_codes.contains(&PointCode(code)) => Some(2),
            true => Some(1),
            false => route.is_to_stp.then_some(0),
        };
        let best = self.0.iter().filter_map(rank).max();
        let equals = || self.0.iter().filter(|it| best.is_some() && rank(*it) == best);
        match equals().nth(usize::from(data.sls) % equals().count().max(1)) {
            Some((number, route)) if *number != came_by => {
                let mut bytes = Vec::new();
                Data { context: route.context, appearance: None, ..data }.write(&mut bytes);
                return route.outbox.offer(&bytes).then_some(()).ok_or(Cause::Congestion);
            }
            None if !is_answer && self.0.contains_key(&came_by) => {
                return Err(Cause::NetworkFailure);
            }
            _ => data.write(out),
        }
        Ok(())
    }
}
