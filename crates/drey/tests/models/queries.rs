use chrono::{DateTime, FixedOffset};
use drey::model::Where;
use drey::prelude::*;
use drey::{ErrorKind, Result};
use jiff::Timestamp;

use crate::blog::{Book, five_books, slugs};
use crate::sites::{Site, refused};

on_every_engine!(
    typed_paths_mix_with_json_and_closures,
    one_means_exactly_one,
    pages_have_their_total,
    documents_stream_and_project,
    times_compare_as_instants,
    a_document_that_does_not_fit_is_named,
);

async fn typed_paths_mix_with_json_and_closures(site: &Site) -> Result<()> {
    let (db, f) = (five_books(site).await?, Book::fields());
    for (filter, expected) in [
        (f.pages().gt(100) & f.tags().contains("odd"), "ce"),
        (f.slug().is_in(["a", "e"]) | f.stock().price().eq(3.0), "abe"),
        (!f.shelf().starts_with("lo"), "ab"),
        (f.tags().contains_all(["even", "d"]), "d"),
        (f.tags().at(1).regex("[ab]") & f.tags().has_length(2), "ab"),
        (f.pages().lte(400) & json!({"stock.copies": {"$mod": [2, 0]}}), "bd"),
        (f.pages().gte(300) & Where::custom(|book: &Book| book.stock.copies != 4), "ce"),
        (f.isbn().is_some(), ""),
    ] {
        assert_eq!(slugs(&db.query().filter(filter.clone()).all().await?), expected, "{filter:?}");
    }
    let sorted = db.query().sort(f.shelf().asc().then(f.pages().desc())).skip(1).limit(3);
    assert_eq!(slugs(&sorted.all().await?), "dcb");
    refused(
        db.query::<Book>().filter(f.stock().price().lt(f64::NAN)).all().await,
        ErrorKind::InvalidDocument,
    );
    Ok(())
}

async fn one_means_exactly_one(site: &Site) -> Result<()> {
    let (db, f) = (five_books(site).await?, Book::fields());
    let over = |pages| db.query::<Book>().filter(f.pages().gt(pages));
    assert_eq!(over(400).one().await?.slug, "e");
    refused(over(300).one().await, ErrorKind::Ambiguous);
    refused(over(500).one().await, ErrorKind::NotFound);
    assert_eq!(over(300).first().await?.unwrap().slug, "d");
    assert_eq!([over(400).exists().await?, over(500).exists().await?], [true, false]);
    Ok(())
}

async fn pages_have_their_total(site: &Site) -> Result<()> {
    let (db, f) = (five_books(site).await?, Book::fields());
    let query = db.query::<Book>().filter(f.pages().gt(100)).sort(f.pages().desc());
    let first = query.clone().page_with_total(3).await?;
    let second = query.clone().after(first.next.as_ref().unwrap()).page_with_total(3).await?;
    assert_eq!([slugs(&first.items), slugs(&second.items)], ["edc", "b"]);
    assert_eq!((first.total, second.total, second.next), (4, 4, None));
    let skipped = query.skip(2).page_with_total(1).await?;
    assert_eq!((&*slugs(&skipped.items), skipped.total), ("c", 4));
    Ok(())
}

async fn documents_stream_and_project(site: &Site) -> Result<()> {
    #[derive(Debug, PartialEq, Deserialize)]
    struct Spine {
        _id: Id,
        slug: String,
    }

    let db = five_books(site).await?;
    let (mut stream, mut books) = (db.query::<Book>().matching(|book| book.pages > 300).stream(), Vec::new());
    while let Some(book) = stream.next().await {
        books.push(book?);
    }
    assert_eq!(slugs(&books), "de");
    let spines = db.query::<Book>().skip(4).select::<Spine>().await?;
    assert_eq!(spines, [Spine { _id: books[1].id().clone(), slug: "e".into() }]);
    Ok(())
}

async fn times_compare_as_instants(site: &Site) -> Result<()> {
    #[derive(Debug, Model, Serialize, Deserialize)]
    struct Meeting {
        #[drey(index)]
        starts: Timestamp,
        ends: Option<DateTime<FixedOffset>>,
    }

    let (db, f) = (site.open().await?, Meeting::fields());
    db.register::<Meeting>().await?;
    for (starts, ends) in [
        ("2024-03-01T12:00:00.5Z", "2024-03-01T23:00:00+09:00"),
        ("2024-03-01T12:00:00Z", "2024-03-01T10:00:00-05:00"),
    ] {
        db.insert(Meeting { starts: starts.parse().unwrap(), ends: ends.parse().ok() }).await?;
    }
    let meetings = db.query::<Meeting>();
    assert_eq!(
        meetings.clone().filter(json!({"starts": {"$gte": "2024-03-01T13:00:00+02:00"}})).count().await?,
        2
    );
    let noon: Timestamp = "2024-03-01T12:00:00Z".parse().unwrap();
    assert_eq!(meetings.clone().filter(f.starts().gt(noon)).count().await?, 1);
    let earliest = meetings.clone().sort(f.starts().asc()).first().await?.unwrap();
    assert_eq!(earliest.starts, noon);
    assert_eq!(earliest.stored().unwrap().parse()?["ends"], "2024-03-01T15:00:00.000000Z");
    assert_eq!(meetings.clone().sort(f.ends().desc()).first().await?.unwrap().id(), earliest.id());
    let three: DateTime<FixedOffset> = "2024-03-01T16:00:00+01:00".parse().unwrap();
    assert_eq!(meetings.filter(f.ends().eq(three)).one().await?.id(), earliest.id());
    Ok(())
}

async fn a_document_that_does_not_fit_is_named(site: &Site) -> Result<()> {
    let db = five_books(site).await?;
    let odd =
        json!({"_id": "odd", "slug": "odd", "pages": 1, "shelf": "", "stock": {"copies": "two", "price": 1}});
    db.unchecked().collection("books").insert(odd).await?;
    let by_closure = db.query::<Book>().matching(|_| true);
    for result in [
        db.get::<Book>("odd").await.map(drop),
        db.query::<Book>().all().await.map(drop),
        by_closure.clone().count().await.map(drop),
        by_closure.delete().await.map(drop),
    ] {
        let error = refused(result, ErrorKind::Decode);
        assert!(error.to_string().contains("\"odd\""), "{error}");
        assert_eq!(error.place().unwrap(), "stock.copies");
    }
    assert_eq!(db.query::<Book>().count().await?, 6);
    Ok(())
}
