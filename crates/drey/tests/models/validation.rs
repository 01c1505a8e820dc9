use drey::prelude::*;
use drey::{ErrorKind, Result};

use crate::blog::faulty_fields;
use crate::sites::{Site, refused};

on_every_engine!(each_faulty_field_is_reported, untyped_writes_keep_to_the_model);

#[derive(Debug, Model, Serialize, Deserialize)]
#[drey(hooks)]
struct Member {
    #[drey(min_length = 2, max_length = 4, pattern = r"^\p{L}+$")]
    name: String,
    #[drey(email)]
    email: Option<String>,
    #[drey(min = 0, max = 150)]
    age: i32,
    adult: bool,
    #[drey(max_length = 1)]
    #[serde(default)]
    pages: Vec<Page>,
}

#[derive(Debug, Embed, Serialize, Deserialize)]
struct Page {
    #[drey(url)]
    address: String,
}

impl Hooks for Member {
    fn validate(&self, violations: &mut Vec<Violation>) {
        if self.adult && self.age < 18 {
            violations.push(Violation::new(Self::fields().adult(), "cannot be, under 18"));
        }
    }
}

async fn each_faulty_field_is_reported(site: &Site) -> Result<()> {
    let db = site.open().await?;
    db.register::<Member>().await?;
    let pages = vec![Page { address: "nowhere".into() }];
    let faulty = Member { name: "a".into(), email: Some("a@".into()), age: -1, adult: true, pages };
    let error = refused(db.insert(faulty).await, ErrorKind::Invalid);
    assert_eq!(faulty_fields(&error), ["adult", "age", "email", "name", "pages.0.address"]);
    assert!(error.to_string().contains("`age` must be at least 0"), "{error}");

    let mut baby =
        db.insert(Member { name: "Zoë".into(), email: None, age: 0, adult: false, pages: vec![] }).await?;
    baby.name = "Z0e".into();
    assert_eq!(faulty_fields(&refused(db.save(&mut baby).await, ErrorKind::Invalid)), ["name"]);
    let grown = db.update(&mut baby, Member::fields().adult().set(true)).await;
    assert_eq!(faulty_fields(&refused(grown, ErrorKind::Invalid)), ["adult"]);
    assert_eq!(db.query::<Member>().one().await?.rev(), 1);
    Ok(())
}

async fn untyped_writes_keep_to_the_model(site: &Site) -> Result<()> {
    let db = site.open().await?;
    db.register::<Member>().await?;
    let members = site.reopen(db).await?.collection("members");
    let error = refused(members.insert(json!({"name": 7, "age": 1.5})).await, ErrorKind::Invalid);
    assert_eq!(faulty_fields(&error), ["adult", "age", "name"]);
    members.insert(json!({"_id": 1, "name": "Al", "age": 0, "adult": false, "other": 1})).await?;
    let error = refused(members.update(1, Update::new().unset("age")).await, ErrorKind::Invalid);
    assert_eq!(error.violations(), [Violation::new("age", "is required")]);
    Ok(())
}
