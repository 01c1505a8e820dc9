//! After any message, a session goes on or is told why it ends.

use std::net::TcpStream;

use drey::prelude::*;
use drey::web::Config;
use serde_json::Value;
use tungstenite::client::IntoClientRequest;

use super::{each_seed, mutate_text, mutate_value};

const PROBE: u64 = 424_242;

#[test]
fn a_session_answers_or_aborts() {
    let rules = "collections.notes = {read = 'public', create = 'public', update = 'public', hidden = ['b']}";
    let config = Config::from_toml(rules).set("db", "memory:").set("listen", "127.0.0.1:0");
    crate::sites::run(Box::pin(async {
        let (server, mut counts) = (Server::new().app(Realtime::new()).start(config).await.unwrap(), [0; 2]);
        each_seed(500, async |random| {
            let mut request = format!("ws://{}/api/_wamp", server.address()).into_client_request().unwrap();
            request.headers_mut().insert("sec-websocket-protocol", "wamp.2.json".parse().unwrap());
            let stream = TcpStream::connect(server.address())?;
            stream.set_read_timeout(Some(crate::child::PATIENCE)).and_then(|()| stream.set_nodelay(true))?;
            let mut wire = tungstenite::client(request, stream).unwrap().0;
            let filter = random.filter(&[], 1);
            let mut messages = [
                json!([1, "drey", {"roles": {}, "authmethods": ["anonymous"]}]),
                json!([32, 1, {"filter": filter, "after": "x"}, "changes.notes"]),
                json!([48, 2, {}, "db.notes.create", [], {"doc": random.document()}]),
                json!([48, 3, {}, "db.notes.update", [{"id": random.id(), "rev": 1, "patch": random.update()}]]),
                json!([48, 4, {}, "db.notes.list", [], {"filter": filter, "sort": "-n", "limit": 2, "fields": "a"}]),
                json!([16, 5, {"acknowledge": true}, "topic.chat", ["hello"]]),
                json!([34, 6, 1]),
            ];
            let (victim, as_text) = (random.below(messages.len()), random.one_in(4));
            if !as_text {
                mutate_value(&mut messages[victim], random);
            }
            let mut texts = messages.map(|it| it.to_string());
            if as_text {
                texts[victim] = mutate_text(&texts[victim], random);
            }
            // Calls on documents keep their order, so this one is answered last.
            let probe = json!([48, PROBE, {}, "db.notes.list", [], {"limit": 0}]).to_string();
            for text in texts.iter().chain([&probe]) {
                wire.write(text.as_str().into()).unwrap();
            }
            wire.flush().unwrap();
            loop {
                let answer: Value = serde_json::from_str(wire.read().unwrap().to_text().unwrap()).unwrap();
                assert!(!answer.to_string().contains("drey.error.failed"), "{}: {answer}", texts[victim]);
                if answer[0] == 3 || answer[0] == 6 || (answer[0] == 50 && answer[1] == PROBE) {
                    counts[usize::from(answer[0] == 50)] += 1;
                    return Ok(());
                }
            }
        })
        .await?;
        assert!(counts.iter().all(|count| *count > 0), "ended and went on: {counts:?}");
        Ok(())
    }));
}
