//! Sets the lifetime of a document, and deletes the documents that have expired.

use std::time::Duration;

use drey_query::compiled::time_after;
use drey_query::{Id, Update, field};

use crate::base::clock::now;
use crate::base::document::id_of;
use crate::catalog::Definition;
use crate::read::expiry::{EXPIRES_AT, expired};
use crate::{Collection, Error, ErrorKind, Index, Result};

/// The index that sweeping builds for itself.
pub(crate) const INDEX: &str = "_expiry";
const SWEPT_AT_ONCE: u64 = 500;

impl Collection {
    /// Makes a document expire after `lifetime`, or never if that is `None`. Returns whether the document exists. To
    /// expire it at a given time, set the field `_expires_at`.
    ///
    /// ```
    /// use std::time::Duration;
    ///
    /// use drey::prelude::*;
    ///
    /// # drey::block_on(async {
    /// let carts = Db::open("memory:").await?.collection("carts");
    /// carts.insert(json!({"_id": 1})).await?;
    /// carts.expire(1, Some(Duration::from_secs(3600))).await?;
    /// assert!(carts.get(1).await?.unwrap()["_expires_at"].is_string());
    ///
    /// // `None` keeps the document for good.
    /// carts.expire(1, None).await?;
    /// assert!(carts.get(1).await?.unwrap()["_expires_at"].is_null());
    /// # Ok::<(), drey::Error>(()) }).unwrap();
    /// ```
    pub async fn expire(&self, id: impl Into<Id>, lifetime: Option<Duration>) -> Result<bool> {
        let id = id.into();
        if let Some(field) = self.schema().await?.as_ref().and_then(|schema| schema.expires_by()) {
            let message = format!(
                "documents of `{}` expire by their field `{field}`; set that field instead",
                self.name()
            );
            return Err(Error::new(ErrorKind::Misuse, message));
        }
        let update = match lifetime.and_then(|lifetime| time_after(&now(), lifetime)) {
            Some(time) => Update::new().set(EXPIRES_AT, time),
            None => Update::new().unset(EXPIRES_AT),
        };
        Ok(self.update(id, update).await?.is_some())
    }

    /// Permanently deletes the expired documents, and returns how many. One whose delete a hook or a link refuses
    /// stays.
    pub(crate) async fn sweep_expired(&self, definition: &Definition) -> Result<u64> {
        if definition.indexes.iter().all(|index| index.name() != INDEX) {
            self.create_index(Index::new(EXPIRES_AT).sparse().named(INDEX)).await?;
        }
        let due = self.find(expired(&now())).with_expired();
        let purge = |ids: &[Id]| due.clone().filter(field("_id").is_in(ids)).purge();
        let mut rest = Some(due.clone().sort(EXPIRES_AT).fields("_id").raw());
        let mut swept = 0;
        while let Some(find) = rest {
            let page = find.clone().page(SWEPT_AT_ONCE).await?;
            let ids = page.items.iter().map(id_of).collect::<Result<Vec<_>>>()?;
            let mut parts = Vec::from_iter((!ids.is_empty()).then_some(&ids[..]));
            while let Some(part) = parts.pop() {
                match (purge(part).await, part) {
                    (Ok(purged), _) => swept += purged,
                    (Err(error), _) if error.is_database_failure() => return Err(error),
                    (Err(error), [id]) => {
                        tracing::warn!(target: "drey_db::expiry", "expired document {id} of `{}` stays: {error}", self.name())
                    }
                    (Err(_), _) => parts.extend(part.chunks(part.len().div_ceil(2))),
                }
            }
            rest = page.next.map(|cursor| find.after(&cursor));
        }
        Ok(swept)
    }
}
