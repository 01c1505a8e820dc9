//! The admin site.
