use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::process::Command;

use serde_json::{Value, json};

use crate::server::Server;
use crate::servers::wait_until;
use crate::workdir::{Workdir, assert_mentions};

#[test]
fn a_worker_alone_delivers_what_the_server_enqueued() {
    let (dir, receiver) = (Workdir::new(), TcpListener::bind("127.0.0.1:0").unwrap());
    let (address, secret) = (receiver.local_addr().unwrap(), "A".repeat(32));
    let endpoint = format!("url = 'http://{address}/'\nsecret = '{secret}'\ncollections = ['orders']");
    let server = Server::start(&dir, &format!("[jobs]\nwork = false\n[webhooks.crm]\n{endpoint}"));
    server.admin("POST /api/orders", "{}").is(201);
    let jobs = |state: &str| -> Vec<Value> { dir.run(&["jobs", "list", "--state", state]).lines() };
    wait_until("the change is enqueued", || jobs("ready").len() == 1);
    server.stop();

    let id = jobs("ready")[0]["id"].as_str().unwrap().to_owned();
    assert_eq!(dir.run(&["jobs", "cancel", &id]).json()["state"], "cancelled");
    dir.run(&["jobs", "cancel", &id]).fails(&["cannot be cancelled"]);
    assert_eq!(dir.run(&["jobs", "retry", &id]).json()["state"], "ready");
    dir.run(&["jobs", "work", "--queue", "webhook"]).fails(&["no queue `webhook`", "webhooks"]);

    let worker = dir.command(&["jobs", "work", "--queue", "webhooks"]).spawn().unwrap();
    let (mut connection, _) = receiver.accept().unwrap();
    let head: String =
        BufReader::new(&connection).lines().map(Result::unwrap).take_while(|it| !it.is_empty()).collect();
    // Told to stop in the middle of a job, it finishes that.
    assert!(Command::new("kill").arg(worker.id().to_string()).status().unwrap().success());
    connection.write_all(b"HTTP/1.1 204 No Content\r\n\r\n").unwrap();
    assert!(worker.wait_with_output().unwrap().status.success());
    assert_mentions(&head, &[&format!("webhook-id: {id}")]);
    let counts = json!({"scheduled": 0, "ready": 0, "running": 0, "done": 1, "failed": 0, "cancelled": 0});
    assert_eq!(dir.run(&["jobs", "count"]).json(), counts);
}

#[test]
fn the_commands_explain_themselves() {
    let dir = Workdir::new();
    for command in ["jobs", "jobs work", "jobs list", "jobs count", "jobs retry", "jobs cancel", "test-mail"]
    {
        let words: Vec<_> = command.split(' ').chain(["--help"]).collect();
        assert_mentions(&dir.run(&words).succeeds(), &["Examples:", &format!("  drey {command}")]);
    }
    dir.run(&["test-mail", "ada@example.com"]).fails(&["`mail.host`"]);
    dir.run(&["jobs", "retry", "7"]).fails(&["there is no job \"7\""]);
}
