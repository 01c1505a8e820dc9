//! Sockets and the standard middleware.
