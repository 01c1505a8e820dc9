//! Sums, averages and groups over a model.

use std::marker::PhantomData;

use drey_query::compiled::Number;
use drey_query::{Pipeline, Sort};
use serde::de::DeserializeOwned;
use serde_json::{Map, Value, json};

use super::{Describe, Model, Numeric, OrderBy, Path, Query};
use crate::{Error, ErrorKind, Result};

/// An aggregate of the type `T`, such as a sum, over documents of the model `M`.
///
/// ```
/// use drey::model::count;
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
/// let pages = Book::fields().pages();
/// let rows = db.query().group((count(), pages.min(), pages.avg())).all().await?;
/// assert_eq!(rows, [(2, Some(474), Some(677.0))]);
/// # Ok::<(), drey::Error>(()) }).unwrap();
/// ```
#[must_use]
pub struct Total<M, T> {
    accumulator: Value,
    types: PhantomData<fn(M) -> T>,
}

/// Counts the documents in each group.
pub fn count<M>() -> Total<M, u64> {
    Total { accumulator: json!({"$sum": 1}), types: PhantomData }
}

impl<M, T> Total<M, T> {
    fn of(operator: &str, path: &str) -> Self {
        Self { accumulator: json!({operator: format!("${path}")}), types: PhantomData }
    }

    /// Sorts groups by this aggregate, smallest first.
    pub fn asc(&self) -> OrderBy<M> {
        Sort::new().asc(self.accumulator.to_string()).into()
    }

    /// Sorts groups by this aggregate, largest first.
    pub fn desc(&self) -> OrderBy<M> {
        Sort::new().desc(self.accumulator.to_string()).into()
    }
}

impl<M, T: Describe> Path<M, T> {
    /// Computes the smallest value of the field, if there is any value.
    pub fn min(&self) -> Total<M, Option<T::Plain>> {
        Total::of("$min", self.as_str())
    }

    /// Computes the largest value of the field, if there is any value.
    pub fn max(&self) -> Total<M, Option<T::Plain>> {
        Total::of("$max", self.as_str())
    }
}

impl<M, T: Describe<Plain: Numeric>> Path<M, T> {
    /// Computes the sum of the field. In a group, a sum of integers beyond 64 bits is an error.
    pub fn sum(&self) -> Total<M, <T::Plain as Numeric>::Sum> {
        Total::of("$sum", self.as_str())
    }

    /// Computes the average of the field, if there is any value.
    pub fn avg(&self) -> Total<M, Option<f64>> {
        Total::of("$avg", self.as_str())
    }
}

mod sealed {
    pub trait Sealed {}
}

/// The columns of a grouped query: a [`Path`], a [`Total`], or a tuple of up to six of them.
///
/// ```
/// use drey::model::count;
/// use drey::prelude::*;
///
/// # drey::block_on(async {
/// #[derive(Model, Serialize, Deserialize)]
/// struct Sale {
///     city: String,
///     cents: u32,
/// }
///
/// let db = Db::open("memory:").await?;
/// db.register::<Sale>().await?;
/// for (city, cents) in [("Oslo", 300), ("Oslo", 400), ("Lima", 500)] {
///     db.insert(Sale { city: city.into(), cents }).await?;
/// }
///
/// // Each row is a tuple with a value for each column.
/// let f = Sale::fields();
/// let rows = db.query().group((f.city(), count(), f.cents().max())).sort(f.city().asc()).all().await?;
/// assert_eq!(rows[1], ("Oslo".to_owned(), 2, Some(400)));
/// # Ok::<(), drey::Error>(()) }).unwrap();
/// ```
pub trait Columns<M>: sealed::Sealed {
    /// The value, or the tuple of values.
    type Values;

    /// Adds the expression or the accumulator of each column.
    #[doc(hidden)]
    fn specify(&self, specs: &mut Vec<Value>);

    #[doc(hidden)]
    fn read(values: &mut std::vec::IntoIter<Value>) -> Result<Self::Values>;
}

fn next_as<T: DeserializeOwned>(values: &mut std::vec::IntoIter<Value>) -> Result<T> {
    let value = values.next().unwrap_or_default();
    T::deserialize(&value).map_err(|error| {
        let value = crate::base::error::abridged(&value.to_string());
        Error::new(
            ErrorKind::Decode,
            format!("the result {value} does not fit `{}`: {error}", std::any::type_name::<T>()),
        )
    })
}

macro_rules! single {
    ($($column:ident<$($bound:path)?> => |$this:ident| $spec:expr;)*) => {$(
        impl<M, T $(: $bound)?> sealed::Sealed for $column<M, T> {}

        impl<M, T: DeserializeOwned $(+ $bound)?> Columns<M> for $column<M, T> {
            type Values = T;

            fn specify(&self, specs: &mut Vec<Value>) {
                let $this = self;
                specs.push($spec);
            }

            fn read(values: &mut std::vec::IntoIter<Value>) -> Result<T> {
                next_as(values)
            }
        }
    )*};
}

single! {
    Path<Describe> => |path| format!("${path}").into();
    Total<> => |total| total.accumulator.clone();
}

macro_rules! tuples {
    ($(($($column:ident $position:tt),*))*) => {$(
        impl<$($column),*> sealed::Sealed for ($($column,)*) {}

        impl<M, $($column: Columns<M>),*> Columns<M> for ($($column,)*) {
            type Values = ($($column::Values,)*);

            fn specify(&self, specs: &mut Vec<Value>) {
                $(self.$position.specify(specs);)*
            }

            fn read(values: &mut std::vec::IntoIter<Value>) -> Result<Self::Values> {
                Ok(($($column::read(values)?,)*))
            }
        }
    )*};
}

tuples! {
    (A 0, B 1)
    (A 0, B 1, C 2)
    (A 0, B 1, C 2, D 3)
    (A 0, B 1, C 2, D 3, E 4)
    (A 0, B 1, C 2, D 3, E 4, F 5)
}

/// A grouped query, with one row for each combination of values of its paths. See [`Query::group`].
///
/// ```
/// use drey::prelude::*;
///
/// # drey::block_on(async {
/// #[derive(Model, Serialize, Deserialize)]
/// struct Sale {
///     city: String,
///     cents: u32,
/// }
///
/// let db = Db::open("memory:").await?;
/// db.register::<Sale>().await?;
/// for (city, cents) in [("Oslo", 300), ("Oslo", 400), ("Lima", 500)] {
///     db.insert(Sale { city: city.into(), cents }).await?;
/// }
///
/// let f = Sale::fields();
/// let by_city = db.query().group((f.city(), f.cents().sum())).sort(f.cents().sum().desc());
/// assert_eq!(by_city.all().await?, [("Oslo".to_owned(), 700), ("Lima".to_owned(), 500)]);
/// # Ok::<(), drey::Error>(()) }).unwrap();
/// ```
#[must_use = "a query does nothing until it is run"]
pub struct Groups<M, C> {
    query: Query<M>,
    specs: Vec<Value>,
    sort: Sort,
    limit: Option<u64>,
    columns: PhantomData<fn(C)>,
}

impl<M: Model> Query<M> {
    /// Groups by the paths among `columns`, and computes the totals among them for each group:
    /// `group((f.author(), f.year(), count(), f.pages().sum()))`. The rows come in the order of those paths.
    pub fn group<C: Columns<M>>(self, columns: C) -> Groups<M, C> {
        let mut specs = Vec::new();
        columns.specify(&mut specs);
        Groups { query: self, specs, sort: Sort::new(), limit: None, columns: PhantomData }
    }

    async fn total<T: DeserializeOwned + Default>(self, total: Total<M, T>) -> Result<T> {
        Ok(self.group(total).all().await?.pop().unwrap_or_default())
    }

    /// Returns the sum of a field. A sum of integers is exact.
    pub async fn sum<T: Describe<Plain: Numeric>>(
        self,
        field: Path<M, T>,
    ) -> Result<<T::Plain as Numeric>::Sum> {
        let path = drey_query::compiled::Path::parse(field.as_str())?;
        let error = match self.clone().total(Total::of("$sum", &path.to_string())).await {
            Err(error) if error.kind() == ErrorKind::Decode => error,
            other => return other,
        };
        // Beyond 64 bits a pipeline returns a float, so add the integers here.
        let add = |sum: Option<i128>, document: crate::RawDocument| match path
            .through_objects(document.json())
            .ok()
            .flatten()
            .and_then(|json| json.as_number())
        {
            Some(Number::Int(int)) => sum?.checked_add(int),
            Some(Number::Float(_)) => None,
            None => sum,
        };
        self.run(|find| find.raw().fold(Some(0), add)).await?.and_then(T::Plain::exact_sum).ok_or(error)
    }

    /// Returns the average of a field, if it has any value.
    pub async fn avg<T: Describe<Plain: Numeric>>(self, field: Path<M, T>) -> Result<Option<f64>> {
        self.total(field.avg()).await
    }

    /// Returns the smallest value of a field, if it has any.
    pub async fn min<T: Describe<Plain: DeserializeOwned>>(
        self,
        field: Path<M, T>,
    ) -> Result<Option<T::Plain>> {
        self.total(field.min()).await
    }

    /// Returns the largest value of a field, if it has any.
    pub async fn max<T: Describe<Plain: DeserializeOwned>>(
        self,
        field: Path<M, T>,
    ) -> Result<Option<T::Plain>> {
        self.total(field.max()).await
    }
}

impl<M: Model, C: Columns<M>> Groups<M, C> {
    /// Sorts the rows by one of their paths or totals, after any sort that was added before.
    pub fn sort(self, order: impl Into<OrderBy<M>>) -> Self {
        Self { sort: self.sort.then(order.into().sort), ..self }
    }

    /// Stops after this many rows.
    pub fn limit(self, rows: u64) -> Self {
        Self { limit: Some(rows), ..self }
    }

    /// Returns all rows.
    pub async fn all(self) -> Result<Vec<C::Values>> {
        let mut keys = Map::new();
        let mut stage = Map::new();
        let mut place_of = |(position, spec): (usize, &Value)| {
            let name = format!("c{position}");
            let is_key = spec.is_string();
            // A missing field and a null one both decode to `None`, so they must form one group.
            if is_key {
                keys.insert(name.clone(), json!({"$ifNull": [spec, null]}))
            } else {
                stage.insert(name.clone(), spec.clone())
            };
            if is_key { format!("_id.{name}") } else { name }
        };
        let places: Vec<_> = self.specs.iter().enumerate().map(&mut place_of).collect();
        stage.insert("_id".to_owned(), keys.into());
        let mut sort = Sort::new();
        for (name, direction) in self.sort.fields() {
            let is_named = |spec: &Value| {
                spec.as_str().map_or_else(|| name == spec.to_string().as_str(), |path| path[1..] == *name)
            };
            let unknown = || {
                Error::new(
                    ErrorKind::InvalidQuery,
                    format!("groups cannot be sorted by {name}, which is not among their columns"),
                )
            };
            let place = &places[self.specs.iter().position(is_named).ok_or_else(unknown)?];
            sort = if direction == crate::Direction::Ascending { sort.asc(place) } else { sort.desc(place) };
        }
        let pipeline =
            self.limit.into_iter().fold(Pipeline::new().group(stage.into()).sort(sort), Pipeline::limit);
        let rows = self.query.run(|find| find.aggregate(pipeline).all()).await?;
        rows.iter()
            .map(|row| {
                C::read(&mut Vec::from_iter(places.iter().map(|place| row[place].clone())).into_iter())
            })
            .collect()
    }
}
