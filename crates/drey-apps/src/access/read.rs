//! Reads under the rules. A rule becomes part of the query, so that counts and pages are right.

use drey_db::metering::{self, Purpose};
use drey_db::{
    Document, Documents, Error, ErrorKind, Filter, Find, Id, Pipeline, Projection, RawDocument, Sort,
};
use drey_query::compiled::{Condition, Stage};
use drey_web::{Problem, Result};

use super::fields::Mask;
use super::hooks::HookPhase;
use super::rule::compiled;
use super::{Guarded, Operation};

/// The parameters of a list request.
///
/// ```
/// use drey::RawDocument;
/// use drey::apps::access::{Access, Query};
/// use drey::prelude::*;
///
/// async fn newest_open_orders(access: Access) -> drey::web::Result<Vec<RawDocument>> {
///     let mut query = Query::default();
///     query.filter = field("status").eq("open");
///     query.sort = Sort::from("-_created_at");
///     query.limit = 5;
///     Ok(access.collection("orders").await?.list(&query).await?.items)
/// }
/// ```
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Query {
    /// The filter that documents must match.
    pub filter: Filter,
    /// Words for the text index. The hits have a `_score`.
    pub search: Option<String>,
    /// The order of the documents.
    pub sort: Sort,
    /// The cursor from the previous page.
    pub after: Option<String>,
    /// How many documents to skip.
    pub skip: u64,
    /// The most documents to return. The default is 20.
    pub limit: u64,
    /// Whether to count all that match.
    pub count: bool,
}

impl Default for Query {
    fn default() -> Self {
        Self {
            filter: Filter::all(),
            search: None,
            sort: Sort::new(),
            after: None,
            skip: 0,
            limit: 20,
            count: false,
        }
    }
}

/// One page of a list.
///
/// ```
/// use drey::apps::access::{Access, Query};
///
/// async fn summary(access: Access) -> drey::web::Result<String> {
///     let mut query = Query::default();
///     query.count = true;
///     let listing = access.collection("notes").await?.list(&query).await?;
///     Ok(format!("Showing {} of {} notes", listing.items.len(), listing.total.unwrap_or(0)))
/// }
/// ```
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Listing {
    /// The documents, without their hidden fields.
    pub items: Vec<RawDocument>,
    /// The cursor of the next page.
    pub next: Option<String>,
    /// How many documents match, if a count was requested.
    pub total: Option<u64>,
}

/// A caller's filter together with their rules, for testing changes one by one.
#[derive(Clone)]
#[doc(hidden)]
pub struct View {
    condition: Condition,
    mask: Mask,
}

impl View {
    /// Creates a view of the documents that match, with no hidden fields.
    pub fn of(filter: &Filter) -> Result<Self> {
        Ok(Self { condition: filter.compile()?, mask: Mask::default() })
    }

    /// Returns whether the document matches, and the caller may read it.
    pub fn includes(&self, document: &RawDocument) -> Result<bool> {
        Ok(self.condition.matches(document.json())?)
    }

    /// Returns the document without its hidden fields.
    pub fn show(&self, document: RawDocument) -> Result<RawDocument> {
        self.mask.apply(document)
    }
}

impl std::fmt::Debug for View {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("View").finish_non_exhaustive()
    }
}

/// Turns any fault in a query into a 400. The 413 and the 422 are for documents.
pub(crate) fn query_problem(error: impl Into<Error>) -> Problem {
    let error = error.into();
    match error.kind() {
        ErrorKind::TooLarge | ErrorKind::Inapplicable | ErrorKind::InvalidDocument => {
            Problem::bad_request(error.to_string())
        }
        _ => error.into(),
    }
}

/// Parses documents that are all held at once.
pub(crate) fn parse_all(documents: &[RawDocument]) -> Result<Vec<Document>> {
    Ok(metering::as_one(Purpose::Row, || documents.iter().map(RawDocument::parse).collect::<Result<_, _>>())?)
}

/// Returns the ids that are written as `text`. `7` may mean the integer or the string.
pub(super) fn possible_ids(text: &str) -> impl Iterator<Item = Id> + use<> {
    let id = Id::from(text);
    id.twin().into_iter().chain([id])
}

fn scored(document: RawDocument, score: f64) -> Result<RawDocument> {
    let mut document = document.parse()?;
    document.fields_mut().insert("_score".to_owned(), score.into());
    Ok((&document).into())
}

impl Guarded {
    fn permitted(&self, filter: &Filter) -> Result<Filter> {
        self.admit(Operation::List)?;
        self.mask.check_filter(filter).map(|()| self.readable.filter() & filter)
    }

    /// Returns the documents that match and that the caller may read, with all their fields.
    pub(crate) fn find(&self, filter: &Filter) -> Result<Find<RawDocument>> {
        let found = self.collection.find(self.permitted(filter)?).raw();
        Ok(if self.is_trash { found.only_deleted() } else { found })
    }

    /// Returns one page of the documents that match and that the caller may read.
    pub async fn list(&self, query: &Query) -> Result<Listing> {
        self.admit(Operation::List)?;
        let mut listing = if self.has_hooks(Operation::List) {
            self.access.in_time(Box::pin(self.list_with_hooks(query))).await?
        } else {
            self.access.in_time(self.page(query)).await?
        };
        if !self.mask.is_empty() {
            listing.items =
                listing.items.into_iter().map(|item| self.mask.apply(item)).collect::<Result<_>>()?;
        }
        Ok(listing)
    }

    async fn list_with_hooks(&self, query: &Query) -> Result<Listing> {
        let mut call = self.run(HookPhase::Before, self.call(Operation::List, None)).await?;
        let mut listing = Listing::default();
        if self.has_hook(Operation::List, HookPhase::Instead) {
            call = self.run(HookPhase::Instead, call).await?;
            listing.total = query.count.then_some(call.items.len() as u64);
        } else {
            listing = self.page(query).await?;
            call.items = parse_all(&listing.items)?;
        }
        listing.items = self.run(HookPhase::After, call).await?.items.iter().map(RawDocument::from).collect();
        Ok(listing)
    }

    async fn page(&self, query: &Query) -> Result<Listing> {
        query.sort.fields().try_for_each(|(path, _)| self.mask.check(path))?;
        // The total and the page must describe the same moment.
        let snapshot = if query.count { Some(self.db.snapshot().await?) } else { None };
        let matches = snapshot
            .as_ref()
            .map_or_else(|| self.find(&query.filter), |snapshot| self.on(snapshot).find(&query.filter))?;
        let cut = query
            .after
            .iter()
            .fold(matches.clone().sort(query.sort.clone()).skip(query.skip), |find, cursor| {
                find.after(cursor)
            });
        // With a limit of 0 a page is read all the same, so that a bad query is refused.
        let size = query.limit.max(1);
        let mut listing = match &query.search {
            None => {
                let total =
                    if query.count { Some(matches.count().await.map_err(query_problem)?) } else { None };
                let page = cut.page(size).await.map_err(query_problem)?;
                Listing { items: page.items, next: page.next, total }
            }
            Some(text) => {
                let blind = self.search_mask().await?;
                let search = |find: Find<RawDocument>| {
                    blind
                        .iter()
                        .fold(find.search(text), |search, projection| search.blind_to(projection.clone()))
                };
                let total = if query.count {
                    Some(search(matches).count().await.map_err(query_problem)?)
                } else {
                    None
                };
                let page = search(cut).page(size).await.map_err(query_problem)?;
                let items = page
                    .items
                    .into_iter()
                    .map(|hit| scored(hit.document, hit.score))
                    .collect::<Result<_>>()?;
                Listing { items, next: page.next, total }
            }
        };
        if query.limit == 0 {
            (listing.items, listing.next) = (Vec::new(), None);
        }
        Ok(listing)
    }

    /// Returns what a search must leave out. Most indexes hold no hidden field, and then it runs at full speed.
    pub(super) async fn search_mask(&self) -> Result<Option<Projection>> {
        let Some(projection) = self.mask.projection() else { return Ok(None) };
        let indexes = self.collection.indexes().await?;
        let mut searched =
            indexes.iter().filter(|index| index.text_language().is_some()).map(drey_db::Index::fields);
        let is_hidden = |path: &str| path.contains('$') || self.mask.check(path).is_err();
        Ok(searched.any(|fields| fields.fields().any(|(path, _)| is_hidden(path))).then_some(projection))
    }

    /// Returns the stored document whose id is written as `id`, if the caller may read it.
    pub(super) async fn fetch(&self, id: &str) -> Result<(Id, RawDocument)> {
        for id in possible_ids(id) {
            match self.collection.get_raw(&id).await? {
                Some(document) if self.readable.covers(&document, self.schema())? => {
                    return Ok((id, document));
                }
                _ => {}
            }
        }
        Err(self.not_found(id))
    }

    /// Returns one document. One that the caller may not read gives a 404.
    pub async fn get(&self, id: &str) -> Result<RawDocument> {
        self.admit_to(id, Operation::Read)?;
        self.mask.apply(if self.has_hooks(Operation::Read) {
            Box::pin(self.get_with_hooks(id)).await?
        } else {
            self.fetch(id).await?.1
        })
    }

    async fn get_with_hooks(&self, id: &str) -> Result<RawDocument> {
        let mut call = self.run(HookPhase::Before, self.call(Operation::Read, Some(id))).await?;
        if self.has_hook(Operation::Read, HookPhase::Instead) {
            call = self.run(HookPhase::Instead, call).await?;
        } else {
            call.document = Some(self.fetch(id).await?.1.parse()?);
        }
        self.run(HookPhase::After, call)
            .await?
            .document
            .as_ref()
            .map(RawDocument::from)
            .ok_or_else(|| self.not_found(id))
    }

    /// Returns those of these documents that the caller may read, in no order.
    pub async fn get_many(&self, ids: Vec<Id>) -> Result<Vec<RawDocument>> {
        if !self.may(Operation::Read) {
            return Ok(Vec::new());
        }
        let found = self.find(&drey_db::field("_id").is_in(ids))?.unordered().stream();
        super::expand::gather(found).await?.into_iter().map(|document| self.mask.apply(document)).collect()
    }

    /// Runs a pipeline. Hidden fields are removed before its first stage, and each `$lookup` is under the rules of its
    /// own collection.
    pub async fn aggregate(&self, pipeline: Pipeline) -> Result<Documents<RawDocument>> {
        let masked = |guarded: &Self| {
            let find = guarded.find(&Filter::all())?;
            Ok::<_, Problem>(guarded.mask.projection().into_iter().fold(find, Find::fields))
        };
        let source = masked(self)?;
        let stages = pipeline.compile().map_err(query_problem)?;
        let mut rows = source.aggregate(pipeline);
        for stage in stages {
            if let Stage::Lookup(lookup) = stage {
                let foreign = self.access.collection(&lookup.from).await?;
                rows = rows.looking_in(masked(&foreign)?);
                foreign.mask.check(&lookup.foreign.to_string())?;
            }
        }
        Ok(rows.raw().stream())
    }

    /// Returns the caller's view of the documents that match `filter`.
    #[doc(hidden)]
    pub fn view(&self, filter: &Filter) -> Result<View> {
        Ok(View {
            condition: compiled(&self.permitted(filter)?, self.schema()).map_err(query_problem)?,
            mask: self.mask.clone(),
        })
    }
}
