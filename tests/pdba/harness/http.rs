//! Plain HTTP, for the API, the console's calls and the monitoring pages.

use std::time::Duration;

use serde_json::Value;
use ureq::http::{Request, Response};

use super::{Node, PATIENCE};

/// Any status is an answer. `None` if there is none.
pub fn request(
    method: &str,
    url: &str,
    headers: &[(&str, &str)],
    body: &[u8],
) -> Option<Response<String>> {
    request_within(PATIENCE * 2, method, url, headers, body)
}

pub fn request_within(
    wait: Duration,
    method: &str,
    url: &str,
    headers: &[(&str, &str)],
    body: &[u8],
) -> Option<Response<String>> {
    let config = ureq::Agent::config_builder().proxy(None).http_status_as_error(false);
    let agent = config.timeout_global(Some(wait)).build().new_agent();
    let request = Request::builder().method(method).uri(url);
    let request =
        headers.iter().fold(request, |request, (name, value)| request.header(*name, *value));
    let answer = if method.starts_with('P') {
        agent.run(request.body(body).unwrap())
    } else {
        agent.run(request.body(()).unwrap())
    };
    let (parts, mut body) = answer.ok()?.into_parts();
    Some(Response::from_parts(parts, body.read_to_string().ok()?))
}

impl Node {
    pub fn url(&self, path: &str) -> String {
        format!("http://{}:5880{path}", self.ip)
    }

    #[track_caller]
    pub fn get(&self, path: &str) -> Response<String> {
        request("GET", &self.url(path), &[], b"").unwrap()
    }

    /// A call as the console's page makes it.
    #[track_caller]
    pub fn call(&self, cookie: &str, method: &str, message: Value) -> Response<String> {
        let headers = [("x-pdba-console", "1"), ("cookie", cookie)];
        request(
            "POST",
            &self.url(&format!("/api/{method}")),
            &headers,
            message.to_string().as_bytes(),
        )
        .unwrap()
    }

    /// `series` is a name with its labels, as the page has it.
    pub fn metric(&self, series: &str) -> Option<f64> {
        self.get("/metrics")
            .body()
            .lines()
            .find_map(|line| line.strip_prefix(series)?.strip_prefix(' ')?.parse().ok())
    }
}
