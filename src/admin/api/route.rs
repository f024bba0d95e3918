//! What a route is. Its handler's types say both how a call is read and how the OpenAPI file describes it.

use std::marker::PhantomData;
use std::sync::Arc;

use bytes::Bytes;
use futures::FutureExt;
use futures::future::BoxFuture;
use futures::stream::BoxStream;
use percent_encoding::percent_decode_str;
use schemars::{JsonSchema, SchemaGenerator};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::call::{Answer, Call};
use super::problem::{Problem, Result};
use super::values::Strict;
use crate::admin::tokens::Role;
use crate::proto::internal::HttpReply;

pub(super) const JSON: &str = "application/json";

/// Where a call runs.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Place {
    AnyNode,
    Active,
    /// The same, with a body of any length.
    ActiveWithFile,
}

/// The parts of the OpenAPI file that come from a handler's types.
pub(super) struct Shapes {
    pub query: Value,
    /// By media type.
    pub body: Option<Value>,
    pub reply: Value,
}

type Handler = dyn Fn(Arc<Call>) -> BoxFuture<'static, Result<Answer>> + Send + Sync;

pub(crate) struct Route {
    pub method: &'static str,
    pub path: &'static str,
    pub(super) name: &'static str,
    pub(super) about: &'static str,
    pub role: Role,
    pub place: Place,
    pub(super) headers: &'static [&'static str],
    /// Those of a success.
    pub(super) statuses: &'static [u16],
    pub(super) shapes: fn(&mut SchemaGenerator) -> Shapes,
    pub(super) run: Box<Handler>,
}

/// A request's body.
pub(super) trait Input: Sized + Send {
    fn read(call: &Call) -> Result<Self>;
    fn content(schemas: &mut SchemaGenerator) -> Option<Value>;
}

pub(super) trait Output {
    fn answer(self) -> Answer;
    fn content(schemas: &mut SchemaGenerator) -> Value;
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct NoQuery {}

impl Input for () {
    fn read(call: &Call) -> Result<()> {
        let is_empty = matches!(call.body.trim_ascii(), b"" | b"{}");
        is_empty.then_some(()).ok_or_else(|| Problem::new(400, "this call takes no body"))
    }

    fn content(_: &mut SchemaGenerator) -> Option<Value> {
        None
    }
}

pub(super) struct Json<T>(pub T);

impl Call {
    /// Without its parameters, and in lower case.
    pub(super) fn media_type(&self) -> String {
        self.head.content_type.split(';').next().unwrap_or_default().trim().to_ascii_lowercase()
    }

    pub(super) fn text(&self) -> Result<&str> {
        let text =
            str::from_utf8(&self.body).map_err(|_| Problem::new(400, "the body is not UTF-8"));
        Ok(text?.trim_start_matches('\u{feff}'))
    }
}

fn in_its_field(status: u16, error: serde_path_to_error::Error<impl ToString>) -> Problem {
    let (path, why) = (error.path().to_string(), error.inner().to_string());
    match &*path {
        "." | "?" => Problem::new(status, why),
        path => Problem::new(status, format!("{path}: {why}")).in_field(path),
    }
}

impl<T: DeserializeOwned + JsonSchema + Send> Input for Json<T> {
    fn read(call: &Call) -> Result<Self> {
        let media_type = call.media_type();
        // The last is what curl says unless it is told.
        let known = ["", JSON, "application/merge-patch+json", "application/x-www-form-urlencoded"];
        if !known.contains(&&*media_type) {
            return Err(Problem::new(415, format!("the body must be {JSON}, not {media_type}")));
        }
        let malformed = |error| Problem::new(400, format!("the body is not valid JSON: {error}"));
        let Strict(value) = serde_json::from_str(call.text()?).map_err(malformed)?;
        serde_path_to_error::deserialize(value).map(Self).map_err(|it| in_its_field(422, it))
    }

    fn content(schemas: &mut SchemaGenerator) -> Option<Value> {
        Some(json!({ JSON: { "schema": schemas.subschema_for::<T>() } }))
    }
}

/// A reply whose body is a `T`.
pub(super) struct Sent<T>(pub HttpReply, PhantomData<T>);

impl<T: Serialize> Sent<T> {
    pub fn ok(value: T) -> Result<Self> {
        Ok(HttpReply::json(200, &value).into())
    }

    pub fn at(level: u64, value: T) -> Result<Self> {
        Ok(HttpReply { level: Some(level), ..HttpReply::json(200, &value) }.into())
    }
}

impl<T> From<HttpReply> for Sent<T> {
    fn from(reply: HttpReply) -> Self {
        Self(reply, PhantomData)
    }
}

impl<T: JsonSchema> Output for Sent<T> {
    fn answer(self) -> Answer {
        Answer::Reply(self.0)
    }

    fn content(schemas: &mut SchemaGenerator) -> Value {
        json!({ JSON: { "schema": schemas.subschema_for::<T>() } })
    }
}

/// Server-sent events, each with a `T` as its data.
pub(super) struct Events<T>(pub BoxStream<'static, Bytes>, pub PhantomData<T>);

impl<T: JsonSchema> Output for Events<T> {
    fn answer(self) -> Answer {
        Answer::Events(self.0)
    }

    fn content(schemas: &mut SchemaGenerator) -> Value {
        let data = schemas.subschema_for::<T>();
        let text = json!({ "type": "string" });
        let event =
            json!({ "type": "object", "properties": { "id": text, "event": text, "data": text } });
        json!({ "text/event-stream": { "schema": event, "x-data": data } })
    }
}

impl Route {
    /// `line` is the method and the path. It is a read until it is said to be more.
    pub(super) fn new<Query, Body, Reply, Replied>(
        line: &'static str,
        name: &'static str,
        handler: fn(Arc<Call>, Query, Body) -> Replied,
        about: &'static str,
    ) -> Self
    where
        Query: DeserializeOwned + JsonSchema + Send + 'static,
        Body: Input + 'static,
        Reply: Output,
        Replied: Future<Output = Result<Reply>> + Send + 'static,
    {
        let run = move |call: Arc<Call>| {
            let answer = async move {
                let pairs = form_urlencoded::parse(call.head.query.as_bytes());
                let query =
                    serde_path_to_error::deserialize(serde_urlencoded::Deserializer::new(pairs));
                let (query, body) =
                    (query.map_err(|it| in_its_field(400, it))?, Body::read(&call)?);
                Ok(handler(call, query, body).await?.answer())
            };
            answer.boxed()
        };
        let shapes = |schemas: &mut SchemaGenerator| Shapes {
            query: Query::json_schema(schemas).into(),
            body: Body::content(schemas),
            reply: Reply::content(schemas),
        };
        let (method, path) = line.split_once(' ').expect("a route has a method and a path");
        let (role, place, run) = (Role::Read, Place::AnyNode, Box::new(run));
        Self { method, path, name, about, role, place, headers: &[], statuses: &[200], shapes, run }
    }

    pub(super) fn writes(self, headers: &'static [&'static str]) -> Self {
        Self { role: Role::Write, place: Place::Active, headers, ..self }
    }

    /// What stands for each `{…}`, if the path is this route's.
    pub(super) fn names_in(&self, path: &str) -> Option<Vec<String>> {
        let (mut steps, mut names) = (path.split('/'), Vec::new());
        for own in self.path.split('/') {
            match steps.next()? {
                step if own.starts_with('{') && !step.is_empty() => names.push(step),
                step => (step == own).then_some(())?,
            }
        }
        let decode = |name| Some(percent_decode_str(name).decode_utf8().ok()?.into());
        steps.next().is_none().then(|| names.into_iter().map(decode).collect())?
    }
}
