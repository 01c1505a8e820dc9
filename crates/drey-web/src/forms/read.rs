//! Reads a request's body, or its query string.

use axum::extract::Request;
use axum::http::{Method, StatusCode, header};
use drey_db::metering;
use serde_json::{Map, Value};

use super::upload::placeholder;
use super::{Multipart, Upload};
use crate::{Problem, Result, body};

const MAX_INPUTS: usize = 10_000;
const MAX_FILES: usize = 100;
const MAX_LEVELS: usize = 16;
/// The memory of an object with one field.
const LEVEL_BYTES: usize = 512;

pub(super) enum Submission {
    Json(Value),
    /// Nested objects keyed by the parts of the inputs' names. Each leaf is an array of all values with that name.
    Inputs(Value, Vec<Upload>),
}

#[derive(Default)]
struct Inputs {
    tree: Map<String, Value>,
    count: usize,
    uploads: Vec<Upload>,
}

fn too_many(limit: usize, what: &str) -> Problem {
    Problem::new(StatusCode::PAYLOAD_TOO_LARGE, format!("a form may have {limit} {what}"))
}

fn text(name: &[u8], bytes: Vec<u8>) -> Result<String> {
    let name: String = String::from_utf8_lossy(name).chars().take(100).collect();
    String::from_utf8(bytes).map_err(|_| Problem::bad_request(format!("the field {name:?} is not UTF-8")))
}

impl Inputs {
    /// Adds one input. `lines[0][price]` means `lines.0.price`, and `tags[]` means `tags`.
    fn add(&mut self, name: &str, value: Value) -> Result<()> {
        self.count += 1;
        let parts: Vec<_> =
            name.split(['.', '[', ']']).filter(|part| !part.is_empty()).take(MAX_LEVELS + 1).collect();
        if self.count > MAX_INPUTS {
            return Err(too_many(MAX_INPUTS, "fields"));
        } else if parts.len() > MAX_LEVELS {
            return Err(too_many(MAX_LEVELS, "levels"));
        }
        let Some((last, outer)) = parts.split_last() else { return Ok(()) };
        let clash =
            || Problem::bad_request(format!("the field {name:?} is given both as a value and as a group"));
        metering::keep(parts.len() * LEVEL_BYTES)?;
        let mut object = &mut self.tree;
        for part in outer {
            object =
                object.entry(*part).or_insert_with(|| Map::new().into()).as_object_mut().ok_or_else(clash)?;
        }
        object.entry(*last).or_insert(Value::Array(Vec::new())).as_array_mut().ok_or_else(clash)?.push(value);
        Ok(())
    }

    /// Parses URL-encoded inputs by hand, because `form_urlencoded` silently replaces invalid UTF-8.
    fn add_encoded(&mut self, encoded: &[u8]) -> Result<()> {
        let decoded = |part: &[u8]| {
            let spaced: Vec<_> = part.iter().map(|&byte| if byte == b'+' { b' ' } else { byte }).collect();
            percent_encoding::percent_decode(&spaced).collect::<Vec<_>>()
        };
        // The values are held as they were sent, as they are bound, and as they are shown again.
        metering::keep(3 * encoded.len())?;
        for pair in encoded.split(|byte| *byte == b'&').filter(|pair| !pair.is_empty()) {
            let mut halves = pair.splitn(2, |byte| *byte == b'=').map(decoded);
            let name = halves.next().unwrap_or_default();
            let value = halves.next().unwrap_or_default();
            self.add(&text(&name, name.clone())?, text(&name, value)?.into())?;
        }
        Ok(())
    }

    async fn add_parts(&mut self, mut parts: Multipart) -> Result<()> {
        while let Some(mut part) = parts.next().await? {
            let name = part.name().to_owned();
            if part.file_name().is_none() {
                self.add(&name, text(name.as_bytes(), part.read_past(usize::MAX).await?)?.into())?;
            } else if self.uploads.len() == MAX_FILES {
                return Err(too_many(MAX_FILES, "files"));
            } else if let Some(upload) = Upload::receive(part).await? {
                self.add(&name, placeholder(self.uploads.len()))?;
                self.uploads.push(upload);
            } else {
                self.add(&name, "".into())?;
            }
        }
        Ok(())
    }
}

pub(super) async fn read(request: Request) -> Result<Submission> {
    let (head, body) = request.into_parts();
    let mut inputs = Inputs::default();
    let given = head
        .headers
        .get(header::CONTENT_TYPE)
        .map(|value| String::from_utf8_lossy(value.as_bytes()))
        .unwrap_or_default();
    let read_all =
        async |body| axum::body::to_bytes(body, usize::MAX).await.map_err(|error| body::failure(&error));
    match given.split(';').next().unwrap_or_default().trim().to_ascii_lowercase().as_str() {
        _ if matches!(head.method, Method::GET | Method::HEAD) => {
            inputs.add_encoded(head.uri.query().unwrap_or_default().as_bytes())?
        }
        "multipart/form-data" => inputs.add_parts(Multipart::new(&head.headers, body)?).await?,
        json if json == "application/json" || json.ends_with("+json") => {
            return parsed(&read_all(body).await?);
        }
        "application/x-www-form-urlencoded" | "" => match read_all(body).await? {
            // `curl -d` labels JSON as a form. A browser never leaves a brace unescaped, so this is JSON.
            bytes if bytes.starts_with(b"{") => return parsed(&bytes),
            bytes => inputs.add_encoded(&bytes)?,
        },
        other => {
            let detail = format!("send JSON, a form or a multipart form, not `{other}`");
            return Err(Problem::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, detail));
        }
    }
    Ok(Submission::Inputs(inputs.tree.into(), inputs.uploads))
}

fn parsed(bytes: &[u8]) -> Result<Submission> {
    match body::parse(bytes)? {
        object @ Value::Object(_) => Ok(Submission::Json(object)),
        _ => Err(Problem::bad_request("the body must be a JSON object")),
    }
}
