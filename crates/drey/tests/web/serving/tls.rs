//! TLS and HTTP/2, with curl as the client.

use std::path::Path;
use std::process::Command;

use super::{assert_mentions, config, eventually, free_ports, send, server, start};

/// What it printed, if it succeeded.
pub fn curl(arguments: &[&str]) -> Option<String> {
    let output =
        Command::new("curl").args(["-qsf", "--noproxy", "*", "-m", "60"]).args(arguments).output().unwrap();
    output.status.success().then(|| String::from_utf8(output.stdout).unwrap())
}

/// Writes a new `cert.pem` and `key.pem` for 127.0.0.1, and answers their paths.
pub fn write_pair(folder: &Path) -> [String; 2] {
    let made = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
    [("cert.pem", made.cert.pem()), ("key.pem", made.signing_key.serialize_pem())].map(|(name, pem)| {
        std::fs::write(folder.join(name), pem).unwrap();
        folder.join(name).display().to_string()
    })
}

#[tokio::test(flavor = "multi_thread")]
async fn files_serve_both_versions_of_http_and_can_be_replaced() {
    let (folder, other) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let ([cert, key], [_, wrong]) = (write_pair(folder.path()), write_pair(other.path()));
    let refused = server().start(config(&format!("tls = {{ cert = '{cert}', key = '{wrong}' }}"))).await;
    assert_mentions(&refused.unwrap_err().to_string(), &["the key is not that of"]);
    let running = start(&format!("tls = {{ cert = '{cert}', key = '{key}' }}")).await;
    let ask = |version| curl(&["-i", version, "--cacert", &cert, &format!("{}/who", running.url())]);
    for (version, line) in [("--http1.1", "HTTP/1.1 200"), ("--http2", "HTTP/2 200")] {
        assert_mentions(
            &ask(version).unwrap(),
            &[line, "strict-transport", &format!("true {}", running.address())],
        );
    }
    write_pair(folder.path());
    eventually(|| ask("--http2"));
}

#[tokio::test(flavor = "multi_thread")]
async fn plain_http_is_sent_on_to_a_self_signed_server() {
    let [port] = free_ports();
    let running = start(&format!(
        "tls = {{ self_signed = true, redirect = '127.0.0.1:{port}' }}\ntimeouts.handshake = '2s'"
    ))
    .await;
    let answer = curl(&["-ikL", "-d", "abc", &format!("http://127.0.0.1:{port}/size?a=b")]).unwrap();
    assert_mentions(&answer, &["308", &format!("location: {}/size?a=b", running.url()), "\r\n\r\n3"]);
    assert_eq!(std::io::read_to_string(send(&running, "")).unwrap(), "");
}
