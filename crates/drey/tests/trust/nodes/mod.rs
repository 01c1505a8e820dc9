//! Three servers behind nginx, on a PostgreSQL with a synchronous standby.

mod failover;
mod positions;
mod sharing;
mod subscriber;

use std::net::TcpStream;

use crate::child::Child;
use crate::http::{Client, serve_if_child, start};
use crate::servers::{Cluster, PASSWORD, Sandbox, free_port, wait_until};

const SETTINGS: &str = r#"
proxy.trusted = ["127.0.0.1"]
cache = {url = "db:", rate_limits = true}
jobs = {lease = "5s", poll = "200ms"}
rate_limits."/api/limited" = {requests = 6, per = "1h"}
uploads.fields.orders.paper = {}
collections.limited.read = "public"
collections.orders = {read = "owner", create = "user", update = "owner"}
"#;

struct Deployment {
    /// Through nginx.
    front: Client,
    nodes: Vec<(Child, Client)>,
    url: String,
    primary: Cluster,
    standby: Cluster,
    _nginx: Sandbox,
}

impl Deployment {
    fn start() -> Self {
        serve_if_child();
        let primary = Cluster::start();
        let standby = primary.standby();
        primary.sql("ALTER SYSTEM SET synchronous_standby_names = '*'");
        primary.sql("SELECT pg_reload_conf()");
        let state = || primary.sql("SELECT sync_state FROM pg_stat_replication");
        wait_until("the standby is synchronous", || state() == "sync");
        let url =
            format!("postgres://drey:{PASSWORD}@127.0.0.1:{},127.0.0.1:{}/app", primary.port, standby.port);
        let nodes: Vec<_> = (0..3).map(|_| start(&[], &url, free_port(), SETTINGS)).collect();
        let port = free_port();
        let nginx = nginx(port, nodes.iter().map(|(_, client)| client.port));
        Self { front: Client::new(port), nodes, url, primary, standby, _nginx: nginx }
    }

    /// Gives the token of a new user.
    fn register(&self, email: &str) -> String {
        let user = serde_json::json!({"email": email, "password": "correct horse"});
        self.front.json("POST /auth/register", user).is(200).json()["token"].as_str().unwrap().to_owned()
    }
}

/// With the file that the manual hands out.
fn nginx(port: u16, nodes: impl Iterator<Item = u16>) -> Sandbox {
    let site = include_str!("../../../../../deploy/nginx.conf")
        .replace("listen 80;", &format!("listen 127.0.0.1:{port};"));
    let site = nodes
        .zip(8081..)
        .fold(site, |site, (own, given)| site.replace(&format!(":{given} "), &format!(":{own} ")));
    let folders = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|it| format!("{it}_temp_path {it};"))
        .concat();
    let sandbox = Sandbox::create();
    let settings = format!(
        "pid nginx.pid; worker_shutdown_timeout 1s; events {{}} http {{ access_log off; {folders}\n{site}}}"
    );
    sandbox.write("nginx.conf", &settings);
    sandbox.run("nginx", &["-p", sandbox.folder.to_str().unwrap(), "-c", "nginx.conf", "-e", "log"]);
    wait_until("nginx listens", || TcpStream::connect(("127.0.0.1", port)).is_ok());
    sandbox
}
