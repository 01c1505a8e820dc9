//! Certificates from pebble, the test authority of Let's Encrypt. All of it stays on loopback.
#![cfg(feature = "acme")]

use std::net::TcpStream;
use std::process::{Child, Command, Stdio};

use drey::prelude::json;

use super::tls::{curl, write_pair};
use super::{assert_mentions, config, eventually, free_ports, server};

struct Process(Child);

impl Process {
    fn start(command: &mut Command, port: u16) -> Self {
        let process = Self(command.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap());
        eventually(|| TcpStream::connect(("127.0.0.1", port)).ok());
        process
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        drop(self.0.kill());
        drop(self.0.wait());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_certificate_is_ordered_renewed_and_kept_across_a_restart() {
    let (folder, local) = (tempfile::tempdir().unwrap(), |port: u16| format!("127.0.0.1:{port}"));
    let path = |name| folder.path().join(name).display().to_string();
    let ([cert, key], [acme, management, dns, dns_management, https]) =
        (write_pair(folder.path()), free_ports());
    let settings = json!({"pebble": {
        "listenAddress": local(acme), "managementListenAddress": local(management), "certificate": cert,
        "privateKey": key, "httpPort": https, "tlsPort": https,
    }});
    std::fs::write(path("pebble.json"), settings.to_string()).unwrap();
    let mut names = Command::new("pebble-challtestsrv");
    names.args(["-http01=", "-https01=", "-tlsalpn01=", "-defaultIPv6=", "-defaultIPv4=127.0.0.1"]);
    let _names = Process::start(
        names.args(["-dns01", &local(dns), "-management", &local(dns_management)]),
        dns_management,
    );
    let mut pebble = Command::new("pebble");
    pebble.args(["-config", &path("pebble.json"), "-dnsserver", &local(dns)]);
    let pebble =
        Process::start(pebble.envs([("PEBBLE_VA_NOSLEEP", "1"), ("PEBBLE_WFE_NONCEREJECT", "0")]), acme);
    let root = format!("https://{}/roots/0", local(management));
    eventually(|| curl(&["--cacert", &cert, "-o", &path("root.pem"), &root]));

    let settings = format!(
        "[acme]\ndomains = ['a.test', 'B.test']\naccept_terms = true\nroot = '{cert}'\ndirectory = 'https://{}/dir'",
        local(acme)
    );
    let start = || server().start(config(&settings).set("db", path("site.db")).set("listen", local(https)));
    let (resolve, url) = (format!("b.test:{https}:127.0.0.1"), format!("https://b.test:{https}/who"));
    let ask = || curl(&["--cacert", &path("root.pem"), "--resolve", &resolve, "-w", " %{certs}", &url]);
    let running = start().await.unwrap();
    let first = eventually(ask);
    assert_mentions(&first, &["true b.test", "Pebble"]);

    let stored = running.site().db().reserved("web.certificates");
    stored.find(json!({"renew_at": {"$gt": 0}})).update(json!({"$set": {"renew_at": 0}})).await.unwrap();
    running.stop().await.unwrap();
    let running = start().await.unwrap();
    let second = eventually(|| ask().filter(|answer| *answer != first));
    running.stop().await.unwrap();

    drop(pebble);
    let _running = start().await.unwrap();
    assert_eq!(ask(), Some(second));
}
