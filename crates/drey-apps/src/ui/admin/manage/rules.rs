//! The rules in force, and the roles.

use std::collections::BTreeMap;

use drey_web::{Page, Result};
use serde_json::json;

use crate::access::{Access, Registry, Rules};
use crate::auth::Accounts;

pub(super) async fn show(access: Access, accounts: Accounts) -> Result<Page> {
    let site = access.visit().site();
    let known: BTreeMap<_, _> = site.service::<Registry>()?.all().into_iter().collect();
    let closed = Rules::admin();
    let mut rows = Vec::new();
    for outline in access.outlines().await? {
        let rules = known.get(&outline.name).map_or(&closed, |rules| rules);
        let (operations, mut fields): (Vec<_>, Vec<_>) =
            rules.describe().into_iter().partition(|(name, _)| !name.contains(' '));
        let hidden = outline.schema.iter().flat_map(|schema| schema.hidden());
        fields.extend(hidden.map(|path| (format!("read {path}"), "admin".to_owned())));
        rows.push(json!({"name": outline.name, "operations": operations, "fields": fields}));
    }
    Ok(Page::new("admin/manage/rules.html")
        .with("rows", rows)
        .with("roles", accounts.roles().collect::<Vec<_>>()))
}
