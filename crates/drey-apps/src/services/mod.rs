//! The apps that other apps call. They have no routes of their own.

#[cfg(any(feature = "api", feature = "auth"))]
pub mod audit;
#[cfg(feature = "cache")]
pub mod cache;
#[cfg(feature = "jobs")]
pub mod jobs;
#[cfg(feature = "mail")]
pub mod mail;
