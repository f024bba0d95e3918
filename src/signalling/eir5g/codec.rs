//! From an HTTP request to a question, and from its answer or its fault to JSON.

use std::net::SocketAddr;

use bytes::Bytes;
use http_body_util::Full;
use hyper::header::{ALLOW, CONTENT_TYPE, HeaderValue};
use hyper::{Method, Request, Response, StatusCode};
use serde_json::{Value, json};

use super::{API_NAME, API_VERSION, Eir};
use crate::dsm::Outcome;
use crate::signalling::equipment::{Standing, Unchecked};

pub(super) const PATH: &str = "/n5g-eir-eic/v1/equipment-status";
pub(super) const UNKNOWN: &str = "ERROR_EQUIPMENT_UNKNOWN";

/// The ProblemDetails of TS 29.571.
struct Problem(StatusCode, Value);

impl Problem {
    fn new(status: StatusCode, detail: &str) -> Self {
        let title = status.canonical_reason();
        Self(status, json!({ "title": title, "status": status.as_u16(), "detail": detail }))
    }

    /// TS 29.500 ties each cause to one status, and has none for some.
    fn because(mut self, cause: &str) -> Self {
        self.1["cause"] = cause.into();
        self
    }

    fn of_param(cause: &str, name: &str, reason: &str) -> Self {
        let mut problem = Self::new(StatusCode::BAD_REQUEST, &format!("{name} {reason}"));
        problem.1["invalidParams"] =
            json!([{ "param": format!("query {name}"), "reason": reason }]);
        problem.because(cause)
    }
}

fn json_response(
    status: StatusCode,
    content_type: &'static str,
    body: &Value,
) -> Response<Full<Bytes>> {
    let mut response = Response::new(Full::from(body.to_string()));
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    if status == StatusCode::METHOD_NOT_ALLOWED {
        response.headers_mut().insert(ALLOW, HeaderValue::from_static("GET"));
    }
    response
}

/// What follows `prefix`, if that is decimal digits of one of these lengths.
fn digits_after<'a>(
    text: &'a str,
    prefix: &str,
    lengths: std::ops::RangeInclusive<usize>,
) -> Option<&'a str> {
    text.strip_prefix(prefix).filter(|digits| {
        lengths.contains(&digits.len()) && digits.bytes().all(|byte| byte.is_ascii_digit())
    })
}

/// Whether it is the MAC address or the EUI-64 of equipment that has no IMEI.
fn is_hardware_address(pei: &str) -> bool {
    let has_octets = |text: &str, count| {
        let is_octet = |it: &str| it.len() == 2 && it.bytes().all(|byte| byte.is_ascii_hexdigit());
        text.split('-').all(is_octet) && text.split('-').count() == count
    };
    match pei.split_once('-') {
        Some(("mac", rest)) => has_octets(rest.strip_suffix("-untrusted").unwrap_or(rest), 6),
        Some(("eui", rest)) => has_octets(rest, 8),
        _ => false,
    }
}

impl Eir {
    pub(super) fn respond<B>(
        &self,
        request: &Request<B>,
        asker: SocketAddr,
    ) -> Response<Full<Bytes>> {
        let _timer = self.register.lookup.meter.time();
        match self.check(request, asker) {
            Ok(status) => {
                json_response(StatusCode::OK, "application/json", &json!({ "status": status }))
            }
            Err(Problem(status, problem)) => {
                if status.is_client_error() && problem["cause"] != UNKNOWN {
                    self.register.lookup.meter.add(Outcome::Invalid, 1);
                }
                json_response(status, "application/problem+json", &problem)
            }
        }
    }

    fn check<B>(&self, request: &Request<B>, asker: SocketAddr) -> Result<&'static str, Problem> {
        if request.uri().path() != PATH {
            let problem = |status| Problem::new(status, &format!("only {PATH} is served"));
            return Err(match Vec::from_iter(request.uri().path().splitn(4, '/'))[..] {
                ["", API_NAME, version, _] if version != API_VERSION => {
                    problem(StatusCode::BAD_REQUEST).because("INVALID_API")
                }
                _ => problem(StatusCode::NOT_FOUND).because("RESOURCE_URI_STRUCTURE_NOT_FOUND"),
            });
        }
        if request.method() != Method::GET {
            return Err(Problem::new(StatusCode::METHOD_NOT_ALLOWED, "only GET is allowed"));
        }
        let params = form_urlencoded::parse(request.uri().query().unwrap_or_default().as_bytes());
        let param = |name: &str| {
            let mut values = params.filter(|(key, _)| key == name).map(|(_, value)| value);
            match (values.next(), values.next()) {
                (value, None) => Ok(value),
                _ => Err(Problem::of_param("INVALID_QUERY_PARAM", name, "is given twice")),
            }
        };
        let missing = || Problem::of_param("MANDATORY_QUERY_PARAM_MISSING", "pei", "is missing");
        let pei = param("pei")?.ok_or_else(missing)?;
        let wrong_pei =
            |why: &str| Problem::of_param("MANDATORY_QUERY_PARAM_INCORRECT", "pei", why);
        let imei = digits_after(&pei, "imei-", 15..=15).or(digits_after(&pei, "imeisv-", 16..=16));
        if imei.is_none() && !is_hardware_address(&pei) {
            return Err(wrong_pei(
                "must be imei- and 15 digits, imeisv- and 16, or a mac- or eui- address",
            ));
        }
        // Other kinds of SUPI are valid, but can override nothing.
        let supi = param("supi")?.filter(|supi| supi.starts_with("imsi-"));
        let imsi = supi.as_deref().map_or(Some(""), |supi| digits_after(supi, "imsi-", 5..=15));
        let imsi = imsi.ok_or_else(|| {
            Problem::of_param(
                "OPTIONAL_QUERY_PARAM_INCORRECT",
                "supi",
                "must be imsi- and 5 to 15 digits",
            )
        })?;

        match self.register.check(imei, imsi, asker) {
            Ok(Standing::White) => Ok("WHITELISTED"),
            Ok(Standing::Black) => Ok("BLACKLISTED"),
            Ok(Standing::Grey) => Ok("GREYLISTED"),
            Ok(Standing::Unknown) => {
                Err(Problem::new(StatusCode::NOT_FOUND, "it is on no list").because(UNKNOWN))
            }
            Err(Unchecked::Invalid(why)) => Err(wrong_pei(&why)),
            Err(Unchecked::Refused(why)) => {
                Err(Problem::new(StatusCode::SERVICE_UNAVAILABLE, &why.to_string()))
            }
        }
    }
}
