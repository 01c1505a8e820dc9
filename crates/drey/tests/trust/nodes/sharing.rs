use std::collections::BTreeSet;

use serde_json::json;

use super::Deployment;
use super::subscriber::Subscriber;
use crate::http::{ADMIN, Answer};
use crate::servers::wait_until;

/// nginx takes the nodes in turn, so three requests in a row reach them all.
fn on_each_node(mut send: impl FnMut() -> Answer) -> Vec<Answer> {
    let answers = Vec::from([send(), send(), send()]);
    assert_eq!(answers.iter().map(|it| it.header("x-node")).collect::<BTreeSet<_>>().len(), 3);
    answers
}

#[test]
fn own_servers_behind_nginx_act_as_one() {
    let deployment = Deployment::start();
    let front = &deployment.front;
    let [ada, bob] =
        ["ada@example.com", "bob@example.com"].map(|email| front.bearing(&deployment.register(email)));
    let subscribers = [(); 3].map(|()| Subscriber::start(&ada));
    assert_eq!(subscribers.iter().map(|it| &it.node).collect::<BTreeSet<_>>().len(), 3);

    let first = front.send("POST /visit", "").is(200);
    let browser = front.with("cookie", first.header("set-cookie").split(';').next().unwrap());
    let visits = on_each_node(|| browser.send("POST /visit", ""));
    assert_eq!(Vec::from_iter(visits.iter().map(|it| &it.text)), ["2", "3", "4"]);

    bob.json("POST /api/orders", json!({"_id": "bob's"})).is(201);
    let form = "--b\r\ncontent-disposition: form-data; name=\"paper\"; filename=\"a.txt\"\r\n\r\nsigned\r\n--b--\r\n";
    let order =
        ada.with("content-type", "multipart/form-data; boundary=b").send("POST /api/_files/orders", form);
    let id = order.is(201).json()["_id"].as_str().unwrap().to_owned();
    let paper = format!("/api/_files/orders/{id}/paper");
    let link = ada.send(&format!("POST {paper}"), "").is(200).json()["url"].as_str().unwrap().to_owned();
    let link = &link[link.find("/api/").unwrap()..];
    on_each_node(|| ada.send(&format!("GET /api/orders/{id}"), "").is(200));
    on_each_node(|| bob.send(&format!("GET /api/orders/{id}"), "").is(404));
    on_each_node(|| bob.send(&format!("GET {paper}"), "").is(404));
    for (client, path) in [(&ada, &*paper), (front, link)] {
        assert!(
            on_each_node(|| client.send(&format!("GET {path}"), "")).iter().all(|it| it.text == "signed")
        );
    }
    for subscriber in &subscribers {
        wait_until("the order is announced", || !subscriber.inserts().is_empty());
        assert_eq!(subscriber.inserts(), [&*id]);
    }

    (0..2).for_each(|_| drop(on_each_node(|| front.send("GET /api/limited", "").is(200))));
    (0..3).for_each(|_| drop(front.with("x-forwarded-for", "10.1.2.3").send("GET /api/limited", "").is(429)));

    let mut payment = 0..;
    on_each_node(|| front.send(&format!("POST /pay/{}", payment.next().unwrap()), "").is(200));
    let receipts = || front.bearing(ADMIN).send("GET /api/receipts?count=true", "").json()["total"].clone();
    wait_until("the jobs have run", || receipts() == 3);

    assert!(ada.send("POST /auth/logout", "").status < 300);
    on_each_node(|| ada.send("GET /auth/me", "").is(401));
}
