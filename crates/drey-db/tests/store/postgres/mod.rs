//! What only PostgreSQL does.

mod connecting;
mod indexing;
mod locking;
mod lone_writes;

use std::sync::OnceLock;

use crate::servers::{Cluster, with_fresh_namespace};

/// A server for the tests that look behind the engine, and a URL on it with its namespace.
pub fn inspected() -> (&'static Cluster, String, String) {
    static CLUSTER: OnceLock<Cluster> = OnceLock::new();
    let cluster = CLUSTER.get_or_init(Cluster::start);
    let url = with_fresh_namespace(&cluster.url());
    (cluster, url.clone(), url.rsplit_once('=').unwrap().1.to_owned())
}
