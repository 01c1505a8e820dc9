use drey::Result;

use super::form::{Shown, follow, open};
use super::*;
use crate::sites::Site;

on_every_engine!(
    the_second_save_shows_a_conflict_and_keeps_what_was_typed,
    a_form_does_not_overwrite_a_later_document_of_the_same_id,
    a_save_changes_no_untouched_field,
    a_version_is_compared_and_restored,
    files_are_uploaded_shown_and_removed,
);

async fn the_second_save_shows_a_conflict_and_keeps_what_was_typed(site: &Site) -> Result<()> {
    let (world, admin) = stage(&site.url, "").await;
    let (first, second) = (open(&admin, FIRST).await, open(&admin, FIRST).await);
    first
        .set("f.title", "Theirs")
        .set("f.price", "11")
        .set("f.venue.floor", "2")
        .press("save")
        .await
        .expect(303);
    let conflict = second.set("f.title", "Mine").set("f.venue.city", "Bedford").then("save", 409).await;
    assert_has(
        &conflict.html,
        &["Someone else changed", "<ins>Theirs</ins>", "Title <span class=\"badge badge-warning\">"],
    );
    assert_eq!(conflict.html.matches("yours differs").count(), 1);
    assert_eq!(
        ["f.title", "f.venue.city", "f.price"].map(|it| conflict.value(it).unwrap()),
        ["Mine", "Bedford", "11"]
    );
    assert_eq!(stored(world.db(), 1).await["title"], "Theirs");
    conflict.press("save").await.expect(303);
    let now = stored(world.db(), 1).await;
    assert_eq!(
        json!([now["title"], now["price"], now["venue"]]),
        json!(["Mine", 11, {"city": "Bedford", "floor": 2}])
    );

    let late = open(&admin, FIRST).await.set("f.title", "Too late");
    world.db().collection("articles").delete(1).await?;
    let gone = late.then("save", 404).await;
    assert_has(&gone.html, &["was deleted while you were editing"]);
    gone.press("save").await.expect(303);
    assert!(world.db().collection("articles").find(field("title").eq("Too late")).exists().await?);
    Ok(())
}

async fn a_form_does_not_overwrite_a_later_document_of_the_same_id(site: &Site) -> Result<()> {
    let (world, admin) = stage(&site.url, "").await;
    let (form, articles) = (open(&admin, FIRST).await, world.db().collection("articles"));
    articles.find(field("_id").eq(1)).purge().await?;
    articles.insert(article(1, "Another", json!({}))).await?;
    let conflict = form.set("f.price", "11").then("save", 409).await;
    assert_eq!(stored(world.db(), 1).await["_rev"], 1);
    conflict.press("save").await.expect(303);
    let now = stored(world.db(), 1).await;
    assert_eq!(json!([now["title"], now["price"]]), json!(["Another", 11]));
    Ok(())
}

async fn a_save_changes_no_untouched_field(site: &Site) -> Result<()> {
    let (world, admin) = stage(&site.url, "").await;
    let awkward = json!({
        "serial": u64::MAX, "views": 9_007_199_254_740_993_u64, "price": 0.1 + 0.2, "payment": null,
        "body": "\n mixed\r\nbreaks\rand spaces \n", "tags": ["", " a ", "two\nlines"], "shown_in": ["live", "draft"],
        "extra": {"$odd": [null, 1e-7], "a.b": {}}, "unknown": {"deep": [i64::MIN, null]}, "nothing": null,
    });
    world.db().collection("articles").update(1, json!({"$set": awkward})).await?;
    let mut expected = stored(world.db(), 1).await;
    // A browser drops the seconds that are zero.
    let form = open(&admin, FIRST).await.set("f.published", "2026-01-02T03:04");
    assert_has(&follow(&admin, form.press("save").await).await.html, &["had no changes"]);
    open(&admin, &format!("{FIRST}?view=json")).await.press("save").await.expect(303);
    assert_eq!(stored(world.db(), 1).await, expected);

    form.set("f.sources.0.page", "4").then("add:f.tags", 200).await.press("save").await.expect(303);
    let now = stored(world.db(), 1).await;
    expected["sources"][0]["page"] = 4.into();
    (expected["_rev"], expected["_updated_at"]) = (3.into(), now["_updated_at"].clone());
    assert_eq!(now, expected);
    Ok(())
}

#[tokio::test]
async fn a_link_to_100_000_documents_gets_a_search_box() {
    let (world, admin) = stage("memory:", "").await;
    assert_has(
        &open(&admin, FIRST).await.html,
        &["selected>Herman Melville</option>", "Mary Shelley</option>"],
    );
    let many = (100..100_100).map(|n| json!({"_id": n, "name": format!("Writer {n}")}));
    world.db().collection("authors").insert_many(many).await.unwrap();
    let form = open(&admin, FIRST).await;
    assert_has(&form.html, &["type=\"search\"", "Herman Melville</a>"]);
    assert!(!form.html.contains("Writer"));
    let found = admin.get("/admin/data/authors/options?q=writer").await.expect(200).json();
    assert_eq!(found.as_array().unwrap().len(), 10);

    // Enter in the search box presses Save.
    let searched =
        form.set("f.title", "Typed").set("f.author:search", "writer 100099").then("save", 200).await;
    assert_has(&searched.html, &["value=\"100099\">Writer 100099</button>"]);
    assert_eq!(stored(world.db(), 1).await["_rev"], 1);
    searched.and("f.author:pick", "100099").then("", 200).await.press("save").await.expect(303);
    let now = stored(world.db(), 1).await;
    assert_eq!(json!([now["title"], now["author"]]), json!(["Typed", 100_099]));
}

#[tokio::test]
async fn a_document_is_built_up_without_scripts() {
    let (world, admin) = stage("memory:", "").await;
    let form = open(&admin, &format!("{LIST}/new")).await;
    assert_eq!(form.value("f.views"), None);
    let refused = form.then("save", 422).await;
    assert_has(&refused.html, &["Title is required", "State is required", "Price is required"]);
    let form =
        refused.set("f.title", "Emma").set("f.state", "in_review").set("f.price", "1.5").set("f.author", "7");
    let form = form
        .set("f.published", "2026-05-06T07:08")
        .and("f.shown_in", "\"live\"")
        .then("add:f.venue", 200)
        .await;
    let form = form.set("f.venue.city", "Bath").then("add:f.sources", 200).await;
    let form =
        form.set("f.sources.0.name", "a").set("f.sources.0.page", "1").then("add:f.sources", 200).await;
    let form =
        form.set("f.sources.1.name", "b").set("f.sources.1.page", "two").then("up:f.sources.1", 422).await;
    assert_eq!([form.value("f.sources.0.name"), form.value("f.sources.0.page")], [Some("b"), Some("two")]);
    assert_has(&form.html, &["Page must be a whole number"]);
    let form = form.set("f.sources.0.page", "2").set("f.payment", "transfer").then("save", 200).await;
    let form = form.set("f.payment.account", "DE1").set("f.extra", "[1,\n oops]").then("save", 422).await;
    assert_has(&form.html, &["Extra is not valid JSON in line 2, column 2"]);
    let taken = form.set("f.extra", "[1]").set("f.title", "Moby-Dick").then("save", 409).await;
    assert_has(&taken.html, &["Title is already taken"]);
    let form = follow(&admin, taken.set("f.title", "Emma").press("save-stay").await).await;
    let emma = async || {
        let found = world.db().collection("articles").find(field("title").eq("Emma")).first().await.unwrap();
        let mut fields = found.unwrap().fields().clone();
        fields.retain(|name, _| !name.starts_with('_'));
        Value::from(fields)
    };
    let mut expected = json!({
        "title": "Emma", "body": "", "state": "in_review", "price": 1.5, "featured": false, "author": 7, "tags": [],
        "published": "2026-05-06T07:08:00.000000Z", "shown_in": ["live"], "venue": {"city": "Bath"}, "extra": [1],
        "sources": [{"name": "b", "page": 2}, {"name": "a", "page": 1}], "payment": {"by": "transfer", "account": "DE1"},
    });
    assert_eq!(emma().await, expected);
    let form = form
        .set("f.author", "")
        .set("f.payment", "cash")
        .and("f.featured", "true")
        .then("remove:f.venue", 200)
        .await;
    form.then("remove:f.sources.0", 200).await.press("save").await.expect(303);
    let changes = json!({
        "author": null, "venue": null, "payment": {"by": "cash"}, "featured": true, "sources": [{"name": "a", "page": 1}],
    });
    expected.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
    assert_eq!(emma().await, expected);
}

#[tokio::test]
async fn a_value_that_does_not_fit_its_field_is_shown_as_json() {
    let (world, admin) = stage("memory:", "").await;
    let old = json!({"$set": {"tags": "a, b", "price": "ten", "state": "gone"}});
    world.db().unchecked().collection("articles").update(2, old).await.unwrap();
    let form = open(&admin, &format!("{LIST}/doc/2")).await;
    assert_eq!(
        ["f.tags", "f.price", "f.state"].map(|it| form.value(it).unwrap()),
        ["\"a, b\"", "\"ten\"", "gone"]
    );
    form.set("f.tags", "[\"a\"]").set("f.price", "10").set("f.state", "live").press("save").await.expect(303);
    assert_eq!(stored(world.db(), 2).await["tags"], json!(["a"]));
}

#[tokio::test]
async fn the_json_editor_names_the_place_of_an_error() {
    let (world, admin) = stage("memory:", "[uploads.fields.notes]\nscan = {}").await;
    let notes = world.db().collection("notes");
    notes.create().await.unwrap();
    let form = open(&admin, "/admin/data/notes/new").await;
    for (text, message) in [
        ("{\r\n  \"é\": 1,\r\n  \"é\" 2\r\n}", "in line 3, column"),
        ("{\"a\": 1, \"a\": 2}", "is given twice"),
        ("[1]", "must be an object"),
    ] {
        let refused = form.clone().set("json", text).then("save", 422).await;
        assert_has(&refused.html, &[message]);
        assert_eq!(refused.value("json").unwrap().replace('\r', ""), text.replace('\r', ""));
    }
    assert_has(
        &form.clone().set("json", "{\"_rev\": 9}").then("save", 422).await.html,
        &["_rev is kept by the server"],
    );
    let sent = form.set("json", r#"{"_id": "n", "a": 1, "b": 2}"#).press("save-stay");
    let form = follow(&admin, sent.file("upload.scan", "scan.txt", "text/plain", "hello").await).await;
    assert_has(&form.html, &["scan.txt</a>"]);
    form.clone().set("json", r#"{"_id": "m"}"#).then("save", 422).await;
    form.set("json", r#"{"_id": "n", "b": 3}"#).press("save").await.expect(303);
    let now = notes.get("n").await.unwrap().unwrap();
    assert_eq!((now.get("a"), now.get("scan"), &now["b"]), (None, None, &json!(3)));
}

#[tokio::test]
async fn a_read_only_field_stays_whatever_is_sent() {
    let (world, admin) = stage("memory:", "").await;
    open(&admin, FIRST).await.and("f.views", "5").press("save").await.expect(303);
    let json = open(&admin, &format!("{FIRST}?view=json")).await;
    let text = json.value("json").unwrap().replacen('{', "{\"views\": 5,", 1);
    assert_has(&json.set("json", &text).then("save", 422).await.html, &["views is read-only"]);
    assert_eq!(stored(world.db(), 1).await["_rev"], 1);
}

async fn a_version_is_compared_and_restored(site: &Site) -> Result<()> {
    let (world, admin) = stage(&site.url, "").await;
    let (articles, history) = (world.db().collection("articles"), format!("{FIRST}/history"));
    let form = open(&admin, FIRST)
        .await
        .set("f.body", "A captain hunts a squid.\r\nThe whale wins.")
        .set("f.serial", "5");
    form.press("save").await.expect(303);
    articles.update(1, json!({"$set": {"views": 9}})).await?;
    let page = open(&admin, &history).await;
    assert_has(&page.html, &["hunts a <del>whale.\n</del>The", "<ins>squid.\n</ins>", "ada@example.com"]);
    let link = page.attribute("data-version=\"1\"", "href").unwrap();
    let stale = open(&admin, &link).await;
    articles.update(1, json!({"$set": {"price": 12}})).await?;
    assert_has(&stale.confirm(&link).await.html, &["Nothing was changed"]);
    assert_has(&open(&admin, &link).await.confirm(&link).await.html, &["Restored version 1.", "Version 5"]);
    let now = stored(world.db(), 1).await;
    assert_eq!(json!([now["price"], now["views"], now.get("serial").is_some()]), json!([10, 9, false]));
    assert_has(now["body"].as_str().unwrap(), &["a whale."]);

    for price in 20..40 {
        articles.update(1, json!({"$set": {"price": price}})).await?;
    }
    let newer = open(&admin, &history).await;
    let older = open(&admin, &newer.attribute("skip=20", "href").unwrap()).await;
    assert_has(&newer.html, &["Version 25<", "Version 6<", "<del>10</del>"]);
    assert_has(&older.html, &["Version 5<", "Version 1<"]);
    assert!(!older.html.contains("Version 6<") && !newer.html.contains("Version 5<"));
    Ok(())
}

async fn files_are_uploaded_shown_and_removed(site: &Site) -> Result<()> {
    let (world, admin) = stage(&site.url, "").await;
    let sent = open(&admin, FIRST).await.set("f.title", "Typed").press("save");
    let sent =
        sent.file("f.cover", "fake.png", "image/png", "text").file("f.papers", "a.txt", "text/plain", "a");
    let refused = Shown::of(&admin, sent.await.expect(422));
    assert_has(
        &refused.html,
        &["Cover must be a file of the type image/*", "a.txt", "Not saved yet", "value=\"Typed\""],
    );
    let sent = refused.press("save-stay").file("f.cover", "c.png", "image/png", png());
    let form = follow(&admin, sent.file("f.papers", "b.txt", "text/plain", "b").await).await;
    let preview = admin.get(&form.attribute("width=192", "src").unwrap()).await.expect(200);
    assert_eq!(preview.header("content-type"), "image/png");
    let paper =
        format!("{FIRST}/files/{}", stored(world.db(), 1).await["papers"][0]["_file"].as_str().unwrap());
    assert_eq!(admin.get(&paper).await.expect(200).text(), "a");
    admin.get(&paper.replace("/doc/1/", "/doc/2/")).await.expect(404);

    form.then("remove:f.cover", 200)
        .await
        .then("remove:f.papers.0", 200)
        .await
        .press("save")
        .await
        .expect(303);
    let now = stored(world.db(), 1).await;
    assert_eq!(
        json!([now["cover"], now["papers"][0]["name"], now["papers"][1]]),
        json!([null, "b.txt", null])
    );
    admin.get(&paper).await.expect(404);
    Ok(())
}

#[tokio::test]
async fn staff_do_not_see_the_expiry_of_a_hidden_field() {
    let settings = r#"
        admin.staff = ["staff"]
        [collections.offers]
        read = "role:staff"
        update = "role:staff"
        history = true
        schema.properties = {n = {}, until = {format = "date-time", expires = true, hidden = true}}
    "#;
    let (world, admin) = stage("memory:", settings).await;
    let (staff, offers) = (world.user("bob", &["staff"]).await, world.db().collection("offers"));
    offers.insert(json!({"_id": 1, "n": 1, "until": "2998-01-02T03:04:05Z"})).await.unwrap();
    offers.update(1, Update::new().set("until", "2999-01-02T03:04:05Z")).await.unwrap();
    assert_has(&open(&admin, "/admin/data/offers/doc/1").await.html, &["Expires", "2999"]);
    for page in ["", "/doc/1", "/doc/1?view=json", "/doc/1/history"] {
        let html = open(&staff, &format!("/admin/data/offers{page}")).await.html;
        let mut words = html.split(|letter: char| !letter.is_ascii_alphanumeric());
        assert!(!words.any(|word| ["2998", "2999"].contains(&word)), "{page}: {html}");
    }
}
