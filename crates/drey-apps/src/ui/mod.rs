//! The apps that serve pages to people.

#[cfg(feature = "admin")]
pub mod admin;
#[cfg(feature = "content")]
pub mod content;
