//! The console's files, which are in the binary as they are written.

use axum::Router;
use axum::http::header;
use axum::routing::get;

use super::Console;

macro_rules! files {
    ($($name:literal),*) => {
        [$((concat!("/", $name), include_str!(concat!("../../../console/", $name)))),*]
    };
}

pub(super) fn routes() -> Router<Console> {
    let files = files![
        "index.html",
        "style.css",
        "icon.svg",
        "main.js",
        "api.js",
        "dom.js",
        "overview.js",
        "charts.js",
        "records.js",
        "jobs.js",
        "connections.js",
        "logs.js",
        "reference.js",
        "settings.js"
    ];
    files.into_iter().fold(Router::new(), |router, (path, text)| {
        let (path, kind) = match path.rsplit_once('.') {
            Some((_, "html")) => ("/", "text/html; charset=utf-8"),
            Some((_, "css")) => (path, "text/css; charset=utf-8"),
            Some((_, "svg")) => (path, "image/svg+xml"),
            _ => (path, "text/javascript; charset=utf-8"),
        };
        router.route(path, get(async move || ([(header::CONTENT_TYPE, kind)], text)))
    })
}
