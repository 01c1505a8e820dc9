use drey::prelude::*;
use drey::{ErrorKind, EventKind, Result};
use jiff::Timestamp;

use crate::sites::{Site, refused};

on_every_engine!(a_model_is_searched_watched_and_keeps_its_history, a_model_expires_by_a_field);

#[derive(Debug, Model, Serialize, Deserialize)]
#[drey(history = "30d", language = "german")]
struct Recipe {
    #[drey(search = 5)]
    title: String,
    #[drey(search)]
    steps: Vec<String>,
    #[drey(expires = "1h")]
    served: Option<Timestamp>,
}

fn recipe(title: &str, step: &str) -> Recipe {
    Recipe { title: title.into(), steps: vec![step.into()], served: None }
}

async fn a_model_is_searched_watched_and_keeps_its_history(site: &Site) -> Result<()> {
    let db = site.open().await?;
    db.collection("recipes").create_index(Index::text("title").named("older")).await?;
    db.register::<Recipe>().await?;
    let mut events = db.query().filter(Recipe::fields().title().starts_with("K")).watch().start().await?;
    let mut cake = db.insert(recipe("Kuchen", "Äpfel schälen")).await?;
    db.insert(recipe("Apfel im Teig", "backen")).await?;
    let hits = db.query::<Recipe>().search("apfel").all().await?;
    assert_eq!(Vec::from_iter(hits.iter().map(|hit| &hit.document.title)), ["Apfel im Teig", "Kuchen"]);

    cake.title = "Torte".into();
    db.save(&mut cake).await?;
    assert_eq!(events.next().await.unwrap()?.document.unwrap().title, "Kuchen");
    assert_eq!(events.next().await.unwrap()?.kind, EventKind::Leave);
    let version = db.collection_of::<Recipe>().history(&cake).next().await.unwrap()?;
    assert_eq!(version.document.decode::<Recipe>()?.title, "Kuchen");

    db.unchecked().collection("recipes").insert(json!({"title": "Apfel"})).await?;
    refused(db.query::<Recipe>().matching(|_| true).search("apfel").count().await, ErrorKind::Decode);
    Ok(())
}

async fn a_model_expires_by_a_field(site: &Site) -> Result<()> {
    let db = site.open().await?;
    db.register::<Recipe>().await?;
    let mut soup = db.insert(Recipe { served: Some(Timestamp::now()), ..recipe("Suppe", "") }).await?;
    assert_eq!(db.query::<Recipe>().count().await?, 1);
    soup.served = Some(Timestamp::UNIX_EPOCH);
    db.save(&mut soup).await?;
    assert_eq!(db.query::<Recipe>().count().await?, 0);
    refused(db.save(&mut soup).await, ErrorKind::NotFound);
    assert_eq!(
        (db.sweep().await?.documents, db.collection_of::<Recipe>().stale_indexes().await?),
        (1, vec![])
    );
    Ok(())
}
