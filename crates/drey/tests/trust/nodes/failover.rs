use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use drey::prelude::*;
use drey::{Result, block_on};

use super::subscriber::Subscriber;
use super::{Deployment, SETTINGS};
use crate::http::{Answer, Client, start};
use crate::servers::wait_until;

const WRITERS: usize = 4;

#[derive(Default)]
struct Load {
    /// The ids of the orders and of the payments that were acknowledged.
    acknowledged: Mutex<Vec<[String; 2]>>,
    repeats: AtomicU64,
    is_over: AtomicBool,
}

impl Load {
    /// Sends a request again until it gets through, as a client must. Nothing but the outage may be in its way.
    fn insist(&self, send: impl Fn() -> Result<Answer, ureq::Error>) -> Answer {
        for _ in 0..1200 {
            match send() {
                Ok(answer) if !matches!(answer.status, 502 | 503) => return answer,
                _ => self.repeats.fetch_add(1, SeqCst),
            };
            std::thread::sleep(Duration::from_millis(50));
        }
        panic!("the servers have not recovered");
    }

    fn write(&self, client: &Client, writer: usize) {
        for key in (0..).map(|number| format!("{writer}-{number}")).take_while(|_| !self.is_over.load(SeqCst))
        {
            let order =
                self.insist(|| client.with("idempotency-key", &key).try_send("POST /api/orders", "{}"));
            let order = order.is(201).json()["_id"].as_str().unwrap().to_owned();
            // A conflict is with an earlier try, whose answer was lost.
            let paid = self.insist(|| client.try_send(&format!("POST /pay/{key}"), ""));
            assert!(matches!(paid.status, 200 | 409), "{paid:?}");
            self.acknowledged.lock().unwrap().push([order, key]);
        }
    }

    fn goes_on(&self) {
        let count = || self.acknowledged.lock().unwrap().len();
        let wanted = count() + crate::number(crate::sites::OPERATIONS, 40) as usize;
        while count() < wanted {
            let before = count();
            wait_until("a write is acknowledged", || count() > before);
        }
    }

    fn sorted(&self, which: usize) -> Vec<String> {
        let mut ids: Vec<_> = self.acknowledged.lock().unwrap().iter().map(|it| it[which].clone()).collect();
        ids.sort();
        ids
    }
}

/// Ends the load also when the test fails.
struct Ending<'a>(&'a Load);

impl Drop for Ending<'_> {
    fn drop(&mut self) {
        self.0.is_over.store(true, SeqCst);
    }
}

#[test]
fn own_servers_behind_nginx_lose_nothing_with_a_node_and_the_primary() -> Result<()> {
    let (mut deployment, load) = (Deployment::start(), Load::default());
    let ada = deployment.front.bearing(&deployment.register("ada@example.com"));
    let subscribers = [(); 3].map(|()| Subscriber::start(&ada));
    std::thread::scope(|scope| {
        let (ada, load, _ending) = (&ada, &load, Ending(&load));
        (0..WRITERS).for_each(|writer| drop(scope.spawn(move || load.write(ada, writer))));
        load.goes_on();
        deployment.nodes[0].0.kill();
        load.goes_on();

        deployment.primary.kill();
        let survivors = &deployment.nodes[1..];
        survivors.iter().for_each(|(_, node)| drop(node.send("GET /readyz", "").is(503)));
        // A browser would not come back after an error.
        let resumed = survivors[0].1.with("last-event-id", "any").send("GET /api/_changes/limited", "");
        assert_eq!(resumed.is(200).text, "retry: 1000\n\n");
        deployment.standby.sql("SELECT pg_promote()");
        load.goes_on();
        survivors.iter().for_each(|(_, node)| drop(node.send("GET /readyz", "").is(200)));

        deployment.nodes[0] = start(&[], &deployment.url, deployment.nodes[0].1.port, SETTINGS);
        load.goes_on();
    });

    let (db, orders, payments) = (block_on(Db::open(&deployment.url))?, load.sorted(0), load.sorted(1));
    let stored = |name: &str, path: &str| {
        let documents = block_on(db.collection(name).all().sort(path).all()).unwrap();
        Vec::from_iter(documents.iter().map(|it| it[path].as_str().unwrap().to_owned()))
    };
    assert_eq!([stored("orders", "_id"), stored("payments", "_id")], [orders.clone(), payments.clone()]);
    wait_until("the jobs have run", || stored("receipts", "payment").len() >= payments.len());
    assert_eq!(stored("receipts", "payment"), payments);
    let workers = block_on(db.collection("receipts").all().distinct("node"))?.len();
    assert!(workers >= 3, "only {workers} nodes have run jobs");
    for subscriber in subscribers {
        wait_until("the events have come", || subscriber.inserts().len() >= orders.len());
        assert_eq!(subscriber.inserts(), orders);
    }
    assert_eq!(block_on(db.check())?, []);
    let repeats = load.repeats.into_inner();
    println!("{} orders, and as many jobs; {repeats} requests were sent again", orders.len());
    assert!(repeats > 0);
    Ok(())
}
