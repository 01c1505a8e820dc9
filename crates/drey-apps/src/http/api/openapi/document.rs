//! The OpenAPI document.

use drey_web::Site;
use serde_json::{Map, Value, json};

use super::common::{components, reference_to};
use super::json_schema::{self, DocumentForm};
use crate::access::{Operation, Outline};
use crate::http::api::Method;
use crate::http::api::parameters::encode;

/// The tag for methods and batches. It contains a space, so it cannot collide with a collection's name.
pub(super) const METHODS_TAG: &str = "Methods and batches";
const DESCRIPTION: &str = "The collections and methods that you may use. With other credentials, this document shows others. \
                     The collection routes also speak JSON:API, to `Accept: application/vnd.api+json`.";
const COMMON_ERRORS: &[u16] = &[400, 401, 403, 429, 503];
const BODY_ERRORS: &[u16] = &[408, 413, 415, 422];

/// Returns the name of a collection's schema in `components`, where only a few characters are allowed.
pub(super) fn schema_name(collection: &str, form: DocumentForm) -> String {
    let suffix = match form {
        DocumentForm::Stored => "",
        DocumentForm::Partial => ".partial",
        DocumentForm::New => ".new",
        DocumentForm::Replacement => ".replacement",
        DocumentForm::Patch => ".patch",
    };
    encode(collection).to_string().replace('%', ".") + suffix
}

fn content(schema: Value) -> Value {
    json!({"application/json": {"schema": schema}})
}

/// One operation of the document.
struct Route(Value);

impl Route {
    fn new(tag: &str, id: String, summary: &str, parameters: &str) -> Self {
        let parameters: Vec<_> =
            parameters.split_whitespace().map(|name| reference_to("parameters", name)).collect();
        Self(
            json!({"tags": [tag], "operationId": id, "summary": summary, "parameters": parameters, "responses": {}}),
        )
    }

    fn request_body(mut self, schema: Value) -> Self {
        self.0["requestBody"] = json!({"required": true, "content": content(schema)});
        self.errors(BODY_ERRORS)
    }

    fn response(mut self, status: u16, description: &str, schema: Option<Value>, headers: &[&str]) -> Self {
        let response = &mut self.0["responses"][status.to_string()];
        response["description"] = description.into();
        if let Some(schema) = schema {
            response["content"] = content(schema);
        }
        for name in headers {
            response["headers"][name] = json!({"required": true, "schema": {"type": "string"}});
        }
        self
    }

    fn errors(mut self, statuses: &[u16]) -> Self {
        for status in statuses.iter().map(u16::to_string) {
            self.0["responses"][&status] = reference_to("responses", &status);
        }
        self
    }

    fn add_to(self, document: &mut Value, method: &str, path: &str) {
        let mut operation = self.errors(COMMON_ERRORS).0;
        operation["responses"].as_object_mut().into_iter().for_each(Map::sort_keys);
        document["paths"][path][method] = operation;
    }
}

fn items(item: Value) -> Value {
    json!({"type": "object", "required": ["items"], "properties": {"items": {"type": "array", "items": item}}})
}

fn add_collection(document: &mut Value, outline: &Outline) {
    let name = &outline.name;
    let all = format!("/api/{}", encode(name));
    let one = format!("/api/{}/{{id}}", encode(name));
    let route =
        |verb: &str, summary, parameters| Route::new(name, format!("{name}.{verb}"), summary, parameters);
    let mut schemas = Map::new();
    let mut schema = |form| {
        let key = schema_name(name, form);
        schemas.entry(&key).or_insert_with(|| json_schema::document(outline, form));
        reference_to("schemas", &key)
    };
    let stored = schema(DocumentForm::Stored);
    for operation in &outline.operations {
        match operation {
            Operation::List | Operation::Read => {
                let read = json!({"description": "Whole, unless `fields` or `expand` is given.", "anyOf": [stored, schema(DocumentForm::Partial)]});
                let mut page = items(read.clone());
                page["required"] = json!(["items", "next"]);
                page["properties"]["next"] =
                    json!({"type": ["string", "null"], "description": "The `after` of the next page."});
                page["properties"]["total"] = json!({"type": "integer", "minimum": 0});
                route(
                    "list",
                    "List documents",
                    "filter sort limit skip after search count fields expand If-None-Match",
                )
                .response(200, "A page.", Some(page), &["ETag"])
                .response(304, "It has not changed.", None, &[])
                .add_to(document, "get", &all);
                route("read", "Read a document", "id fields expand If-None-Match")
                    .response(200, "The document.", Some(read), &["ETag"])
                    .response(304, "It has not changed.", None, &[])
                    .errors(&[404])
                    .add_to(document, "get", &one);
                route("aggregate", "Run a pipeline", "")
                    .request_body(json!({"type": "array", "items": {"type": "object"}, "examples": [[{"$count": "documents"}]]}))
                    .response(200, "The rows.", Some(items(json!({"type": "object"}))), &[])
                    .errors(&[404])
                    .add_to(document, "post", &format!("/api/_aggregate/{}", encode(name)));
            }
            Operation::Create => route("create", "Create a document", "Idempotency-Key")
                .request_body(schema(DocumentForm::New))
                .response(201, "The new document.", Some(stored.clone()), &["ETag", "Location"])
                .errors(&[409])
                .add_to(document, "post", &all),
            Operation::Update => {
                let patch =
                    json!({"anyOf": [schema(DocumentForm::Patch), reference_to("schemas", "_operators")]});
                for (method, verb, summary, body) in [
                    ("put", "replace", "Replace a document", schema(DocumentForm::Replacement)),
                    ("patch", "update", "Change a document, by a merge patch or by operators", patch),
                ] {
                    route(verb, summary, "id If-Match Idempotency-Key")
                        .request_body(body)
                        .response(200, "The document as it is now.", Some(stored.clone()), &["ETag"])
                        .errors(&[404, 409, 412])
                        .add_to(document, method, &one);
                }
            }
            Operation::Delete => route("delete", "Delete a document", "id If-Match Idempotency-Key")
                .response(204, "It is deleted.", None, &[])
                .errors(&[404, 409, 412, 422])
                .add_to(document, "delete", &one),
        }
    }
    for (key, schema) in schemas {
        document["components"]["schemas"][key] = schema;
    }
}

fn add_batch(document: &mut Value, outlines: &[Outline]) {
    let kinds = [
        ("create", Operation::Create, &["doc"][..]),
        ("replace", Operation::Update, &["id", "doc"]),
        ("update", Operation::Update, &["id", "patch"]),
        ("delete", Operation::Delete, &["id"]),
    ];
    let mut writes = Vec::new();
    for (op, operation, members) in kinds {
        let open: Vec<_> = outlines
            .iter()
            .filter(|outline| outline.operations.contains(&operation))
            .map(|outline| &outline.name)
            .collect();
        let mut properties = json!({"op": {"const": op}, "collection": {"enum": open}});
        for &name in members {
            properties[name] =
                json!({"type": if name == "id" { json!(["string", "integer"]) } else { json!("object") }});
        }
        if operation != Operation::Create {
            properties["rev"] = json!({"type": "integer", "minimum": 0});
            properties["etag"] = json!({"type": "string", "description": "An `ETag`, in place of `rev`."});
        }
        let required = [&["op", "collection"], members].concat();
        let write = json!({"type": "object", "required": required, "properties": properties, "additionalProperties": false});
        writes.extend((!open.is_empty()).then_some(write));
    }
    if !writes.is_empty() {
        Route::new(METHODS_TAG, "_batch".to_owned(), "Do several writes, all or none", "Idempotency-Key")
            .request_body(
                json!({"type": "array", "maxItems": crate::http::api::batch::MAX_WRITES, "items": {"oneOf": writes}}),
            )
            .response(
                200,
                "Each new document, or null for a delete.",
                Some(items(json!({"type": ["object", "null"]}))),
                &[],
            )
            .errors(&[404, 409, 412])
            .add_to(document, "post", "/api/_batch");
    }
}

pub(super) fn build(site: &Site, outlines: &[Outline], methods: &[Method]) -> Value {
    let mut document = json!({
        "openapi": "3.1.0",
        "info": {"title": "Data API", "version": env!("CARGO_PKG_VERSION"), "description": DESCRIPTION},
        "servers": [{"url": if site.base_path().is_empty() { "/" } else { site.base_path() }}],
        "security": [{"bearer": []}, {}],
        "tags": [],
        "paths": {},
        "components": components(),
    });
    outlines.iter().for_each(|outline| add_collection(&mut document, outline));
    let collection_paths = document["paths"].as_object().map(Map::len);
    for Method { name, summary, input, output, .. } in methods {
        Route::new(METHODS_TAG, format!("_method.{name}"), summary.as_ref().unwrap_or(name), "")
            .request_body(json_schema::plain(input))
            .response(200, "The output.", Some(json_schema::plain(output)), &[])
            .errors(&[404, 409])
            .add_to(&mut document, "post", &format!("/api/_method/{name}"));
    }
    add_batch(&mut document, outlines);
    let others = (document["paths"].as_object().map(Map::len) > collection_paths).then_some(METHODS_TAG);
    document["tags"] = outlines
        .iter()
        .map(|outline| &*outline.name)
        .chain(others)
        .map(|name| json!({"name": name}))
        .collect();
    document
}
