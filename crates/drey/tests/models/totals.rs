use drey::model::count;
use drey::prelude::*;
use drey::{ErrorKind, Result};

use crate::blog::{Book, five_books};
use crate::sites::{Site, refused};

on_every_engine!(a_field_is_summed_up, groups_are_ordered_by_a_total, integer_sums_are_exact);

async fn a_field_is_summed_up(site: &Site) -> Result<()> {
    let (db, f) = (five_books(site).await?, Book::fields());
    let (all, none) = (|| db.query::<Book>(), || db.query::<Book>().filter(f.pages().eq(0)));
    assert_eq!((all().sum(f.pages()).await?, all().sum(f.stock().price()).await?), (1500, 22.5));
    assert_eq!((all().avg(f.pages()).await?, all().min(f.pages()).await?), (Some(300.0), Some(100)));
    assert_eq!(all().max(f.slug()).await?.unwrap(), "e");
    assert_eq!(all().sort(f.pages().desc()).limit(2).sum(f.pages()).await?, 900);
    assert_eq!((none().sum(f.pages()).await?, none().avg(f.pages()).await?), (0, None));
    assert_eq!(none().max(f.pages()).await?, None);
    Ok(())
}

async fn groups_are_ordered_by_a_total(site: &Site) -> Result<()> {
    let (db, f) = (five_books(site).await?, Book::fields());
    db.query::<Book>().filter(f.slug().eq("c")).update(f.isbn().set("1")).await?;
    let groups = || db.query::<Book>().group((f.shelf(), f.isbn(), count(), f.pages().sum()));
    let rows = groups().sort(f.pages().sum().desc()).sort(count().asc()).all().await?;
    let row =
        |shelf: &str, isbn: Option<&str>, books, pages| (shelf.into(), isbn.map(String::from), books, pages);
    assert_eq!(rows, [row("long", None, 2, 900), row("long", Some("1"), 1, 300), row("short", None, 2, 300)]);
    assert_eq!(groups().sort(f.shelf().desc()).limit(1).all().await?, rows[2..]);
    refused(groups().sort(f.slug().asc()).all().await, ErrorKind::InvalidQuery);
    Ok(())
}

async fn integer_sums_are_exact(site: &Site) -> Result<()> {
    #[derive(Model, Serialize, Deserialize)]
    struct Entry {
        amount: u64,
    }

    let db = site.open().await?;
    db.register::<Entry>().await?;
    let mut sum = 0;
    for amount in [1 << 53, 1, u64::MAX, u64::MAX] {
        db.insert(Entry { amount }).await?;
        sum += i128::from(amount);
        assert_eq!(db.query::<Entry>().sum(Entry::fields().amount()).await?, sum);
    }
    Ok(())
}
