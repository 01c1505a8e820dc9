use std::fmt;

use drey_query::compiled::Stage;
use drey_query::{Document, Pipeline, RawDocument};
use futures_util::{StreamExt, TryStreamExt, stream};
use serde::de::DeserializeOwned;

use crate::engine::{Mode, Query};
use crate::read::aggregate::{mode_for, run};
use crate::read::documents::{Decoder, decode, gather};
use crate::read::spec::QuerySpec;
use crate::transaction::CollectionRef;
use crate::{Collection, Documents, Result};

/// A pipeline on one collection, which runs when it is read.
///
/// ```
/// use drey::prelude::*;
///
/// # drey::block_on(async {
/// let books = Db::open("memory:").await?.collection("books");
/// books.insert(json!({"title": "Emma", "pages": 474})).await?;
/// books.insert(json!({"title": "Middlemarch", "pages": 880})).await?;
///
/// let total = Pipeline::new().group(json!({"_id": null, "pages": {"$sum": "$pages"}}));
/// assert_eq!(books.aggregate(total).all().await?[0]["pages"], 1354);
/// # Ok::<(), drey::Error>(()) }).unwrap();
/// ```
#[must_use = "a pipeline does nothing until it is run"]
pub struct Aggregate<T = Document> {
    source: QuerySpec,
    pipeline: Pipeline,
    /// What a `$lookup` may see of other collections.
    views: Vec<QuerySpec>,
    decoder: Decoder<T>,
}

impl Collection {
    /// Starts a pipeline over all documents, which enter it in `_id` order.
    pub fn aggregate(&self, pipeline: impl Into<Pipeline>) -> Aggregate {
        self.all().aggregate(pipeline)
    }
}

impl Aggregate {
    pub(crate) fn new(source: QuerySpec, pipeline: Pipeline) -> Self {
        Self { source, pipeline, views: Vec::new(), decoder: decode }
    }
}

impl<T> Aggregate<T> {
    /// Lets a `$lookup` into the collection of `view` see only the documents of its filter, with its fields.
    ///
    /// ```
    /// use drey::prelude::*;
    ///
    /// # drey::block_on(async {
    /// let db = Db::open("memory:").await?;
    /// db.collection("books").insert(json!({"_id": "emma"})).await?;
    /// let reviews = db.collection("reviews");
    /// reviews.insert_many([json!({"book": "emma", "approved": true}), json!({"book": "emma"})]).await?;
    ///
    /// let lookup = Pipeline::new().lookup("reviews", "_id", "book", "reviews");
    /// let with_reviews = db.collection("books").aggregate(lookup);
    /// let rows = with_reviews.looking_in(reviews.find(field("approved").eq(true))).all().await?;
    /// assert_eq!(rows[0]["reviews"].as_array().unwrap().len(), 1);
    /// # Ok::<(), drey::Error>(()) }).unwrap();
    /// ```
    pub fn looking_in<U>(mut self, view: crate::Find<U>) -> Self {
        self.views.push(view.spec);
        self
    }

    /// Makes the pipeline return JSON text, without parsing it.
    pub fn raw(self) -> Aggregate<RawDocument> {
        Aggregate { source: self.source, pipeline: self.pipeline, views: self.views, decoder: Ok }
    }

    /// Makes the pipeline return each row as a `U`.
    pub fn decode<U: DeserializeOwned>(self) -> Aggregate<U> {
        Aggregate { source: self.source, pipeline: self.pipeline, views: self.views, decoder: decode }
    }

    /// Runs the pipeline and returns all rows.
    pub async fn all(self) -> Result<Vec<T>> {
        let (query, stages) = self.compile()?;
        let reader = self.source.context.reader(mode_for(&stages)).await?;
        gather(run(reader.tx.clone(), &self.source, &self.views, query, stages).await?, self.decoder).await
    }

    /// Streams the rows in bounded memory.
    pub fn stream(self) -> Documents<T> {
        let compiled = self.compile();
        let source = self.source;
        let views = self.views;
        let mode = compiled.as_ref().map_or(Mode::Read, |(_, stages)| mode_for(stages));
        Documents::new(source.context.clone(), mode, self.decoder, |tx| {
            let started = async move {
                let (query, stages) = compiled?;
                run(tx, &source, &views, query, stages).await
            };
            stream::once(started).try_flatten().boxed()
        })
    }

    fn compile(&self) -> Result<(Query, Vec<Stage>)> {
        let query = self.source.query()?;
        let projection = self
            .source
            .projection
            .as_ref()
            .map(|projection| projection.compile().map(Stage::Project))
            .transpose()?;
        let stages: Vec<_> = projection.into_iter().chain(self.pipeline.compile()?).collect();
        for stage in &stages {
            if let Stage::Lookup(lookup) = stage {
                CollectionRef::new(&lookup.from).checked_name()?;
            }
        }
        Ok((query, stages))
    }
}

impl<T> fmt::Debug for Aggregate<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Aggregate").field(&self.source.collection.name()).field(&self.pipeline).finish()
    }
}
