//! Headless Chromium, driven through chromedriver. It reaches nothing but loopback.
//!
//! Its calls block, so a test that serves the pages itself needs `#[tokio::test(flavor = "multi_thread")]`.

use std::io::{BufRead, BufReader};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use serde_json::{Value, json};

const PATIENCE: Duration = Duration::from_secs(60);

/// A path under the `node_modules` that `scripts/provide-npm` installs.
pub fn npm(path: &str) -> PathBuf {
    let home = || PathBuf::from(std::env::var_os("HOME").expect("HOME is set")).join(".cache");
    let cache = std::env::var_os("XDG_CACHE_HOME").map_or_else(home, PathBuf::from);
    let path = cache.join("drey/npm/node_modules").join(path);
    assert!(path.exists(), "{} is missing; run scripts/provide-npm", path.display());
    path
}

pub struct Browser {
    driver: Child,
    agent: ureq::Agent,
    /// The URL of the session.
    session: String,
}

impl Browser {
    pub fn start() -> Self {
        let mut driver = Command::new("chromedriver")
            .arg("--port=0")
            .stdout(Stdio::piped())
            .stderr(Stdio::null())
            .spawn()
            .expect("chromedriver is installed");
        let mut lines = BufReader::new(driver.stdout.take().unwrap()).lines().map_while(Result::ok);
        let port = lines.find_map(|line| Some(line.split_once("successfully on port ")?.1.replace('.', "")));
        std::thread::spawn(move || lines.count());
        let config = ureq::Agent::config_builder().http_status_as_error(false).proxy(None);
        let mut browser = Self {
            driver,
            agent: config.timeout_global(Some(2 * PATIENCE)).build().into(),
            session: format!("http://127.0.0.1:{}/session", port.expect("chromedriver names its port")),
        };
        let arguments = [
            "--headless",
            // CI runs as root, which the sandbox refuses.
            "--no-sandbox",
            "--disable-dev-shm-usage",
            "--disable-gpu",
            // Otherwise a colour would be checked in the middle of its transition.
            "--force-prefers-reduced-motion",
            "--disable-background-networking",
            "--disable-component-update",
            "--no-proxy-server",
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost",
            "--window-size=1000,760",
        ];
        let wanted = json!({
            "goog:chromeOptions": {"args": arguments},
            "goog:loggingPrefs": {"browser": "SEVERE"},
            "timeouts": {"implicit": PATIENCE.as_secs() * 1000},
        });
        let session = browser.command("POST", "", json!({"capabilities": {"alwaysMatch": wanted}}));
        browser.session += &format!("/{}", session["sessionId"].as_str().unwrap());
        browser
    }

    /// Sends any WebDriver command, by its path under the session, and gives its `value` or its error.
    pub fn try_command(&self, method: &str, path: &str, body: Value) -> Result<Value, String> {
        let request = ureq::http::Request::builder().method(method).uri(format!("{}{path}", self.session));
        let body = if body.is_null() { String::new() } else { body.to_string() };
        let request = request.header("content-type", "application/json").body(body).unwrap();
        let mut response = self.agent.run(request).map_err(|error| error.to_string())?;
        let text = response.body_mut().read_to_string().map_err(|error| error.to_string())?;
        let value = serde_json::from_str::<Value>(&text).map_err(|_| text)?["value"].take();
        if response.status().is_success() { Ok(value) } else { Err(value["message"].to_string()) }
    }

    #[track_caller]
    pub fn command(&self, method: &str, path: &str, body: Value) -> Value {
        self.try_command(method, path, body).unwrap_or_else(|error| panic!("{method} {path}: {error}"))
    }

    /// Sends a command of the DevTools protocol.
    #[track_caller]
    pub fn devtools(&self, command: &str, parameters: Value) -> Value {
        self.command("POST", "/goog/cdp/execute", json!({"cmd": command, "params": parameters}))
    }

    #[track_caller]
    pub fn open(&self, url: &str) {
        self.command("POST", "/url", json!({"url": url}));
    }

    /// Waits for the element, and gives the path of its commands.
    #[track_caller]
    pub fn element(&self, selector: &str) -> String {
        let found = self.command("POST", "/element", json!({"using": "css selector", "value": selector}));
        format!("/element/{}", found.as_object().unwrap().values().next().unwrap().as_str().unwrap())
    }

    #[track_caller]
    pub fn click(&self, selector: &str) {
        self.command("POST", &format!("{}/click", self.element(selector)), json!({}));
    }

    #[track_caller]
    pub fn type_into(&self, selector: &str, text: &str) {
        self.command("POST", &format!("{}/value", self.element(selector)), json!({"text": text}));
    }

    #[track_caller]
    pub fn text(&self, selector: &str) -> String {
        self.command("GET", &format!("{}/text", self.element(selector)), Value::Null).as_str().unwrap().into()
    }

    /// The value of a JavaScript expression.
    #[track_caller]
    pub fn evaluate(&self, expression: &str) -> Value {
        self.command("POST", "/execute/sync", script(expression))
    }

    /// Waits until a JavaScript expression is `true`, even across a navigation.
    #[track_caller]
    pub fn wait_until(&self, expression: &str) {
        let started = Instant::now();
        loop {
            let outcome = self.try_command("POST", "/execute/sync", script(expression));
            if outcome == Ok(Value::Bool(true)) {
                return;
            }
            assert!(started.elapsed() < PATIENCE, "`{expression}` stays {outcome:?}");
            std::thread::sleep(Duration::from_millis(25));
        }
    }

    /// Lets the system prefer `light` or `dark`.
    pub fn prefer(&self, scheme: &str) {
        let features = json!({"features": [{"name": "prefers-color-scheme", "value": scheme}]});
        self.devtools("Emulation.setEmulatedMedia", features);
    }

    /// The errors in the console since this was last asked: scripts, failed requests, and what the policy blocked.
    pub fn errors(&self) -> Vec<String> {
        let entries = self.command("POST", "/se/log", json!({"type": "browser"}));
        entries.as_array().unwrap().iter().map(|entry| entry["message"].to_string()).collect()
    }

    /// Saves `NAME.png` into the folder `DREY_SCREENSHOTS`, if that is set.
    pub fn screenshot(&self, name: &str) {
        use base64::prelude::{BASE64_STANDARD, Engine};
        let Some(folder) = std::env::var_os("DREY_SCREENSHOTS").map(PathBuf::from) else { return };
        let image = BASE64_STANDARD.decode(self.command("GET", "/screenshot", Value::Null).as_str().unwrap());
        std::fs::create_dir_all(&folder).unwrap();
        std::fs::write(folder.join(format!("{name}.png")), image.unwrap()).unwrap();
    }
}

fn script(expression: &str) -> Value {
    json!({"script": format!("return ({expression})"), "args": []})
}

impl Drop for Browser {
    fn drop(&mut self) {
        // Ending the session ends Chromium and removes its profile.
        drop(self.try_command("DELETE", "", Value::Null));
        drop(self.driver.kill());
        drop(self.driver.wait());
    }
}
