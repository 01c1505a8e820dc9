use drey::Result;

use super::form::{Shown, follow, open, post};
use super::*;
use crate::sites::Site;

on_every_engine!(
    lists_are_searched_filtered_and_sorted,
    pages_lead_both_ways,
    the_trash_restores_and_purges,
    an_action_changes_all_or_none
);

async fn lists_are_searched_filtered_and_sorted(site: &Site) -> Result<()> {
    let (world, admin) = stage(&site.url, "").await;
    let (moby, frank, last) = ("Moby-Dick", "Frankenstein", "The Last Man");
    let raw = format!("filter={}", encoded(json!({"tags": "sea"})));
    let cases: [(&str, &[&str]); 19] = [
        ("", &[last, frank, moby]),
        ("sort=price", &[last, moby, frank]),
        ("sort=-price", &[frank, moby, last]),
        ("q=hunting+whales", &[moby]),
        ("q=2", &[frank]),
        ("q=2&is.state=draft", &[]),
        ("is.state=live&is.featured=", &[frank]),
        ("is.featured=false", &[last, moby]),
        ("is.author=7", &[last, frank]),
        ("field=price&op=gte&value=10&field=title&op=contains&value=DICK", &[moby]),
        ("field=title&op=starts&value=.", &[]),
        ("field=published&op=is&value=2026-01-02", &[moby]),
        ("field=published&op=gt&value=2026-01-02", &[last]),
        ("field=published&op=empty&value=", &[frank]),
        ("field=tags&op=filled&value=", &[moby]),
        ("field=sources.page&op=is&value=12", &[moby]),
        ("field=state&op=not&value=Draft&field=&op=is&value=", &[frank]),
        ("field=featured&op=is&value=yes", &[frank]),
        (&raw, &[moby]),
    ];
    for (query, expected) in cases {
        assert_eq!(open(&admin, &format!("{LIST}?{query}")).await.titles(), expected, "{query}");
    }
    let page = open(&admin, &format!("{LIST}?column=price&column=author&field=price&op=gt&value=20")).await;
    assert_eq!(page.titles(), ["25.5"]);
    assert_has(&page.html, &["<a href=\"/admin/data/authors/doc/7\">Mary Shelley</a>", "1 document"]);
    let export = page.attribute("format=csv", "href").unwrap();
    assert_eq!(
        export,
        "/admin/manage/export/articles?filter=%7B%22price%22%3A%7B%22%24gt%22%3A20%7D%7D&format=csv"
    );

    let plain = [
        json!({"name": "Ann (a+b)", "zip": 1234, "home": {"city": "Köln"}}),
        json!({"name": "Bob", "zip": "1234"}),
    ];
    world.db().collection("people").insert_many(plain).await?;
    for (query, count) in
        [("q=k%C3%96ln+ann", 1), ("q=(a%2Bb)", 1), ("q=nobody", 0), ("field=zip&op=is&value=1234", 2)]
    {
        assert_eq!(
            open(&admin, &format!("/admin/data/people?{query}")).await.titles().len(),
            count,
            "{query}"
        );
    }
    Ok(())
}

#[tokio::test]
async fn a_bad_query_is_explained_beside_what_was_typed() {
    let (_world, admin) = stage("memory:", "").await;
    for (query, fragments) in [
        (format!("filter={}", encoded("{\n price: 1}")), ["line 2, column 2", " price: 1}</textarea>"]),
        (format!("filter={}", encoded(r#"{"price": {"$less": 1}}"#)), ["`$less`", "</textarea>"]),
        ("field=price&op=gt&value=cheap".into(), ["Price takes a number", "value=\"cheap\""]),
        ("field=price&op=near&value=1".into(), ["`op` must be one of", "Show all documents"]),
        ("after=nonsense".into(), ["cursor is damaged", "Show all documents"]),
    ] {
        assert_has(&admin.get(&format!("{LIST}?{query}")).as_browser().await.expect(400).text(), &fragments);
    }
    admin.get("/admin/data/nothing").as_browser().await.expect(404);
    admin.get("/admin/data/_auth.users").as_browser().await.expect(404);
    admin.get("/admin/data/authors/trash").as_browser().await.expect(404);
}

async fn pages_lead_both_ways(site: &Site) -> Result<()> {
    let (world, admin) = stage(&site.url, "").await;
    world
        .db()
        .collection("rows")
        .insert_many((0..7).map(|n| json!({"_id": n, "name": format!("n{n}"), "odd": n % 2})))
        .await?;
    let mut pages = vec![open(&admin, "/admin/data/rows?size=3&sort=odd").await];
    while let Some(next) = pages.last().unwrap().attribute("rel=\"next\"", "href") {
        pages.push(open(&admin, &next).await);
    }
    let titles: Vec<_> = pages.iter().map(|it| it.titles().join(" ")).collect();
    assert_eq!(titles, ["n0 n2 n4", "n6 n1 n3", "n5"]);
    assert_has(&pages[1].html, &["4–6"]);
    for pair in pages.windows(2) {
        assert_eq!(
            open(&admin, &pair[1].attribute("rel=\"prev\"", "href").unwrap()).await.titles(),
            pair[0].titles()
        );
    }
    // A save leads back to the page that the document was opened from.
    let document = open(&admin, &pages[1].attribute("/doc/6", "href").unwrap()).await;
    assert_eq!(follow(&admin, document.press("save").await).await.titles(), pages[1].titles());
    Ok(())
}

async fn the_trash_restores_and_purges(site: &Site) -> Result<()> {
    let ((world, admin), trash) = (stage(&site.url, "").await, format!("{LIST}/trash"));
    assert_has(&open(&admin, &trash).await.html, &["The trash is empty"]);
    let asked = post(&admin, LIST, &[("action", "delete"), ("id", "1"), ("id", "3")]).await.expect(200);
    let asked = Shown::of(&admin, asked);
    assert_has(&asked.html, &["Move 2 documents to the trash?", "Moby-Dick", "The Last Man"]);
    assert_eq!(world.db().collection("articles").all().count().await?, 3);
    assert_eq!(asked.confirm(LIST).await.titles(), ["Frankenstein"]);
    assert_eq!(open(&admin, &trash).await.titles(), ["The Last Man", "Moby-Dick"]);
    assert_eq!(open(&admin, &format!("{trash}?q=whale")).await.titles(), ["Moby-Dick"]);

    let purge = async |id| {
        Shown::of(&admin, post(&admin, &trash, &[("action", "purge"), ("id", id)]).await.expect(200))
            .confirm(&trash)
            .await
    };
    assert_has(&purge("2").await.html, &["Nothing was changed"]);
    assert_has(&purge("3").await.html, &["Deleted 1 document for good."]);
    follow(&admin, post(&admin, &trash, &[("action", "restore"), ("id", "1")]).await).await;
    assert_eq!(open(&admin, LIST).await.titles(), ["Frankenstein", "Moby-Dick"]);
    assert_eq!(world.db().collection("articles").all().with_deleted().count().await?, 2);
    let log = drey::apps::audit::Audit::entries(world.db());
    assert_eq!(log.find(field("action").is_in(["purge", "restore"])).count().await?, 2);
    Ok(())
}

async fn an_action_changes_all_or_none(site: &Site) -> Result<()> {
    let (world, admin) = stage(&site.url, "").await;
    let matching = format!("{LIST}?list={}", encoded("size=1&field=price&op=lt&value=20"));
    let page =
        follow(&admin, post(&admin, &matching, &[("action", "app:Publish"), ("all", "2")]).await).await;
    assert_has(&page.html, &["Publish: done for 2 documents."]);
    assert_eq!(world.db().collection("articles").find(field("state").eq("live")).count().await?, 3);

    let outbox = world.db().collection("outbox");
    outbox.insert(json!({"_id": 3})).await?;
    let announce = async |last| {
        let asked =
            post(&admin, LIST, &[("action", "app:Announce"), ("id", "1"), ("id", last)]).await.expect(200);
        Shown::of(&admin, asked).confirm(LIST).await.html
    };
    assert_has(&announce("3").await, &["Nothing was changed: duplicate key"]);
    assert_eq!(outbox.all().count().await?, 1);
    announce("2").await;
    assert_eq!(outbox.all().count().await?, 3);

    let authors = "/admin/data/authors";
    let refused =
        post(&admin, authors, &[("action", "delete"), ("id", "\"hm\""), ("confirmed", "yes")]).await;
    let page = follow(&admin, refused).await;
    assert_eq!((page.titles().len(), page.html.contains("Nothing was changed")), (2, true));
    assert_has(
        &follow(&admin, post(&admin, authors, &[("action", "delete")]).await).await.html,
        &["Select some"],
    );
    Ok(())
}

#[tokio::test]
async fn the_settings_adjust_a_list_under_a_sub_path_and_in_german() {
    let settings = "public_url = 'http://localhost/app'
        [admin.collections.articles]
        columns = ['price', 'title']
        sort = '-price'
        filters = ['author']";
    let (_world, admin) = stage("memory:", settings).await;
    let page = open(&admin, "/app/admin/data/articles?lang=de").await;
    assert_eq!(page.titles(), ["25.5", "10", "4"]);
    assert_has(
        &page.html,
        &["3 Dokumente", "Author: Mary Shelley", "href=\"/app/admin/data/articles/doc/2\""],
    );
    assert!(!page.html.contains("\"/admin") && !page.html.contains(">admin-"), "{}", page.html);
    let saved =
        open(&admin, "/app/admin/data/articles/doc/2").await.set("f.price", "-1").then("save", 422).await;
    assert_has(&saved.html, &["Price muss mindestens 0"]);
    assert_eq!(
        saved.set("f.price", "1").press("save").await.expect(303).header("location"),
        "/app/admin/data/articles"
    );
}

#[tokio::test]
async fn any_id_opens_its_own_document() {
    let (world, admin) = stage("memory:", "").await;
    let ids = ["..", ".", "~", "~.", "new", "trash", "a/b?c#d", "é %41", "line\nbreak"];
    for id in ids {
        let odd = world.db().collection("odd");
        odd.insert(json!({"_id": id, "name": "only"})).await.unwrap();
        let list = open(&admin, "/admin/data/odd").await;
        let link = list.attribute("/doc/", "href").unwrap();
        assert!(!link.ends_with("/.") && !link.ends_with("/.."));
        open(&admin, &link).await.set("json", "{\"name\": \"edited\"}").press("save").await.expect(303);
        assert_eq!(odd.get(id).await.unwrap().unwrap()["name"], "edited");
        let key = list.attribute("name=\"id\"", "value").unwrap();
        let page =
            post(&admin, "/admin/data/odd", &[("action", "delete"), ("id", &key), ("confirmed", "yes")])
                .await;
        assert_has(&follow(&admin, page).await.html, &["No documents yet", "Create the first"]);
    }
}
