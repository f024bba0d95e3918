//! The HTTP API.

mod access;
mod equivalence;
mod interop;
mod operations;
mod records;
mod retries;
mod udr;

use serde_json::Value;
use ureq::http::HeaderMap;

use crate::harness::Node;
use crate::harness::http::request;

#[derive(Debug)]
struct Reply {
    status: u16,
    headers: HeaderMap,
    text: String,
    /// Null unless it is JSON.
    body: Value,
}

impl Reply {
    #[track_caller]
    fn is(self, status: u16) -> Value {
        assert_eq!(self.status, status, "{self:#?}");
        self.body
    }

    /// It is a problem with this status and return code, of a call that has done nothing.
    #[track_caller]
    fn fails(self, status: u16, code: u32) -> Value {
        assert_eq!(self.header("content-type"), "application/problem+json", "{self:#?}");
        let said = [&self.body["status"], &self.body["code"], &self.body["may_have_happened"]];
        assert_eq!(said, [&status.into(), &code.into(), &Value::from(false)], "{self:#?}");
        self.is(status)
    }

    fn header(&self, name: &str) -> String {
        self.headers.get(name).map_or("", |value| value.to_str().unwrap()).into()
    }

    /// The data of each server-sent event.
    fn events(&self) -> Vec<Value> {
        let data = self.text.lines().filter_map(|line| line.strip_prefix("data: "));
        data.map(|data| serde_json::from_str(data).unwrap()).collect()
    }
}

/// `line` is the method, the path after `/v1/`, and any body.
#[track_caller]
fn call_with(node: &Node, line: &str, headers: &[(&str, &str)]) -> Reply {
    let mut parts = line.splitn(3, ' ');
    let [method, path, body] = [(); 3].map(|()| parts.next().unwrap_or_default());
    let url = node.url(&format!("/v1/{path}"));
    let (parts, text) = request(method, &url, headers, body.as_bytes()).unwrap().into_parts();
    let body = serde_json::from_str(&text).unwrap_or_default();
    Reply { status: parts.status.as_u16(), headers: parts.headers, text, body }
}

#[track_caller]
fn call(node: &Node, line: &str) -> Reply {
    call_with(node, line, &[])
}

fn token(node: &Node, name: &str, flags: &[&str]) -> String {
    format!("Bearer {}", node.cli(&[&["token", "add", name], flags].concat()).ok().trim())
}
