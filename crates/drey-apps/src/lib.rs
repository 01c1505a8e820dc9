//! The apps that come with Drey. Each is behind a feature of its name, and uses only what a user's own
//! app can use.

#[cfg(feature = "api")]
pub mod access;
#[cfg(feature = "auth")]
pub mod auth;
mod http;
mod services;
mod support;
mod ui;

#[cfg(feature = "api")]
pub use http::api;
#[cfg(feature = "realtime")]
pub use http::realtime;
#[cfg(feature = "uploads")]
pub use http::uploads;
#[cfg(feature = "webhooks")]
pub use http::webhooks;
#[cfg(any(feature = "api", feature = "auth"))]
pub use services::audit;
#[cfg(feature = "cache")]
pub use services::cache;
#[cfg(feature = "jobs")]
pub use services::jobs;
#[cfg(feature = "mail")]
pub use services::mail;
#[cfg(feature = "admin")]
pub use ui::admin;
#[cfg(feature = "content")]
pub use ui::content;
