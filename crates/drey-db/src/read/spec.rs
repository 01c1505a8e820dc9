//! Compiles a query, and applies the schema, soft deletes and expiry to it.

use std::sync::Arc;

use drey_query::compiled::Condition;
use drey_query::{Collation, Direction, Filter, Id, Projection, RawDocument, Sort, field};
use parking_lot::Mutex;

use super::{cursor, expiry};
use crate::catalog::Definition;
use crate::catalog::schema::{CompiledSchema, DELETED_AT};
use crate::engine::{BackendTransaction, Hint, KeyRange, Query};
use crate::transaction::{CollectionRef, Context};
use crate::{Error, Result, RowLock};

/// All that a query asks for, before it is compiled.
#[derive(Clone, Debug)]
pub(crate) struct QuerySpec {
    pub context: Context,
    pub collection: CollectionRef,
    pub filter: Filter,
    pub sort: Sort,
    pub collation: Option<Collation>,
    pub projection: Option<Projection>,
    pub unordered: bool,
    pub backwards: bool,
    pub ids: KeyRange,
    pub from: Option<Id>,
    pub cursor: Option<String>,
    pub skip: u64,
    pub limit: Option<u64>,
    pub hint: Hint,
    pub lock: Option<RowLock>,
    pub deleted: Deleted,
    pub include_expired: bool,
    /// Where typed closures leave the error for a document that does not fit their struct.
    pub error_slots: Vec<ErrorSlot>,
    pub meter: Option<Meter>,
}

#[derive(Clone)]
pub(crate) struct Meter(pub Arc<dyn Fn(usize) -> Result<()> + Send + Sync>);

impl std::fmt::Debug for Meter {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Meter")
    }
}

/// Where a typed closure leaves its error.
pub(crate) type ErrorSlot = Arc<Mutex<Option<Error>>>;

/// Which of the soft-deleted documents a query sees.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Deleted {
    Excluded,
    Included,
    Only,
}

impl Deleted {
    /// Makes `condition` compare the declared times as instants, and leave out what it should not see.
    pub fn restrict(
        self,
        context: &Context,
        declared: Option<&CompiledSchema>,
        condition: &mut Condition,
    ) -> Result<()> {
        declared.iter().try_for_each(|declared| declared.times.apply_to(condition))?;
        let hides = declared.is_some_and(|declared| declared.soft_delete) && !context.unchecked;
        let visible = match self {
            Self::Excluded if hides => !field(DELETED_AT).has_type("string"),
            Self::Only => field(DELETED_AT).has_type("string"),
            _ => return Ok(()),
        };
        *condition = Condition::all([std::mem::replace(condition, Condition::all([])), visible.compile()?]);
        Ok(())
    }
}

impl QuerySpec {
    pub fn new(context: Context, collection: CollectionRef, filter: Filter) -> Self {
        Self {
            context,
            collection,
            filter,
            sort: Sort::new(),
            collation: None,
            projection: None,
            unordered: false,
            backwards: false,
            ids: KeyRange::all(),
            from: None,
            cursor: None,
            skip: 0,
            limit: None,
            hint: Hint::None,
            lock: None,
            deleted: Deleted::Excluded,
            include_expired: false,
            error_slots: Vec::new(),
            meter: None,
        }
    }

    pub fn measured(&self, document: RawDocument) -> Result<RawDocument> {
        self.meter.iter().try_for_each(|meter| meter.0(document.as_str().len())).map(|()| document)
    }

    /// Applies the schema to a query, hides what has expired by `now`, and checks the hint.
    pub fn prepare_query_at(
        &self,
        definition: Option<&Definition>,
        mut query: Query,
        now: impl FnOnce() -> String,
    ) -> Result<Query> {
        let declared = self.collection.compiled_schema_in(&self.context, definition)?;
        self.deleted.restrict(&self.context, declared.as_deref(), &mut query.condition)?;
        if definition.is_some_and(|definition| definition.expires)
            && !self.include_expired
            && !self.context.unchecked
        {
            expiry::hide(&mut query.condition, &now())?;
        }
        query.check_hint(definition).map(|()| query)
    }

    pub fn prepare_query_for(&self, definition: Option<&Definition>, query: Query) -> Result<Query> {
        self.prepare_query_at(definition, query, crate::base::clock::now)
    }

    pub async fn prepare_query(&self, tx: &Arc<dyn BackendTransaction>, query: Query) -> Result<Query> {
        let query = self.prepare_query_for(tx.describe(&query.collection).await?.as_ref(), query)?;
        self.resolve_short_cursor(tx, query).await
    }

    /// Finds the position of a short cursor, which [`query`](Self::query) leaves open. `query` must be prepared.
    pub async fn resolve_short_cursor(
        &self,
        tx: &Arc<dyn BackendTransaction>,
        mut query: Query,
    ) -> Result<Query> {
        if let (Some(cursor), Some(order), None) = (&self.cursor, &query.order, &query.after)
            && let Some(short) = cursor::read_short(cursor, order)?
        {
            query.after = Box::pin(short.position(tx, &query, order)).await?;
        }
        Ok(query)
    }

    pub fn take_closure_error(&self) -> Result<()> {
        take_closure_error(&self.error_slots)
    }

    pub fn query(&self) -> Result<Query> {
        let (filter, sort) = match self.collation {
            Some(collation) => (
                self.filter.clone().collate(collation).compile()?,
                self.sort.clone().collate(collation).compile()?,
            ),
            None => (self.filter.compile()?, self.sort.compile()?),
        };
        let mut order = sort;
        if self.backwards {
            order.id = Direction::Descending;
        }
        let options = &self.context.shared.options;
        let mut query = Query::new(self.collection.checked_name()?.clone(), filter, options.sort_memory);
        query.ids = self.ids.clone();
        if let Some(id) = &self.from {
            query.ids.skip_to(&id.key(), order.id);
        }
        query.after =
            self.cursor.as_deref().map(|cursor| cursor::read(cursor, &order)).transpose()?.flatten();
        let needs_order = self.sort.fields().next().is_some() || self.backwards || self.cursor.is_some();
        query.order = (needs_order || !self.unordered).then_some(order);
        (query.skip, query.limit, query.hint) = (self.skip, self.limit, self.hint.clone());
        query.lock = self.lock.unwrap_or(RowLock::Wait);
        Ok(query)
    }

    pub fn at_most(mut self, documents: u64) -> Self {
        self.limit = Some(self.limit.map_or(documents, |limit| limit.min(documents)));
        self
    }
}

pub(crate) fn take_closure_error(error_slots: &[ErrorSlot]) -> Result<()> {
    error_slots.iter().find_map(|slot| slot.lock().take()).map_or(Ok(()), Err)
}
