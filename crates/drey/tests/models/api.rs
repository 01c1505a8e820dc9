use drey::apps::api::Api;
use drey::web::{Config, Server};
use drey::{Error, Result};
use serde_json::{Value, json};
use ureq::http::Request;

use crate::hooks::{INSERT, SOFT_DELETE, UPDATE, calls, tasks};
use crate::sites::Site;

on_every_engine!(writes_through_the_api_run_the_hooks);

fn send(method: &str, url: &str, body: Value) -> (u16, Value) {
    let agent = ureq::Agent::config_builder().http_status_as_error(false).proxy(None).build().new_agent();
    let request = Request::builder().method(method).uri(url).header("authorization", "Bearer secret");
    let sent = match body {
        Value::Null => agent.run(request.body(()).unwrap()),
        body => agent.run(request.header("content-type", "application/json").body(body.to_string()).unwrap()),
    };
    let (parts, mut body) = sent.unwrap().into_parts();
    (parts.status.as_u16(), serde_json::from_str(&body.read_to_string().unwrap()).unwrap_or_default())
}

async fn writes_through_the_api_run_the_hooks(site: &Site) -> Result<()> {
    let (db, mut config) = (tasks(site).await?, Config::default());
    (config.listen, config.admin_token) = ("127.0.0.1:0".into(), Some("secret".into()));
    let routes = Api::from_config(&mut config).map_err(Error::other)?.routes(db.clone());
    let server = Server::bind(&config, routes).await.map_err(Error::other)?;
    let all = format!("http://{}/api/tasks", server.address());
    let one = format!("{all}/1");
    tokio::spawn(server.run_until(std::future::pending()));

    let (status, task) = send("POST", &all, json!({"_id": 1, "title": "Sweep"}));
    assert_eq!((status, &task["slug"], &*calls(&db).await?), (201, &json!("sweep"), INSERT));
    let (status, task) = send("PATCH", &one, json!({"title": "Mop"}));
    assert_eq!((status, &task["slug"], &*calls(&db).await?), (200, &json!("mop"), UPDATE));
    let (status, problem) = send("PUT", &one, json!({"title": "after_save"}));
    assert_eq!((status, &problem["errors"]), (422, &json!([{"field": "title", "detail": "after_save"}])));
    assert_eq!((send("DELETE", &one, Value::Null).0, &*calls(&db).await?), (204, SOFT_DELETE));
    assert_eq!(send("GET", &one, Value::Null).0, 404);
    Ok(())
}
