//! Our own name, and the parts that it gives to every message that we make.

use std::sync::atomic::{AtomicU32, Ordering};

use super::codec::{Avp, ERROR, Header, Message, PROXIABLE, REQUEST, Writer};
use super::codes::{Outcome, THREE_GPP, application, avp};
use super::fault::Fault;
use crate::process::clock;

const NO_STATE: u32 = 1;

pub(super) struct Origin {
    pub host: String,
    pub realm: String,
    /// When this process started, in seconds.
    pub state_id: u32,
    last_id: AtomicU32,
}

impl Writer<'_> {
    /// With 3GPP as its vendor.
    pub(super) fn vendor_application(&mut self, id: u32) -> &mut Self {
        self.group(avp::VENDOR_APPLICATION, |members| {
            members.number(avp::VENDOR_ID, THREE_GPP).number(avp::AUTH_APPLICATION_ID, id);
        })
    }

    fn application(&mut self, id: u32) -> &mut Self {
        match application::is_stateless(id) {
            true => self.vendor_application(id).number(avp::AUTH_SESSION_STATE, NO_STATE),
            false => self.number(avp::AUTH_APPLICATION_ID, id),
        }
    }
}

impl Origin {
    pub fn new(host: String, realm: String) -> Self {
        let state_id = clock::now_s() as u32;
        // So that no end-to-end id comes again soon after a restart (RFC 6733, 3).
        let last_id = (state_id << 20 | rand::random::<u32>() >> 12).into();
        Self { host, realm, state_id, last_id }
    }

    pub fn is_named(&self, host: Avp) -> bool {
        host.data.eq_ignore_ascii_case(self.host.as_bytes())
    }

    fn sign(&self, writer: &mut Writer) {
        writer.put(avp::ORIGIN_HOST, &self.host).put(avp::ORIGIN_REALM, &self.realm);
    }

    /// Each is a session of its own, unless it is about the connection.
    pub fn request(&self, id: u32, command: u32, rest: impl FnOnce(&mut Writer)) -> Vec<u8> {
        let (end, mut out) = (self.last_id.fetch_add(1, Ordering::Relaxed), Vec::new());
        let flags = if id == application::BASE { REQUEST } else { REQUEST | PROXIABLE };
        Header { flags, command, application: id, hop: end, end }.write(&mut out, |writer| {
            if id != application::BASE {
                writer.put(avp::SESSION_ID, format!("{};{};{end}", self.host, self.state_id));
                writer.application(id);
            }
            self.sign(writer);
            rest(writer);
        });
        out
    }

    pub fn answer(
        &self,
        request: Message,
        outcome: Outcome,
        out: &mut Vec<u8>,
        rest: impl FnOnce(&mut Writer),
    ) {
        let (header, is_error) = (request.header, matches!(outcome, Outcome::Base(3000..4000)));
        let flags = header.flags & PROXIABLE | if is_error { ERROR } else { 0 };
        Header { flags, ..header }.write(out, |writer| {
            request.get(avp::SESSION_ID).inspect(|session| _ = writer.copy(session.whole));
            match outcome {
                Outcome::Base(number) => writer.number(avp::RESULT_CODE, number),
                Outcome::Experimental(number) => {
                    writer.group(avp::EXPERIMENTAL_RESULT, |members| {
                        members.number(avp::VENDOR_ID, THREE_GPP);
                        members.number(avp::EXPERIMENTAL_RESULT_CODE, number);
                    })
                }
            };
            self.sign(writer);
            if !is_error && header.application != application::BASE {
                writer.application(header.application);
            }
            if !is_error && !application::is_stateless(header.application) {
                for code in [avp::CC_REQUEST_TYPE, avp::CC_REQUEST_NUMBER] {
                    request.number(code).inspect(|number| _ = writer.number(code, *number));
                }
            }
            rest(writer);
            request.avps().every(avp::PROXY_INFO).for_each(|info| _ = writer.copy(info.whole));
        });
    }

    pub fn refuse(&self, request: Message, fault: &Fault, out: &mut Vec<u8>) {
        self.answer(request, fault.outcome, out, |writer| explain(fault, writer));
    }
}

pub(super) fn explain(fault: &Fault, writer: &mut Writer) {
    if !fault.why.is_empty() {
        writer.put_optional(avp::ERROR_MESSAGE, &fault.why);
    }
    if !fault.failed.is_empty() {
        writer.group(avp::FAILED_AVP, |members| _ = members.copy(&fault.failed));
    }
}
