//! The apps that come with Drey. Each is behind a feature of its name, and uses only what a user's own
//! app can use.

#[cfg(feature = "api")]
pub mod api;
#[cfg(feature = "jobs")]
pub mod jobs;
#[cfg(feature = "mail")]
pub mod mail;
#[cfg(feature = "webhooks")]
pub mod webhooks;
