//! The apps that exchange documents with other programs over HTTP.

#[cfg(feature = "api")]
pub mod api;
#[cfg(feature = "realtime")]
pub mod realtime;
#[cfg(feature = "uploads")]
pub mod uploads;
#[cfg(feature = "webhooks")]
pub mod webhooks;
