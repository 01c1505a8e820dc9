//! Follows the orders as a browser does: after the end of a stream it comes back with the last id.

use std::io::{BufRead, BufReader};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use serde_json::Value;

use crate::http::Client;

const CHANGES: &str = "GET /api/_changes/orders";

pub struct Subscriber {
    /// The node that it began on.
    pub node: String,
    events: Arc<Mutex<Vec<(String, Value)>>>,
}

impl Subscriber {
    pub fn start(client: &Client) -> Self {
        let (client, events) = (client.clone(), Arc::<Mutex<Vec<_>>>::default());
        let (mut response, seen) = (client.open(CHANGES, b""), Arc::downgrade(&events));
        let node = response.as_ref().unwrap().headers()["x-node"].to_str().unwrap().to_owned();
        std::thread::spawn(move || {
            let (mut last_id, mut block) = (String::new(), Vec::<String>::new());
            while let Some(events) = seen.upgrade() {
                let body =
                    response.ok().filter(|it| it.status() == 200).map(|it| it.into_body().into_reader());
                for line in body.into_iter().flat_map(|it| BufReader::new(it).lines().map_while(Result::ok)) {
                    if !line.is_empty() {
                        block.push(line);
                        continue;
                    }
                    let field = |name| block.iter().find_map(|line| line.strip_prefix(name));
                    if let Some((event, data)) = field("event: ").zip(field("data: ")) {
                        events.lock().unwrap().push((event.to_owned(), serde_json::from_str(data).unwrap()));
                    }
                    last_id = field("id: ").map_or(last_id, str::to_owned);
                    block.clear();
                }
                block.clear();
                std::thread::sleep(Duration::from_millis(100));
                response = client.with("last-event-id", &last_id).open(CHANGES, b"");
            }
        });
        Self { node, events }
    }

    /// The ids of the inserts so far, sorted. Any other event, such as a resync, fails the test.
    pub fn inserts(&self) -> Vec<String> {
        let events = self.events.lock().unwrap();
        events.iter().for_each(|(event, data)| assert_eq!(event, "insert", "{data}"));
        let mut ids: Vec<_> =
            events.iter().map(|(_, data)| data["_id"].as_str().unwrap().to_owned()).collect();
        ids.sort();
        ids
    }
}
