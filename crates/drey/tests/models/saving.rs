use drey::prelude::*;
use drey::{ErrorKind, Result};

use crate::blog::{Book, book, empty};
use crate::sites::{Site, refused};

on_every_engine!(
    changes_are_tracked_and_reverted,
    the_second_save_is_a_conflict,
    two_versions_of_a_struct_keep_each_others_fields,
    a_field_under_its_old_name_is_saved_under_the_new,
);

async fn changes_are_tracked_and_reverted(site: &Site) -> Result<()> {
    let (db, f) = (empty(site).await?, Book::fields());
    let mut emma = db.insert(book("emma", 474)).await?;
    db.save(&mut emma).await?;
    assert_eq!((emma.is_changed(), emma.rev()), (false, 1));

    emma.stock.copies = 3;
    emma.tags.push("novel".into());
    assert_eq!(emma.changed_fields(), ["tags", "stock.copies"]);
    assert_eq!([emma.has_changed(f.stock()), emma.has_changed(f.stock().price())], [true, false]);
    assert_eq!(emma.original()?, Some(book("emma", 474)));
    emma.revert()?;
    assert_eq!(*emma, book("emma", 474));

    emma.pages = 1;
    db.save(&mut emma).await?;
    assert_eq!((emma.is_changed(), emma.rev()), (false, 2));
    Ok(())
}

async fn the_second_save_is_a_conflict(site: &Site) -> Result<()> {
    let db = empty(site).await?;
    let mut first = db.insert(book("emma", 474)).await?;
    let mut second = first.clone();
    (first.pages, second.shelf) = (1, "attic".into());
    db.save(&mut first).await?;
    refused(db.save(&mut second).await, ErrorKind::Conflict);
    assert_eq!(second.changed_fields(), ["shelf"]);
    db.force_save(&mut second).await?;
    assert_eq!((second.rev(), second.pages, &*second.shelf), (3, 1, "attic"));
    Ok(())
}

async fn two_versions_of_a_struct_keep_each_others_fields(site: &Site) -> Result<()> {
    #[derive(Debug, Model, Serialize, Deserialize)]
    struct Order {
        note: String,
        lines: Vec<Line>,
    }

    #[derive(Debug, Embed, Serialize, Deserialize)]
    struct Line {
        sku: String,
        count: u8,
    }

    let db = site.open().await?;
    let line = |sku, count| json!({"sku": sku, "count": count, "gift": sku});
    let newer =
        json!({"_id": 1, "note": "", "lines": [line("a", 1), line("b", 1), line("c", 1)], "big": u64::MAX});
    db.collection("orders").insert(newer).await?;
    db.register::<Order>().await?;
    let mut order = db.get::<Order>(1).await?.unwrap();
    order.note = "quickly".into();
    order.lines.remove(0);
    order.lines[1].count = 2;
    order.lines.push(Line { sku: "d".into(), count: 9 });
    db.save(&mut order).await?;
    let stored = db.collection("orders").get(1).await?.unwrap();
    assert_eq!(stored["lines"], json!([line("b", 1), line("c", 2), {"sku": "d", "count": 9}]));
    assert_eq!((&stored["big"], &stored["note"]), (&json!(u64::MAX), &json!("quickly")));
    Ok(())
}

async fn a_field_under_its_old_name_is_saved_under_the_new(site: &Site) -> Result<()> {
    #[derive(Debug, Model, Serialize, Deserialize)]
    struct Film {
        #[serde(alias = "name")]
        title: String,
    }

    let db = site.open().await?;
    db.collection("films").insert(json!({"_id": 1, "name": "Alien"})).await?;
    db.register::<Film>().await?;
    let mut film = db.get::<Film>(1).await?.unwrap();
    film.title.push('s');
    db.save(&mut film).await?;
    let stored = db.collection("films").get(1).await?.unwrap();
    assert_eq!((stored.get("name"), &stored["title"]), (None, &json!("Aliens")));
    Ok(())
}
