//! Checks a document against its schema and its model.

use drey_query::{Document, RawDocument};

use super::as_value;
use crate::Violation;
use crate::catalog::schema::{CompiledSchema, DELETION_FIELDS};
use crate::transaction::RegisteredModel;

/// Brings the declared times to their stored form, and sets when the document expires. Times that cannot be read
/// stay as they are, for validation to report.
pub(crate) fn conform(declared: &CompiledSchema, document: &mut Document) {
    if !declared.times.places().is_empty() {
        as_value(document, |value| drop(declared.times.normalize(value)));
    }
    declared.lifetime.iter().for_each(|lifetime| super::expiry::derive(Some(lifetime), document));
}

/// Returns all that is wrong with `document` as the successor of `before`. Only an import may set the trash mark.
pub(super) fn violations(
    declared: &CompiledSchema,
    model: Option<&RegisteredModel>,
    document: &mut Document,
    before: Option<&RawDocument>,
    is_import: bool,
) -> Vec<Violation> {
    let mut violations = as_value(document, |document| declared.validator.check(document));
    if declared.soft_delete && !is_import {
        let old = |name: &str| Some(before?.json().field(format!("\"{name}\"").as_bytes())?.to_value());
        let changed = DELETION_FIELDS.into_iter().filter(|name| document.get(name) != old(name).as_ref());
        violations.extend(changed.map(|name| Violation::new(name, "is kept by the store and cannot be set")));
    }
    if let Some(model) = model {
        model.callbacks.validate(document, &mut violations);
    }
    violations
}
