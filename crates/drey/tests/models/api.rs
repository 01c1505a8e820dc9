use drey::apps::api::Api;
use drey::web::testing::TestClient;
use drey::web::{Config, Server};
use drey::{Error, Result};
use serde_json::{Value, json};

use crate::hooks::{INSERT, SOFT_DELETE, Task, UPDATE, calls};
use crate::sites::Site;

on_every_engine!(writes_through_the_api_run_the_hooks);

async fn writes_through_the_api_run_the_hooks(site: &Site) -> Result<()> {
    let server = Server::new().app(Api::new()).setup(|app| {
        app.model::<Task>();
    });
    let config = Config::default().set("db", &*site.url).set("admin_token", "secret");
    let client = TestClient::with_config(server, config).await.map_err(Error::other)?;
    let (db, all, one) = (client.site().db(), "/api/tasks", "/api/tasks/1");
    let send = async |method, path, body: Value| {
        let response = client.request(method, path).header("authorization", "Bearer secret").json(body).await;
        (response.status.as_u16(), serde_json::from_slice::<Value>(&response.body).unwrap_or_default())
    };

    let (status, task) = send("POST", all, json!({"_id": 1, "title": "Sweep"})).await;
    assert_eq!((status, &task["slug"], &*calls(db).await?), (201, &json!("sweep"), INSERT));
    let (status, task) = send("PATCH", one, json!({"title": "Mop"})).await;
    assert_eq!((status, &task["slug"], &*calls(db).await?), (200, &json!("mop"), UPDATE));
    let (status, problem) = send("PUT", one, json!({"title": "after_save"})).await;
    assert_eq!((status, &problem["errors"]), (422, &json!([{"field": "title", "detail": "after_save"}])));
    assert_eq!((send("DELETE", one, Value::Null).await.0, &*calls(db).await?), (204, SOFT_DELETE));
    assert_eq!(send("GET", one, Value::Null).await.0, 404);
    Ok(())
}
