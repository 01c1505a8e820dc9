use drey::prelude::*;
use drey::{ErrorKind, Result};

use crate::blog::{Book, book, empty, five_books, slugs};
use crate::sites::{Site, refused};

on_every_engine!(
    a_value_is_inserted_read_updated_and_deleted,
    a_struct_can_bring_its_id,
    a_bulk_insert_is_all_or_none,
    a_bulk_insert_can_go_past_errors,
    a_unique_field_may_be_absent_many_times,
    of_many_callers_one_creates,
    upserts_insert_once_and_then_update,
    many_are_updated_and_deleted,
    a_transaction_takes_models_in_another_task,
    writing_needs_the_registration,
    stale_indexes_are_listed_and_dropped,
);

async fn a_value_is_inserted_read_updated_and_deleted(site: &Site) -> Result<()> {
    let (db, f) = (empty(site).await?, Book::fields());
    let mut emma = db.insert(book("emma", 474)).await?;
    assert_eq!((emma.rev(), emma.created_at().len(), emma.updated_at()), (1, 27, emma.created_at()));
    let mut twin = db.get::<Book>(&emma).await?.unwrap();
    assert_eq!(*twin, book("emma", 474));

    db.update(&mut emma, f.pages().dec(4) & f.tags().push("novel") & f.stock().copies().inc(2)).await?;
    assert_eq!((emma.rev(), emma.pages, &*emma.tags[0], emma.stock.copies), (2, 470, "novel", 2));
    db.refresh(&mut twin).await?;
    assert_eq!((twin.rev(), &*twin), (2, &*emma));

    let found = db.get_many::<Book>([Id::from("none"), emma.id().clone()]).await?;
    assert_eq!(found.iter().map(|it| Some(it.as_ref()?.pages)).collect::<Vec<_>>(), [None, Some(470)]);

    assert_eq!([db.delete(&emma).await?, db.delete(&emma).await?], [true, false]);
    assert!(db.get::<Book>(&emma).await?.is_none());
    refused(db.refresh(&mut twin).await, ErrorKind::NotFound);
    refused(db.save(&mut twin).await, ErrorKind::NotFound);
    Ok(())
}

async fn a_struct_can_bring_its_id(site: &Site) -> Result<()> {
    #[derive(Debug, Model, Serialize, Deserialize)]
    struct Country {
        #[serde(rename = "_id")]
        code: String,
    }

    let db = site.open().await?;
    db.register::<Country>().await?;
    let mut peru = db.insert(Country { code: "pe".into() }).await?;
    assert_eq!((peru.id(), db.collections().await?), (&Id::from("pe"), vec!["countries".to_owned()]));
    refused(db.insert(Country { code: "pe".into() }).await, ErrorKind::DuplicateKey);
    peru.code = "cl".into();
    refused(db.save(&mut peru).await, ErrorKind::Inapplicable);
    Ok(())
}

fn with_two_faults() -> [Book; 4] {
    [book("a", 1), book("a", 2), book("b", 3), book("c", 9999)]
}

async fn a_bulk_insert_is_all_or_none(site: &Site) -> Result<()> {
    let db = empty(site).await?;
    assert_eq!(refused(db.insert_many(with_two_faults()).await, ErrorKind::DuplicateKey).position(), Some(1));
    assert!(!db.query::<Book>().exists().await?);
    Ok(())
}

async fn a_bulk_insert_can_go_past_errors(site: &Site) -> Result<()> {
    let db = empty(site).await?;
    let outcomes = db.insert_each(with_two_faults()).await?;
    let faults: Vec<_> =
        outcomes.iter().filter_map(|it| it.as_ref().err()).map(|it| (it.position(), it.kind())).collect();
    assert_eq!(faults, [(Some(1), ErrorKind::DuplicateKey), (Some(3), ErrorKind::Invalid)]);
    assert_eq!(db.query::<Book>().ids().await?, outcomes.into_iter().flatten().collect::<Vec<_>>());
    Ok(())
}

async fn a_unique_field_may_be_absent_many_times(site: &Site) -> Result<()> {
    let db = five_books(site).await?;
    db.insert(Book { isbn: Some("1".into()), ..book("x", 1) }).await?;
    let again = db.insert(Book { isbn: Some("1".into()), ..book("y", 1) }).await;
    assert_eq!(refused(again, ErrorKind::DuplicateKey).place().unwrap(), "isbn");
    assert_eq!(db.query::<Book>().filter(Book::fields().isbn().is_none()).count().await?, 5);
    Ok(())
}

async fn of_many_callers_one_creates(site: &Site) -> Result<()> {
    let db = empty(site).await?;
    let callers = (0..8).map(|n| {
        let wanted = db.query::<Book>().filter(Book::fields().pages().eq(7));
        tokio::spawn(wanted.find_or_create(move || book(&format!("by-{n}"), 7)))
    });
    let (mut created, mut ids) = (0, Vec::new());
    for caller in Vec::from_iter(callers) {
        let (book, is_new) = caller.await.unwrap()?;
        created += u32::from(is_new);
        ids.push(book.id().clone());
    }
    ids.dedup();
    assert_eq!((created, ids), (1, db.query::<Book>().ids().await?));
    Ok(())
}

async fn upserts_insert_once_and_then_update(site: &Site) -> Result<()> {
    let (db, f) = (empty(site).await?, Book::fields());
    for expected in [10, 20] {
        let update = f.pages().inc(10) & f.shelf().set_on_insert("new");
        assert_eq!(db.query::<Book>().filter(f.slug().eq("log")).upsert_one(update).await?.pages, expected);
    }
    for (rev, pages) in [(1, 5), (2, 6)] {
        let stored = db.put(7, book("seven", pages)).await?;
        assert_eq!((stored.id(), stored.rev(), stored.pages), (&Id::from(7), rev, pages));
    }
    assert_eq!(db.query::<Book>().count().await?, 2);
    Ok(())
}

async fn many_are_updated_and_deleted(site: &Site) -> Result<()> {
    let (db, f) = (five_books(site).await?, Book::fields());
    let long = db.query::<Book>().filter(f.shelf().eq("long"));
    let updated = long.clone().update(f.pages().raise_to(400)).await?;
    assert_eq!((updated.matched, updated.modified), (3, 1));

    let longest = long.clone().sort(f.pages().desc()).find_and_update(f.isbn().set("978")).await?.unwrap();
    assert_eq!((&*longest.slug, longest.isbn.as_deref()), ("e", Some("978")));
    assert_eq!(long.clone().update_each(|book| book.tags.retain(|tag| tag != "odd")).await?.modified, 2);

    refused(db.query::<Book>().update(f.pages().mul(11)).await, ErrorKind::Invalid);
    assert_eq!(db.query::<Book>().max(f.pages()).await?, Some(500));
    assert_eq!(long.delete().await?, 3);
    assert_eq!(slugs(&db.query().all().await?), "ab");
    Ok(())
}

async fn a_transaction_takes_models_in_another_task(site: &Site) -> Result<()> {
    let db = five_books(site).await?;
    let inside = db.clone();
    let task = tokio::spawn(async move {
        let work = inside.transaction(async |tx| {
            let mut first = tx.query::<Book>().with_links(1).first().await?.unwrap();
            first.slug = "z".into();
            tx.save(&mut first).await?;
            tx.insert(book("b", 1)).await
        });
        work.await
    });
    refused(task.await.unwrap(), ErrorKind::DuplicateKey);
    assert_eq!(slugs(&db.query().all().await?), "abcde");
    Ok(())
}

async fn writing_needs_the_registration(site: &Site) -> Result<()> {
    let db = site.open().await?;
    assert_eq!(db.query::<Book>().count().await?, 0);
    assert!(refused(db.insert(book("a", 1)).await, ErrorKind::Misuse).to_string().contains("register"));
    Ok(())
}

async fn stale_indexes_are_listed_and_dropped(site: &Site) -> Result<()> {
    let books = empty(site).await?.collection_of::<Book>();
    let names = |indexes: Vec<Index>| indexes.iter().map(|it| it.name().to_owned()).collect::<Vec<_>>();
    let declared = ["slug_1_unique", "isbn_1_unique", "pages_1", "shelf_1_pages_-1"];
    assert_eq!(names(books.indexes().await?), declared);
    books.create_index("tags").await?;
    assert_eq!(names(books.stale_indexes().await?), ["tags_1"]);
    assert_eq!(names(books.stale_indexes().await?), ["tags_1"]);
    assert_eq!(names(books.drop_stale_indexes().await?), ["tags_1"]);
    assert_eq!(names(books.indexes().await?), declared);
    Ok(())
}
