//! The models that most tests share.

use drey::prelude::*;
use drey::{Error, Result};

use crate::sites::Site;

#[derive(Clone, Debug, PartialEq, Model, Serialize, Deserialize)]
#[drey(index(shelf, -pages))]
pub struct Book {
    #[drey(unique)]
    pub slug: String,
    #[drey(unique)]
    pub isbn: Option<String>,
    #[drey(index, max = 5000)]
    pub pages: u32,
    pub shelf: String,
    #[serde(default)]
    pub tags: Vec<String>,
    #[serde(default)]
    pub stock: Stock,
}

#[derive(Clone, Debug, Default, PartialEq, Embed, Serialize, Deserialize)]
pub struct Stock {
    pub copies: i64,
    pub price: f64,
}

pub fn book(slug: &str, pages: u32) -> Book {
    let shelf = if pages < 300 { "short" } else { "long" }.to_owned();
    Book { slug: slug.into(), isbn: None, pages, shelf, tags: Vec::new(), stock: Stock::default() }
}

pub async fn empty(site: &Site) -> Result<Db> {
    let db = site.open().await?;
    db.register::<Book>().await.map(|()| db)
}

/// The books `a` to `e`, with 100 to 500 pages.
pub async fn five_books(site: &Site) -> Result<Db> {
    let db = empty(site).await?;
    let books = ["a", "b", "c", "d", "e"].into_iter().zip(1..).map(|(slug, n)| Book {
        tags: vec![if n % 2 == 0 { "even" } else { "odd" }.into(), slug.into()],
        stock: Stock { copies: i64::from(n), price: f64::from(n) * 1.5 },
        ..book(slug, n * 100)
    });
    db.insert_many(books).await.map(|_| db)
}

pub fn slugs(books: &[Doc<Book>]) -> String {
    books.iter().map(|book| &*book.slug).collect()
}

pub fn faulty_fields(error: &Error) -> Vec<&str> {
    let mut fields: Vec<_> = error.violations().iter().map(|violation| &*violation.field).collect();
    fields.sort();
    fields
}
