//! The apps that come with Drey. Each is behind a feature of its name, and uses only what a user's own
//! app can use.

#[cfg(feature = "api")]
pub mod access;
#[cfg(feature = "admin")]
pub mod admin;
#[cfg(feature = "api")]
pub mod api;
#[cfg(any(feature = "api", feature = "auth"))]
pub mod audit;
#[cfg(feature = "auth")]
pub mod auth;
#[cfg(feature = "cache")]
pub mod cache;
#[cfg(any(feature = "api", feature = "auth", feature = "cache"))]
mod clock;
#[cfg(feature = "content")]
pub mod content;
#[cfg(any(feature = "cache", feature = "uploads"))]
mod flights;
#[cfg(feature = "jobs")]
pub mod jobs;
#[cfg(feature = "mail")]
pub mod mail;
#[cfg(any(feature = "auth", feature = "webhooks"))]
mod paths;
#[cfg(feature = "realtime")]
pub mod realtime;
#[cfg(any(feature = "cache", feature = "uploads"))]
mod recently_used;
#[cfg(feature = "uploads")]
pub mod uploads;
#[cfg(feature = "webhooks")]
pub mod webhooks;
