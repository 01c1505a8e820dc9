//! Filters, sorts and updates that belong to one model.

use std::fmt;
use std::marker::PhantomData;
use std::ops::{BitAnd, BitOr, Not};

use drey_query::{Filter, RawDocument, Sort, Update};
use serde_json::Value;

use super::Model;
use crate::Result;
use crate::read::spec::ErrorSlot;

/// A filter on the model `M`. Combine it with other filters, including JSON ones, using `&`, `|` and `!`.
///
/// ```
/// use drey::prelude::*;
///
/// # drey::block_on(async {
/// #[derive(Model, Serialize, Deserialize)]
/// struct Book {
///     title: String,
///     pages: u32,
/// }
///
/// let db = Db::open("memory:").await?;
/// db.register::<Book>().await?;
/// db.insert(Book { title: "Emma".into(), pages: 474 }).await?;
/// db.insert(Book { title: "Middlemarch".into(), pages: 880 }).await?;
///
/// let f = Book::fields();
/// let filter = f.pages().gt(400) & !f.title().eq("Emma");
/// assert_eq!(db.query().filter(filter).one().await?.title, "Middlemarch");
/// # Ok::<(), drey::Error>(()) }).unwrap();
/// ```
#[must_use]
pub struct Where<M> {
    pub(super) filter: Result<Filter>,
    pub(super) faults: Vec<ErrorSlot>,
    model: PhantomData<fn(M)>,
}

impl<M> Where<M> {
    pub(super) fn new(filter: Result<Filter>) -> Self {
        Self { filter, faults: Vec::new(), model: PhantomData }
    }

    fn join(mut self, other: Self, join: fn(Filter, Filter) -> Filter) -> Self {
        self.faults.extend(other.faults);
        Self { filter: self.filter.and_then(|filter| Ok(join(filter, other.filter?))), ..self }
    }
}

impl<M: Model> Where<M> {
    /// Matches the documents for which `test` returns true. Conditions joined to it by `&` run first, and can use an
    /// index.
    pub fn custom(test: impl Fn(&M) -> bool + Send + Sync + 'static) -> Self {
        let fault = ErrorSlot::default();
        let faults = vec![fault.clone()];
        let filter = Filter::custom(move |document| match RawDocument::from(document).decode() {
            Ok(value) => test(&value),
            Err(error) => {
                fault.lock().get_or_insert_with(|| error.into());
                false
            }
        });
        Self { faults, ..Self::new(Ok(filter)) }
    }
}

impl<M, F: Into<Where<M>>> BitAnd<F> for Where<M> {
    type Output = Self;

    fn bitand(self, other: F) -> Self {
        self.join(other.into(), BitAnd::bitand)
    }
}

impl<M, F: Into<Where<M>>> BitOr<F> for Where<M> {
    type Output = Self;

    fn bitor(self, other: F) -> Self {
        self.join(other.into(), BitOr::bitor)
    }
}

impl<M> Not for Where<M> {
    type Output = Self;

    fn not(self) -> Self {
        Self { filter: self.filter.map(Not::not), ..self }
    }
}

impl<M> Clone for Where<M> {
    fn clone(&self) -> Self {
        Self { faults: self.faults.clone(), ..Self::new(self.filter.clone()) }
    }
}

/// A sort on the model `M`.
///
/// ```
/// use drey::prelude::*;
///
/// # drey::block_on(async {
/// #[derive(Model, Serialize, Deserialize)]
/// struct Book {
///     title: String,
///     pages: u32,
/// }
///
/// let db = Db::open("memory:").await?;
/// db.register::<Book>().await?;
/// db.insert(Book { title: "Emma".into(), pages: 474 }).await?;
/// db.insert(Book { title: "Middlemarch".into(), pages: 880 }).await?;
///
/// let f = Book::fields();
/// let books = db.query().sort(f.pages().desc().then(f.title().asc())).all().await?;
/// assert_eq!(books[0].title, "Middlemarch");
/// # Ok::<(), drey::Error>(()) }).unwrap();
/// ```
#[must_use]
pub struct OrderBy<M> {
    pub(super) sort: Sort,
    model: PhantomData<fn(M)>,
}

impl<M> OrderBy<M> {
    fn new(sort: Sort) -> Self {
        Self { sort, model: PhantomData }
    }

    /// Adds `next` as a further sort, which breaks ties.
    pub fn then(self, next: impl Into<Self>) -> Self {
        Self::new(self.sort.then(next.into().sort))
    }
}

impl<M> Clone for OrderBy<M> {
    fn clone(&self) -> Self {
        Self::new(self.sort.clone())
    }
}

/// An update of the model `M`. Combine several with `&`.
///
/// ```
/// use drey::prelude::*;
///
/// # drey::block_on(async {
/// #[derive(Model, Serialize, Deserialize)]
/// struct Book {
///     title: String,
///     pages: u32,
/// }
///
/// let db = Db::open("memory:").await?;
/// db.register::<Book>().await?;
/// let mut book = db.insert(Book { title: "Emma".into(), pages: 474 }).await?;
///
/// let f = Book::fields();
/// db.update(&mut book, f.title().set("Emma, annotated") & f.pages().inc(100)).await?;
/// assert_eq!(book.pages, 574);
/// # Ok::<(), drey::Error>(()) }).unwrap();
/// ```
#[must_use]
pub struct Assign<M> {
    pub(super) update: Result<Update>,
    model: PhantomData<fn(M)>,
}

impl<M> Assign<M> {
    pub(super) fn new(update: Result<Update>) -> Self {
        Self { update, model: PhantomData }
    }
}

impl<M, U: Into<Assign<M>>> BitAnd<U> for Assign<M> {
    type Output = Self;

    fn bitand(self, other: U) -> Self {
        Self::new(self.update.and_then(|update| Ok(update.and(other.into().update?))))
    }
}

impl<M> Clone for Assign<M> {
    fn clone(&self) -> Self {
        Self::new(self.update.clone())
    }
}

macro_rules! untyped {
    ($($clause:ident.$inner:ident from $($source:ty),* => $wrap:expr;)*) => {$(
        $(impl<M> From<$source> for $clause<M> {
            fn from(untyped: $source) -> Self {
                Self::new($wrap(untyped.into()))
            }
        })*

        impl<M> fmt::Debug for $clause<M> {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.debug_tuple(stringify!($clause)).field(&self.$inner).finish()
            }
        }
    )*};
}

untyped! {
    Where.filter from Filter, Value => Ok;
    Assign.update from Update, Value => Ok;
    OrderBy.sort from Sort, &str => std::convert::identity;
}
