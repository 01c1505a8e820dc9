//! The audit log.

use std::collections::BTreeMap;

use axum::extract::Query;
use drey_db::field;
use drey_web::{Page, Result};
use serde::{Deserialize, Serialize};

use super::outcome::non_blank;
use crate::access::Access;
use crate::auth::Accounts;
use crate::services::audit::Audit;

const PAGE_SIZE: u64 = 50;

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct AuditQuery {
    /// An email address or a user id.
    actor: String,
    action: String,
    after: String,
}

pub(super) async fn list(
    access: Access,
    accounts: Accounts,
    Query(query): Query<AuditQuery>,
) -> Result<Page> {
    let mut find = Audit::entries(access.visit().site().db()).all().backwards();
    if let Some(actor) = non_blank(&query.actor) {
        let id = accounts.find(actor).await?.map_or_else(|| actor.to_owned(), |user| user.id);
        find = find.filter(field("actor").eq(id));
    }
    if let Some(action) = non_blank(&query.action) {
        // `account` also matches `account.created`, because `/` is the character after the dot.
        let below = field("action").gt(format!("{action}.")) & field("action").lt(format!("{action}/"));
        find = find.filter(field("action").eq(action) | below);
    }
    let find = non_blank(&query.after).into_iter().fold(find, |find, cursor| find.after(cursor));
    let page = access.in_time(async { Ok(find.page(PAGE_SIZE).await?) }).await?;
    let mut emails = BTreeMap::new();
    for id in page.items.iter().filter_map(|entry| entry["actor"].as_str()) {
        if !emails.contains_key(id) {
            emails.insert(id, accounts.get(id).await?.map(|user| user.email));
        }
    }
    let details: Vec<_> = page.items.iter().map(|entry| entry["details"].to_string()).collect();
    Ok(Page::new("admin/manage/audit.html")
        .with("emails", emails)
        .with("details", details)
        .with("entries", &page)
        .with("typed", query))
}
