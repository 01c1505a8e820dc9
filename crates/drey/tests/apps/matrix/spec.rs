use serde_json::Value;

use super::{Row, row};

const NONE: Value = Value::Null;

/// The notes have no links. The tests `jsonapi` and `hidden` hold those that exist to the rules.
pub fn rows() -> Vec<Row> {
    vec![
        row("GET /openapi.json", NONE, [200; 5], &[]),
        row("GET /api/_reference", NONE, [200; 5], &[]),
        row("GET /api/notes/1/secret", NONE, [404; 5], &[]),
        row("GET /api/notes/1/relationships/secret", NONE, [404; 5], &[]),
        row("POST /api/notes/1/relationships/secret", NONE, [404; 5], &[]),
        row("PATCH /api/notes/1/relationships/secret", NONE, [404; 5], &[]),
        row("DELETE /api/notes/1/relationships/secret", NONE, [404; 5], &[]),
    ]
}
