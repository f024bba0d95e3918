//! Headless Chromium, driven over WebDriver. Elements are named by XPath.

use std::path::Path;

use serde_json::{Value, json};
use tempfile::TempDir;

use super::http::request;
use super::{Peer, eventually, program};

pub struct Browser {
    session: String,
    pub downloads: TempDir,
    _driver: Peer,
}

fn send(method: &str, url: &str, body: &Value) -> Result<Value, String> {
    let answer = request(method, url, &[], body.to_string().as_bytes()).ok_or("no answer")?;
    let value = serde_json::from_str::<Value>(answer.body()).unwrap()["value"].take();
    if answer.status().is_success() { Ok(value) } else { Err(value["message"].to_string()) }
}

impl Browser {
    pub fn start() -> Self {
        let (driver, downloads) =
            (Peer::start(program("chromedriver").arg("--port=0")), TempDir::new().unwrap());
        let port = eventually("the driver listens", || {
            Some(
                driver
                    .output()
                    .split_once("successfully on port ")?
                    .1
                    .split_once('.')?
                    .0
                    .to_owned(),
            )
        });
        let mut args = vec![
            "--headless",
            "--disable-gpu",
            "--disable-quic",
            "--no-first-run",
            "--no-proxy-server",
            "--disable-background-networking",
            "--disable-component-update",
            "--disable-sync",
            "--disable-dev-shm-usage",
            "--window-size=1360,1000",
        ];
        if rustix::process::geteuid().is_root() {
            args.push("--no-sandbox");
        }
        let options =
            json!({ "args": args, "prefs": { "download.default_directory": downloads.path() } });
        let wanted = json!({ "acceptInsecureCerts": true, "goog:chromeOptions": options });
        let url = format!("http://127.0.0.1:{port}/session");
        let session =
            send("POST", &url, &json!({ "capabilities": { "alwaysMatch": wanted } })).unwrap();
        Self {
            session: format!("{url}/{}", session["sessionId"].as_str().unwrap()),
            downloads,
            _driver: driver,
        }
    }

    fn post(&self, path: &str, body: Value) -> Result<Value, String> {
        send("POST", &format!("{}{path}", self.session), &body)
    }

    pub fn open(&self, url: &str) {
        self.post("/url", json!({ "url": url })).unwrap();
    }

    pub fn script(&self, script: &str) -> Value {
        self.post("/execute/sync", json!({ "script": script, "args": [] })).unwrap_or_default()
    }

    /// Waits until the element is there, and takes the action. The page may replace it at any time.
    #[track_caller]
    fn act(&self, xpath: &str, action: &str, body: Value) {
        eventually(&format!("{xpath} takes a {action}"), || {
            let found = self.post("/element", json!({ "using": "xpath", "value": xpath })).ok()?;
            let element = found.as_object()?.values().next()?.as_str()?;
            self.post(&format!("/element/{element}/{action}"), body.clone()).ok()
        });
    }

    /// The button or link with this text, in the dialog if one is open.
    #[track_caller]
    pub fn click(&self, text: &str) {
        self.click_within("(//dialog | //body[not(//dialog)])", text);
    }

    #[track_caller]
    pub fn click_within(&self, scope: &str, text: &str) {
        self.act(
            &format!("{scope}//*[self::button or self::a or self::option][text()='{text}']"),
            "click",
            json!({}),
        );
    }

    /// Also chooses a file, by its path.
    #[track_caller]
    pub fn type_in(&self, name: &str, text: &str) {
        let field = format!("//input[@name='{name}']");
        self.act(&field, "clear", json!({}));
        self.act(&field, "value", json!({ "text": text }));
    }

    pub fn has(&self, selector: &str) -> bool {
        self.script(&format!("return document.querySelector({selector:?}) !== null")) == true
    }

    pub fn text(&self) -> String {
        self.script("return document.body.innerText").as_str().unwrap_or_default().into()
    }

    #[track_caller]
    pub fn comes_to_show(&self, text: &str) {
        eventually(&format!("the page shows {text:?}"), || {
            self.text().contains(text).then_some(())
        });
    }

    /// What the page has failed to run or been forbidden to do.
    pub fn complaints(&self) -> Vec<Value> {
        let log = self.post("/se/log", json!({ "type": "browser" })).unwrap();
        let is_the_pages =
            |entry: &&Value| entry["level"] == "SEVERE" && entry["source"] != "network";
        log.as_array().unwrap().iter().filter(is_the_pages).cloned().collect()
    }

    /// Only if `SCREENSHOTS` names a folder.
    pub fn screenshot(&self, name: &str) {
        let Some(folder) = std::env::var_os("SCREENSHOTS") else { return };
        let picture = send("GET", &format!("{}/screenshot", self.session), &Value::Null).unwrap();
        let mut decode = program("sh");
        decode
            .args(["-c", "base64 -d > \"$0\""])
            .arg(Path::new(&folder).join(format!("{name}.png")));
        super::run(&mut decode, picture.as_str().unwrap().as_bytes()).ok();
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("--- the page\n{}", self.text());
        }
        _ = send("DELETE", &self.session, &Value::Null);
    }
}
