//! Compiles a query, and fits it to the schema, to soft deletes and to expiry.

use std::sync::Arc;

use drey_query::compiled::Condition;
use drey_query::{Collation, Direction, Filter, Id, Projection, RawDocument, Sort, field};
use parking_lot::Mutex;

use super::{cursor, expiry};
use crate::catalog::Definition;
use crate::catalog::schema::{DELETED_AT, Declared};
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
    pub expired_too: bool,
    /// Where typed closures leave the error for a document that does not fit their struct.
    pub faults: Vec<Fault>,
    pub meter: Option<Meter>,
}

#[derive(Clone)]
pub(crate) struct Meter(pub Arc<dyn Fn(usize) -> Result<()> + Send + Sync>);

impl std::fmt::Debug for Meter {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Meter")
    }
}

pub(crate) type Fault = Arc<Mutex<Option<Error>>>;

/// Which of the soft-deleted documents a query sees.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Deleted {
    None,
    Too,
    Only,
}

impl Deleted {
    /// Makes `condition` compare the declared times as instants, and leave out what it should not see.
    pub fn restrict(
        self,
        context: &Context,
        declared: Option<&Declared>,
        condition: &mut Condition,
    ) -> Result<()> {
        declared.iter().try_for_each(|declared| declared.times.apply_to(condition))?;
        let hides = declared.is_some_and(|declared| declared.soft_delete) && !context.unchecked;
        let visible = match self {
            Self::None if hides => !field(DELETED_AT).has_type("string"),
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
            deleted: Deleted::None,
            expired_too: false,
            faults: Vec::new(),
            meter: None,
        }
    }

    pub fn measured(&self, document: RawDocument) -> Result<RawDocument> {
        self.meter.iter().try_for_each(|meter| meter.0(document.as_str().len())).map(|()| document)
    }

    /// Brings a query in line with the schema, hides what has expired by `now`, and checks the hint.
    pub fn fitted_at(
        &self,
        definition: Option<&Definition>,
        mut query: Query,
        now: impl FnOnce() -> String,
    ) -> Result<Query> {
        let declared = self.collection.declared_in(&self.context, definition)?;
        self.deleted.restrict(&self.context, declared.as_deref(), &mut query.condition)?;
        if definition.is_some_and(|it| it.expires) && !self.expired_too && !self.context.unchecked {
            expiry::hide(&mut query.condition, &now())?;
        }
        query.check_hint(definition).map(|()| query)
    }

    pub fn fitted_to(&self, definition: Option<&Definition>, query: Query) -> Result<Query> {
        self.fitted_at(definition, query, crate::base::clock::now)
    }

    pub async fn fitted(&self, tx: &Arc<dyn BackendTransaction>, query: Query) -> Result<Query> {
        let query = self.fitted_to(tx.describe(&query.collection).await?.as_ref(), query)?;
        self.resumed(tx, query).await
    }

    /// Finds the position of a short cursor, which [`query`](Self::query) leaves open. `query` must be fitted.
    pub async fn resumed(&self, tx: &Arc<dyn BackendTransaction>, mut query: Query) -> Result<Query> {
        if let (Some(cursor), Some(order), None) = (&self.cursor, &query.order, &query.after)
            && let Some(short) = cursor::read_short(cursor, order)?
        {
            query.after = Box::pin(short.position(tx, &query, order)).await?;
        }
        Ok(query)
    }

    pub fn take_fault(&self) -> Result<()> {
        take_fault(&self.faults)
    }

    pub fn query(&self) -> Result<Query> {
        let (filter, sort) = match self.collation {
            Some(it) => {
                (self.filter.clone().collate(it).compile()?, self.sort.clone().collate(it).compile()?)
            }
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

pub(crate) fn take_fault(faults: &[Fault]) -> Result<()> {
    faults.iter().find_map(|fault| fault.lock().take()).map_or(Ok(()), Err)
}
