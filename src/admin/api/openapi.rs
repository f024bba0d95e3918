//! The OpenAPI 3.1 file. A route of any kind of record is listed once for each kind, with that one's fields.

use schemars::SchemaGenerator;
use schemars::generate::SchemaSettings;
use serde_json::{Map, Value, json};

use super::fields::{self, ANY_KIND};
use super::keys;
use super::problem::Details;
use super::receipts::KEY_BYTES_MAX;
use super::route::{Place, Route, Shapes};
use crate::front::catalog::Kind;

const PROBLEMS: [(u16, &str); 15] = [
    (400, "The JSON, the query or a header is malformed"),
    (401, "The caller is not known"),
    (403, "The caller may not do this"),
    (404, "There is no such record"),
    (408, "The body has not come in time"),
    (409, "A rule or the state of the cluster forbids it"),
    (410, "The command log no longer has that level"),
    (412, "The record is not as If-Match or If-None-Match asks"),
    (413, "It is over a limit"),
    (415, "The body is of another type"),
    (422, "A field is unknown, or its value is not valid"),
    (429, "The node has too much of this already"),
    (500, "The node cannot read its tables"),
    (503, "Nothing was done. Try again, perhaps on another node"),
    (504, "The write may have happened"),
];

fn parameter(place: &str, name: &str, description: &str, schema: Value) -> Value {
    json!({ "in": place, "name": name, "description": description, "required": place == "path", "schema": schema })
}

fn header(name: &str) -> Value {
    let text = json!({ "type": "string" });
    let (about, schema) = match name {
        "Idempotency-Key" => (
            "A repeat with the same key changes nothing, and gets the first reply",
            json!({ "type": "string", "minLength": 1, "maxLength": KEY_BYTES_MAX, "pattern": "^[!-~]([ -~]*[!-~])?$" }),
        ),
        "If-Match" => ("The ETag that the record must still have, or * for any", text),
        "If-None-Match" => ("With *, the record must not exist yet", text),
        _ => (
            "The last level that the client has had",
            json!({ "type": "string", "pattern": "^(0|[1-9][0-9]{0,17})$" }),
        ),
    };
    parameter("header", name, about, schema)
}

/// A parameter is left out, and is never null.
fn query(name: &str, mut schema: Value) -> Value {
    let about = schema.as_object_mut().and_then(|it| it.remove("description")).unwrap_or_default();
    if let Some(only) = schema["type"].get(0).cloned() {
        schema["type"] = only;
    }
    if let Some(words) = schema.get_mut("enum").and_then(Value::as_array_mut) {
        words.retain(|word| !word.is_null());
    }
    parameter("query", name, about.as_str().unwrap_or_default(), schema)
}

fn operation(route: &Route, schemas: &mut SchemaGenerator) -> Value {
    let Shapes { query: asked, body, reply } = (route.shapes)(schemas);
    let names = route.path.split('/').filter_map(|step| step.strip_prefix('{')?.strip_suffix('}'));
    let in_path = names.filter(|name| *name != "kind").map(|name| match name {
        "id" => parameter("path", name, "The job's", json!({ "type": "integer", "minimum": 1 })),
        "key" => parameter(
            "path",
            name,
            "Written as {form}",
            json!({ "type": "string", "minLength": 1 }),
        ),
        _ => parameter("path", name, "In full", json!({ "type": "string", "minLength": 1 })),
    });
    let in_query = asked["properties"].as_object().into_iter().flatten();
    let in_query = in_query.map(|(name, schema)| query(name, schema.clone()));
    let parameters =
        Vec::from_iter(in_path.chain(in_query).chain(route.headers.iter().map(|it| header(it))));

    let mut headers = json!({});
    if route.path.ends_with("{key}") && route.method != "DELETE" {
        headers["ETag"] = json!({ "description": "For If-Match", "schema": { "type": "string" } });
    }
    let successes = route.statuses.iter().map(|status| {
        let about = if *status == 201 { "The record is new" } else { "Success" };
        (status.to_string(), json!({ "description": about, "content": reply, "headers": headers }))
    });
    let is_possible = |status: u16| match status {
        410 => route.headers.contains(&"Last-Event-ID"),
        412 | 415 | 504 => route.place != Place::AnyNode || body.is_some(),
        _ => true,
    };
    let problems = PROBLEMS.iter().filter(|(status, _)| is_possible(*status)).map(|(status, _)| {
        (status.to_string(), json!({ "$ref": format!("#/components/responses/{status}") }))
    });
    let mut operation = json!({
        "operationId": route.name,
        "summary": route.about,
        "description": format!("It needs the role {}.", route.role),
        "tags": [route.path.split(['/', '.']).nth(2)],
        "parameters": parameters,
        "responses": Map::from_iter(successes.chain(problems)),
    });
    if let Some(content) = body {
        operation["requestBody"] =
            json!({ "required": route.name != "switch_over", "content": content });
    }
    operation
}

fn title(kind: &Kind) -> String {
    kind.name[..1].to_uppercase() + &kind.name[1..]
}

fn for_kind(operation: &Value, kind: &Kind) -> Value {
    let text =
        operation.to_string().replace(ANY_KIND, &title(kind)).replace("{form}", &keys::form(kind));
    let mut own: Value = serde_json::from_str(&text).expect("names need no escapes");
    own["operationId"] =
        format!("{}_{}", operation["operationId"].as_str().unwrap_or_default(), kind.name).into();
    own["tags"] = json!([kind.name]);
    own
}

pub(super) fn document(routes: &[Route], kinds: &[&Kind]) -> Map<String, Value> {
    let settings = SchemaSettings::draft2020_12()
        .with(|it| it.definitions_path = "/components/schemas".into());
    let (mut generator, mut paths) = (settings.into_generator(), json!({}));
    for route in routes {
        let (operation, method) = (operation(route, &mut generator), route.method.to_lowercase());
        if !route.path.contains("{kind}") {
            paths[route.path][method] = operation;
            continue;
        }
        for kind in kinds {
            paths[route.path.replace("{kind}", kind.name)][&method] = for_kind(&operation, kind);
        }
    }
    let content =
        json!({ "application/problem+json": { "schema": generator.subschema_for::<Details>() } });
    let responses = PROBLEMS.map(|(status, about)| {
        (status.to_string(), json!({ "description": about, "content": content }))
    });
    let mut schemas = generator.take_definitions(true);
    for kind in kinds {
        let names = ["Record", "Fields"].map(|end| title(kind) + end);
        schemas.extend(names.into_iter().zip(fields::schemas(kind)));
    }
    let about =
        "Records, transactions and operations of a provisioning database for mobile networks.";
    let parts = [
        ("openapi", json!("3.1.0")),
        (
            "info",
            json!({ "title": "pdba", "version": env!("CARGO_PKG_VERSION"), "description": about }),
        ),
        ("security", json!([{ "token": [] }])),
        ("paths", paths),
        (
            "components",
            json!({
                "schemas": schemas,
                "responses": Map::from_iter(responses),
                "securitySchemes": { "token": { "type": "http", "scheme": "bearer", "description": "From `pdba token add`" } },
            }),
        ),
    ];
    parts.into_iter().map(|(name, part)| (name.into(), part)).collect()
}
