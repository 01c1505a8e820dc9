//! Small helpers that several apps share.

#[cfg(any(feature = "api", feature = "auth", feature = "cache"))]
pub(crate) mod clock;
#[cfg(any(feature = "cache", feature = "uploads"))]
pub(crate) mod key_locks;
#[cfg(any(feature = "auth", feature = "webhooks"))]
pub(crate) mod paths;
#[cfg(any(feature = "cache", feature = "uploads"))]
pub(crate) mod recently_used;
