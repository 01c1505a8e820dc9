//! The parts of the OpenAPI document that are the same for every collection.

use axum::http::StatusCode;
use serde_json::{Map, Value, json};

use crate::http::api::list::MAX_LIMIT;

pub(super) fn reference_to(section: &str, name: &str) -> Value {
    json!({"$ref": format!("#/components/{section}/{name}")})
}

fn parameters() -> Map<String, Value> {
    let text = || json!({"type": "string"});
    let max_skip = i64::MAX;
    let all = [
        ("filter", "query", text(), r#"A filter in JSON, such as `{"year":{"$gt":1900}}`."#),
        ("sort", "query", text(), "Fields to sort by, such as `a,-b`. The default is `_id`."),
        (
            "limit",
            "query",
            json!({"type": "integer", "minimum": 0, "maximum": MAX_LIMIT, "default": 20}),
            "How many documents at most.",
        ),
        (
            "skip",
            "query",
            json!({"type": "integer", "minimum": 0, "maximum": max_skip}),
            "How many documents to pass over.",
        ),
        ("after", "query", text(), "The `next` of the page before."),
        ("search", "query", text(), "Words for the text index. Each hit has a `_score`."),
        ("count", "query", json!({"type": "boolean"}), "Adds `total`, the number of all that match."),
        ("fields", "query", text(), "`a,b` keeps these fields, and `-a,-b` leaves them out."),
        ("expand", "query", text(), "Links whose documents take the place of their ids."),
        ("id", "path", json!({"type": "string", "minLength": 1}), "The `_id` of the document."),
        ("If-Match", "header", text(), "An `ETag`. Any other version of the document is a 412."),
        ("If-None-Match", "header", text(), "An `ETag`. If it still holds, the answer is a 304."),
        (
            "Idempotency-Key",
            "header",
            json!({"type": "string", "minLength": 1, "maxLength": 255}),
            "A write that is sent again with the same key is done once.",
        ),
    ];
    let described = all.map(|(name, location, schema, description)| {
        let parameter = json!({"name": name, "in": location, "required": location == "path", "description": description, "schema": schema});
        (name.to_owned(), parameter)
    });
    described.into_iter().collect()
}

pub(super) const ERROR_RESPONSES: [(StatusCode, &str); 12] = [
    (StatusCode::BAD_REQUEST, "The request is malformed, or past a limit."),
    (StatusCode::UNAUTHORIZED, "The credentials are missing or wrong."),
    (StatusCode::FORBIDDEN, "The rules do not allow this."),
    (StatusCode::NOT_FOUND, "There is no such document that you may read."),
    (StatusCode::REQUEST_TIMEOUT, "The body stopped arriving."),
    (StatusCode::CONFLICT, "A unique value is taken, `_rev` is stale, or a link restricts the delete."),
    (StatusCode::PRECONDITION_FAILED, "`If-Match` or `If-None-Match` does not hold."),
    (StatusCode::PAYLOAD_TOO_LARGE, "The body or the document is too large."),
    (StatusCode::UNSUPPORTED_MEDIA_TYPE, "The body is not marked as JSON."),
    (StatusCode::UNPROCESSABLE_ENTITY, "The data breaks its schema. `errors` names each field."),
    (StatusCode::TOO_MANY_REQUESTS, "A rate limit is reached. See `Retry-After`."),
    (StatusCode::SERVICE_UNAVAILABLE, "The server is busy. See `Retry-After`."),
];

/// The names of these schemas start with `_`, so they never collide with a collection's.
pub(super) fn components() -> Value {
    let failure = |(status, description): (StatusCode, &str)| {
        let content = json!({"application/problem+json": {"schema": reference_to("schemas", "_problem")}});
        (status.as_str().to_owned(), json!({"description": description, "content": content}))
    };
    let text = json!({"type": "string"});
    let object = json!({"type": "object"});
    let operators = "$set $unset $inc $mul $min $max $rename $push $addToSet $pop $pull $pullAll".split(' ');
    json!({
        "securitySchemes": {"bearer": {"type": "http", "scheme": "bearer", "description": "A token from /auth/login, or an API key."}},
        "parameters": parameters(),
        "responses": ERROR_RESPONSES.into_iter().map(failure).collect::<Map<_, _>>(),
        "schemas": {
            "_problem": {
                "type": "object",
                "description": "An error, as in RFC 9457.",
                "required": ["type", "title", "status", "detail"],
                "properties": {
                    "type": text, "title": text, "status": {"type": "integer"}, "detail": text,
                    "errors": {"type": "array", "items": {
                        "type": "object",
                        "required": ["field", "detail"],
                        "properties": {"field": {"type": ["string", "null"]}, "detail": text},
                    }},
                    "index": {"type": "integer", "description": "The write of a batch that failed."},
                },
            },
            "_operators": {
                "type": "object",
                "description": "Update operators, each with the paths that it changes.",
                "minProperties": 1,
                "properties": operators.map(|name| (name.to_owned(), object.clone())).collect::<Map<_, _>>(),
                "additionalProperties": false,
            },
        },
    })
}
