use super::*;
use crate::sites::Site;

on_engines!([sqlite, postgres, dir]:
    a_collection_is_created_renamed_and_dropped,
    an_index_serves_the_console_until_it_is_dropped,
);

async fn a_collection_is_created_renamed_and_dropped(place: &Site) -> drey::Result<()> {
    let desk = Desk::at(&place.url).await;
    assert_has(&desk.submit("/manage/collections", &[("name", " bücher ")]).await, &["bücher is created."]);
    desk.db().collection("bücher").insert(json!({"_id": 1})).await.unwrap();
    for (name, status) in [("bücher", 409), ("_users", 400), ("a b", 400), ("", 400)] {
        let page = desk.post("/manage/collections", &[("name", name)]).await.expect(status).text();
        assert_has(&page, &["alert-danger", &format!("value=\"{name}\"")]);
    }

    let rename = "/manage/collections/b%C3%BCcher/rename";
    assert_has(
        &desk.post(rename, &[("name", "notes")]).await.expect(400).text(),
        &["would open these documents"],
    );
    assert_has(&desk.submit(rename, &[("name", "books")]).await, &["now called books"]);
    desk.request("GET", "/manage/collections/b%C3%BCcher").await.expect(404);

    let (drop, books) = ("/manage/collections/books/drop", desk.db().collection("books"));
    assert_has(&desk.page(drop).await, &["cannot be undone"]);
    desk.post(drop, &[("name", "book")]).await.expect(400);
    assert_eq!(books.all().count().await.unwrap(), 1);
    assert_has(&desk.submit(drop, &[("name", "books")]).await, &["books is dropped."]);
    assert!(!books.exists().await.unwrap());
    let log = desk.page("/manage/audit?actor=Admin@example.com&action=collection").await;
    assert_has(&log, &["collection.created", "collection.renamed", "collection.dropped"]);
    Ok(())
}

async fn an_index_serves_the_console_until_it_is_dropped(place: &Site) -> drey::Result<()> {
    let desk = Desk::at(&place.url).await;
    let books = desk.db().collection("books");
    books
        .insert_many((0..150).map(|number| json!({"_id": number, "n": number, "odd": number % 2})))
        .await
        .unwrap();
    let ask = async |action: &str, query: &str, status: u16| {
        let path =
            format!("/manage/console?collection=books&sort=-n&action={action}&query={}", encoded(query));
        desk.request("GET", &path).await.expect(status).text()
    };
    let found = ask("run", r#"{"n": {"$lt": 2}}"#, 200).await;
    assert_has(&found, &["2 results"]);
    assert_has(between(&found, "<pre>", "</pre>"), &["n&quot;: 1"]);
    assert_has(&ask("run", "", 200).await, &["The first 100 results"]);
    assert_has(&ask("run", r#"[{"$count": "total"}]"#, 200).await, &["One result", "total&quot;: 150"]);
    assert_has(&ask("run", "{\n\"n\": }", 400).await, &["line 2"]);
    assert_has(&ask("run", r#"{"n": {"$near": 1}}"#, 400).await, &["$near"]);
    assert_has(&ask("explain", r#"{"n": 3}"#, 200).await, &["No index serves it"]);

    let indexes = "/manage/collections/books/indexes";
    let refused = desk.post(indexes, &[("fields", "odd"), ("kind", "unique")]).await.expect(409).text();
    assert_has(&refused, &["duplicate key", "value=\"odd\""]);
    assert_has(
        &desk.submit(indexes, &[("fields", "n, -odd"), ("kind", "unique")]).await,
        &["n_1_odd_-1 is ready"],
    );
    let plan = books.find(field("n").eq(3)).sort("-n").explain().await.unwrap();
    let told = plan.index.map_or("No index serves it".to_owned(), |name| format!("It uses {name}."));
    assert_has(&ask("explain", r#"[{"$match": {"n": 3}}, {"$sort": {"n": -1}}]"#, 200).await, &[&told]);

    let drop = "/manage/collections/books/drop-index?index=n_1_odd_-1";
    assert_has(&desk.page(drop).await, &["Drop the index?"]);
    assert!(books.indexes().await.unwrap()[0].is_unique());
    assert_has(&desk.submit(drop, &[]).await, &["The index is dropped."]);
    assert_eq!(books.indexes().await.unwrap(), []);
    assert_has(&desk.submit(drop, &[]).await, &["has no index"]);
    Ok(())
}
