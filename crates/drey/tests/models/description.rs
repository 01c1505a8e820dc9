use std::collections::BTreeMap;

use drey::prelude::*;
use drey::{ErrorKind, OnDelete, Result};

use crate::blog::Book;
use crate::sites::{Site, refused};

on_every_engine!(serde_decides_the_stored_names_and_forms);

#[derive(Clone, Debug, PartialEq, Model, Serialize, Deserialize)]
#[drey(collection = "shop-orders", unique(ship_to.post_code, status))]
#[serde(rename_all = "camelCase")]
struct Order {
    #[serde(rename = "ref")]
    #[drey(search = 3)]
    reference: String,
    ship_to: Address,
    status: Status,
    payment: Payment,
    event: Event,
    #[drey(hidden)]
    #[serde(default)]
    risk_score: u8,
    #[serde(flatten)]
    audit: Audit,
    #[serde(default)]
    extras: BTreeMap<String, Cents>,
    #[drey(on_delete = unlink)]
    book: Option<Link<Book>>,
    #[serde(skip)]
    scratch: u8,
    #[drey(opaque)]
    wait: std::time::Duration,
}

#[derive(Clone, Debug, PartialEq, Embed, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
struct Address {
    #[drey(index)]
    post_code: String,
}

#[derive(Clone, Debug, PartialEq, Embed, Serialize, Deserialize)]
struct Audit {
    clerk: String,
}

#[derive(Clone, Debug, PartialEq, Embed, Serialize, Deserialize)]
struct Cents(u32);

#[derive(Clone, Debug, PartialEq, Embed, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Status {
    Open,
    OnHold,
}

#[derive(Clone, Debug, PartialEq, Embed, Serialize, Deserialize)]
#[serde(tag = "kind")]
enum Payment {
    Cash,
    Card {
        #[drey(min_length = 4)]
        digits: String,
    },
}

#[derive(Clone, Debug, PartialEq, Embed, Serialize, Deserialize)]
enum Event {
    None,
    Delayed(u16),
    Moved { to: Address },
}

fn order() -> Order {
    Order {
        reference: "A1".into(),
        ship_to: Address { post_code: "N1".into() },
        status: Status::OnHold,
        payment: Payment::Card { digits: "1234".into() },
        event: Event::Delayed(3),
        risk_score: 0,
        audit: Audit { clerk: "ada".into() },
        extras: [("wrap".into(), Cents(50))].into(),
        book: None,
        scratch: 0,
        wait: std::time::Duration::from_secs(1),
    }
}

async fn serde_decides_the_stored_names_and_forms(site: &Site) -> Result<()> {
    let (db, f) = (site.open().await?, Order::fields());
    db.register::<Order>().await?;
    let moved = Event::Moved { to: Address { post_code: "E2".into() } };
    db.insert(Order { status: Status::Open, payment: Payment::Cash, event: moved, ..order() }).await?;
    db.insert(order()).await?;
    let all = f.reference().eq("A1") & f.ship_to().post_code().eq("N1") & f.audit().clerk().eq("ada");
    for filter in [
        f.status().eq(Status::OnHold),
        f.status().is_on_hold(),
        f.payment().is_card(),
        f.payment().card_digits().starts_with("12"),
        f.event().delayed().gt(2),
        !f.event().moved_to().post_code().eq("E2"),
    ] {
        assert_eq!(*db.query::<Order>().filter(all.clone() & filter).one().await?, order());
    }
    refused(db.insert(order()).await, ErrorKind::DuplicateKey);
    for (path, value) in
        [("status", "lost"), ("payment.digits", "1"), ("extras.wrap", "free"), ("event", "Lost")]
    {
        let update = db.query::<Order>().filter(f.payment().is_card()).update(Update::new().set(path, value));
        assert_eq!(refused(update.await, ErrorKind::Invalid).place().unwrap(), path);
    }
    Ok(())
}

#[test]
fn the_description_is_there_at_run_time() -> Result<()> {
    let schema = Order::schema()?;
    assert_eq!((Order::COLLECTION, schema.soft_deletes()), ("shop-orders", false));
    assert_eq!(schema.json()["required"], json!(["ref", "shipTo", "status", "payment", "event", "clerk"]));
    assert_eq!(schema.json()["properties"]["status"]["enum"], json!(["open", "on_hold"]));
    assert_eq!(
        (schema.hidden(), schema.searched()),
        (&["riskScore".to_owned()][..], &[("ref".to_owned(), 3)][..])
    );
    let link = &schema.links()[0];
    assert_eq!((&*link.path, &*link.collection, link.on_delete), ("book", "books", OnDelete::Unlink));
    let indexed: Vec<_> = schema.indexes().iter().map(|index| index.fields().to_string()).collect();
    assert_eq!(
        indexed,
        ["shipTo.post-code", "event.Moved.to.post-code", "shipTo.post-code,status", "book", "ref"]
    );
    Ok(())
}
