//! Converts a `Problem` to JSON:API error objects.

use axum::http::{HeaderValue, StatusCode, header};
use axum::response::Response;
use drey_web::Problem;
use serde_json::{Map, Value, json};

use super::MEDIA_TYPE;
use super::resource::{ResourceType, is_field_name};

/// Returns a 400 error for the member of the request body at `pointer`.
pub(super) fn malformed(pointer: &str, cause: &str) -> Problem {
    at(StatusCode::BAD_REQUEST, pointer, cause)
}

pub(super) fn at(status: StatusCode, pointer: &str, cause: &str) -> Problem {
    let place = if pointer.is_empty() { "the body" } else { pointer };
    Problem::new(status, format!("{place}: {cause}")).with("pointer", pointer)
}

pub(super) fn escaped(name: &str) -> String {
    name.replace('~', "~0").replace('/', "~1")
}

/// Adds a JSON pointer into the request body for each invalid field.
pub(super) fn with_pointers(problem: Problem, kind: &ResourceType) -> Problem {
    let pointer = |entry: &Value| {
        let path = entry["field"].as_str().unwrap_or_default();
        let name = path.split('.').next().unwrap_or_default();
        let inner = escaped(path).replace('.', "/");
        match name {
            "" => "/data".to_owned(),
            "_id" => "/data/id".to_owned(),
            _ if kind.relationship(name).is_ok() => format!("/data/relationships/{name}"),
            _ if is_field_name(name) => format!("/data/attributes/{inner}"),
            _ => format!("/data/meta/fields/{inner}"),
        }
    };
    let pointers: Vec<_> = field_errors(&problem).iter().map(pointer).collect();
    missing_link_as_404(problem).with("pointers", pointers)
}

/// JSON:API requires a 404 for a link to a resource that does not exist.
pub(super) fn missing_link_as_404(problem: Problem) -> Problem {
    let is_absent = |entry: &Value| {
        entry["detail"].as_str().is_some_and(|detail| detail.ends_with("which does not exist"))
    };
    match field_errors(&problem) {
        [only] if is_absent(only) => Problem::not_found(problem.detail()).with("errors", vec![only.clone()]),
        _ => problem,
    }
}

fn field_errors(problem: &Problem) -> &[Value] {
    problem.member("errors").and_then(Value::as_array).map_or(&[], Vec::as_slice)
}

pub(super) fn document(problem: &Problem) -> String {
    let status = problem.status();
    let object = |detail: &str, source: Map<String, Value>| {
        let mut object = json!({"status": status.as_str(), "title": status.canonical_reason().unwrap_or_default(), "detail": detail});
        if !source.is_empty() {
            object["source"] = source.into();
        }
        object
    };
    let mut objects = Vec::new();
    for (index, entry) in field_errors(problem).iter().enumerate() {
        let [field, detail] = ["field", "detail"].map(|name| entry[name].as_str().unwrap_or_default());
        let pointer = problem.member("pointers").and_then(|pointers| pointers.get(index));
        let source = pointer.map(|pointer| ("pointer".to_owned(), pointer.clone())).into_iter().collect();
        let is_named = field.is_empty() || detail == problem.detail();
        let object =
            object(&if is_named { detail.to_owned() } else { format!("`{field}`: {detail}") }, source);
        if !objects.contains(&object) {
            objects.push(object);
        }
    }
    if objects.is_empty() {
        let source = ["pointer", "parameter", "header"].into_iter();
        let source = source.filter_map(|name| Some((name.to_owned(), problem.member(name)?.clone())));
        objects.push(object(problem.detail(), source.collect()));
    }
    json!({"jsonapi": {"version": "1.1"}, "errors": objects}).to_string()
}

/// Replaces the body of an error response with error objects, and keeps its status and headers.
pub(super) async fn convert_response(response: Response) -> Response {
    if response.status().as_u16() < 400 {
        return response;
    }
    let (mut parts, body) = response.into_parts();
    let text = match parts.extensions.get::<Problem>() {
        Some(problem) => document(problem),
        // One of axum's extractors has rejected the request, in plain text.
        None => {
            let message = axum::body::to_bytes(body, usize::MAX).await.unwrap_or_default();
            document(&Problem::new(parts.status, String::from_utf8_lossy(&message)))
        }
    };
    parts.headers.insert(header::CONTENT_TYPE, HeaderValue::from_static(MEDIA_TYPE));
    parts.headers.insert(header::CONTENT_LENGTH, text.len().into());
    Response::from_parts(parts, text.into())
}
