//! The application through HTTP and in a browser.

// Drey's own tests use the rest of these two.
#[allow(dead_code)]
#[path = "../../../../crates/drey/tests/web/browser.rs"]
mod browser;
#[allow(dead_code)]
#[path = "../../../../crates/drey/tests/web/review.rs"]
mod review;

mod chromium;
mod notes_site;

use drey::web::Config;

const PASSWORD: &str = "correct horse";

/// The example's own, with the packages that `scripts/provide-npm` installs.
fn settings() -> Config {
    let packages = browser::npm("");
    Config::from_toml(include_str!("../../drey.toml")).set("notes.node_modules", packages.to_str().unwrap())
}
