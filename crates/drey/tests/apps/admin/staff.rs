//! Staff get what the rules give, and no more.

use std::collections::BTreeSet;

use super::form::{follow, open, post};
use super::*;

const RULES: &str = r#"
    admin.staff = ["editor", "viewer", "porter"]
    [collections.articles]
    read = [{ "$caller" = "role:editor", state = "draft" }, "role:viewer"]
    create = "role:editor"
    update = "role:editor"
    delete = { "$caller" = "role:editor", price = 10 }
    fields.serial.write = "admin"
"#;
const ROLES: [&str; 5] = ["user", "porter", "viewer", "editor", "admin"];

/// The route under the collection, and the status for each of [`ROLES`].
const MATRIX: [(&str, [u16; 5]); 13] = [
    ("GET ", [403, 403, 200, 200, 200]),
    ("GET /options", [403, 403, 200, 200, 200]),
    ("GET /trash", [403, 403, 403, 200, 200]),
    ("GET /new", [403, 403, 403, 200, 200]),
    ("GET /doc/{id}", [403, 403, 200, 200, 200]),
    ("GET /doc/{id}/history", [403, 403, 200, 200, 200]),
    ("GET /doc/{id}/files/{file}", [403, 403, 200, 200, 200]),
    ("GET /doc/{id}/restore", [403, 403, 403, 200, 200]),
    ("POST ", [403, 403, 403, 303, 303]),
    ("POST /trash", [403, 403, 403, 303, 303]),
    ("POST /new", [403, 403, 403, 303, 303]),
    ("POST /doc/{id}", [403, 403, 403, 303, 303]),
    ("POST /doc/{id}/restore", [403, 403, 403, 303, 303]),
];

#[tokio::test]
async fn each_role_gets_its_answer_from_each_route() {
    for (route, statuses) in MATRIX {
        for (role, status) in [("", 303)].into_iter().chain(ROLES.into_iter().zip(statuses)) {
            let (world, _) = stage("memory:", RULES).await;
            let caller = if role.is_empty() { world.anonymous() } else { world.user("bob", &[role]).await };
            let (articles, file) =
                (world.db().collection("articles"), world.db().files().put("a.txt", "a").await.unwrap());
            let since = stored(world.db(), 1).await["_updated_at"].as_str().unwrap().to_owned();
            articles.update(1, json!({"$set": {"papers": [file], "secret": "s3cret too"}})).await.unwrap();
            articles.insert(article(4, "Binned", json!({"secret": "s3cret"}))).await.unwrap();
            articles.delete(4).await.unwrap();
            let everything = async || articles.all().with_deleted().all().await.unwrap();
            let (before, (method, rest)) = (everything().await, route.split_once(' ').unwrap());
            let mut path = format!("{LIST}{}", rest.replace("{id}", "1").replace("{file}", file.id()));
            path += &if rest.ends_with("restore") { format!("?version=1&of={since}") } else { String::new() };
            let fields =
                r#"{"title": "New", "body": "", "state": "draft", "price": 1, "featured": true, "tags": []}"#;
            let request = match (method, rest) {
                ("GET", _) => caller.get(&path).as_browser(),
                (_, "") => post(&caller, &path, &[("action", "delete"), ("id", "1"), ("confirmed", "yes")]),
                (_, "/trash") => post(&caller, &path, &[("action", "restore"), ("id", "4")]),
                (_, "/doc/{id}/restore") => post(&caller, &path, &[("rev", "2")]),
                _ => [("rev", "2"), ("base", "{}"), ("json", fields), ("do", "save")]
                    .iter()
                    .fold(caller.send(&format!("POST {path}"), Value::Null), |request, it| {
                        request.field(it.0, it.1)
                    }),
            };
            let response = request.await;
            assert_eq!(response.status, status, "{route} as {role:?}: {}", response.text());
            assert!(
                role == "admin" || !response.text().to_lowercase().contains("s3cret"),
                "{route} as {role}"
            );
            let writes = method == "POST" && status == 303 && !role.is_empty();
            assert_eq!(everything().await != before, writes, "{route} as {role:?}");
            assert!(!role.is_empty() || response.header("location").starts_with("/auth/login?next="));
        }
    }
}

#[tokio::test]
async fn every_route_of_a_collection_has_a_row() {
    let (world, _) = stage("memory:", "").await;
    let lines = world.client.site().routes().iter().flat_map(|route| {
        let rest = route.path.strip_prefix("/admin/data/{collection}");
        route.methods.iter().filter_map(move |method| Some(format!("{method} {}", rest?)))
    });
    assert_eq!(lines.collect::<BTreeSet<_>>(), MATRIX.map(|it| it.0.to_owned()).into());
}

#[tokio::test]
async fn an_editor_meets_neither_hidden_fields_nor_closed_documents() {
    let (world, admin) = stage("memory:", RULES).await;
    let (editor, articles) = (world.user("eve", &["editor"]).await, world.db().collection("articles"));
    let list = open(&editor, &format!("{LIST}?column=secret&column=title&column=author")).await;
    assert_eq!(list.titles(), ["The Last Man", "Moby-Dick"]);
    for absent in ["Secret", "Melville", "/admin/data/authors", "Announce", "/admin/manage"] {
        assert!(!list.html.contains(absent), "{absent}");
    }
    for query in
        ["sort=secret", "field=secret&op=starts&value=s", "is.secret=s3cret", "filter=%7B%22secret%22:1%7D"]
    {
        editor.get(&format!("{LIST}?{query}")).as_browser().await.expect(403);
    }
    editor.get(&format!("{LIST}/doc/2")).await.expect(404);
    editor.get(&format!("{LIST}/doc/2/history")).await.expect(404);
    post(&editor, LIST, &[("action", "app:Announce"), ("id", "1"), ("confirmed", "yes")]).await.expect(403);
    let partly =
        post(&editor, LIST, &[("action", "delete"), ("id", "1"), ("id", "3"), ("confirmed", "yes")]).await;
    assert_eq!(follow(&editor, partly).await.titles().len(), 2);

    let form = open(&editor, FIRST).await;
    assert_eq!(["f.secret", "f.serial", "f.author"].map(|it| form.value(it)), [None; 3]);
    form.set("f.title", "Edited")
        .and("f.secret", "mine")
        .and("f.serial", "1")
        .press("save")
        .await
        .expect(303);
    let now = stored(world.db(), 1).await;
    assert_eq!(
        json!([now["title"], now["secret"], now["serial"], now["author"]]),
        json!(["Edited", "s3cret", null, "hm"])
    );
    let json = open(&editor, &format!("{FIRST}?view=json")).await;
    for added in ["{\"secret\": \"x\",", "{\"serial\": 1,"] {
        json.clone()
            .set("json", &json.value("json").unwrap().replacen('{', added, 1))
            .then("save", 403)
            .await;
    }
    assert_eq!(stored(world.db(), 1).await, now);

    // The first version of this one was not theirs to read.
    let since = stored(world.db(), 2).await["_updated_at"].as_str().unwrap().to_owned();
    articles.update(2, json!({"$set": {"state": "draft", "title": "Renamed"}})).await.unwrap();
    let history = format!("{LIST}/doc/2/history");
    assert!(!open(&editor, &history).await.html.contains("Frankenstein"));
    assert_has(&open(&admin, &history).await.html, &["Frankenstein"]);
    editor.get(&format!("{LIST}/doc/2/restore?version=1&of={since}")).await.expect(404);

    articles.all().delete().await.unwrap();
    assert_eq!(open(&editor, &format!("{LIST}/trash")).await.titles(), ["Edited"]);
    post(&editor, &format!("{LIST}/trash"), &[("action", "restore"), ("id", "3")]).await.expect(303);
    assert_eq!(articles.all().count().await.unwrap(), 0);
}

#[tokio::test]
async fn a_viewer_gets_no_inputs_and_an_apps_page_is_for_staff() {
    let (world, _) = stage("memory:", RULES).await;
    let viewer = world.user("vic", &["viewer"]).await;
    let page = open(&viewer, FIRST).await;
    assert_has(&page.html, &["not change it", "Nantucket", "href=\"/admin/report\""]);
    assert!(!page.html.contains("name=\"f.") && !page.html.contains("name=\"do\""));
    assert_has(
        &open(&viewer, "/admin/report").await.html,
        &[&format!("For {}", viewer.id), "/admin/data/articles"],
    );
    world.user("bob", &[]).await.get("/admin/report").await.expect(403);
    world.anonymous().get("/admin/report").await.expect(303);
}
