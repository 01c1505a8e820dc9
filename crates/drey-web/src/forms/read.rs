//! Reads a request's body, or its query string.

use axum::extract::Request;
use axum::http::{Method, StatusCode, header};
use drey_db::metering;
use serde_json::{Map, Value};

use super::upload::placeholder;
use super::{Multipart, Upload};
use crate::{Problem, Result, body};

const MOST_INPUTS: usize = 10_000;
const MOST_FILES: usize = 100;
const MOST_LEVELS: usize = 16;
/// The memory of an object with one field.
const LEVEL_BYTES: usize = 512;

pub(super) enum Sent {
    Json(Value),
    /// Objects by the parts of the inputs' names, and at each end an array of all the values of that name.
    Inputs(Value, Vec<Upload>),
}

#[derive(Default)]
struct Inputs {
    tree: Map<String, Value>,
    count: usize,
    uploads: Vec<Upload>,
}

fn too_many(most: usize, what: &str) -> Problem {
    Problem::new(StatusCode::PAYLOAD_TOO_LARGE, format!("a form may have {most} {what}"))
}

fn text(name: &[u8], bytes: Vec<u8>) -> Result<String> {
    let name: String = String::from_utf8_lossy(name).chars().take(100).collect();
    String::from_utf8(bytes).map_err(|_| Problem::bad_request(format!("the field {name:?} is not UTF-8")))
}

impl Inputs {
    /// `lines[0][price]` is `lines.0.price`, and `tags[]` is `tags`.
    fn add(&mut self, name: &str, value: Value) -> Result<()> {
        self.count += 1;
        let parts: Vec<_> =
            name.split(['.', '[', ']']).filter(|it| !it.is_empty()).take(MOST_LEVELS + 1).collect();
        if self.count > MOST_INPUTS {
            return Err(too_many(MOST_INPUTS, "fields"));
        } else if parts.len() > MOST_LEVELS {
            return Err(too_many(MOST_LEVELS, "levels"));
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

    /// The usual parser replaces what is not UTF-8 without a word.
    fn add_encoded(&mut self, encoded: &[u8]) -> Result<()> {
        let decoded = |part: &[u8]| {
            let spaced: Vec<_> = part.iter().map(|&byte| if byte == b'+' { b' ' } else { byte }).collect();
            percent_encoding::percent_decode(&spaced).collect::<Vec<_>>()
        };
        // The values are held as they were sent, as they are bound, and as they are shown again.
        metering::keep(3 * encoded.len())?;
        for pair in encoded.split(|byte| *byte == b'&').filter(|pair| !pair.is_empty()) {
            let mut halves = pair.splitn(2, |byte| *byte == b'=').map(decoded);
            let (name, value) = (halves.next().unwrap_or_default(), halves.next().unwrap_or_default());
            self.add(&text(&name, name.clone())?, text(&name, value)?.into())?;
        }
        Ok(())
    }

    async fn add_parts(&mut self, mut parts: Multipart) -> Result<()> {
        while let Some(mut part) = parts.next().await? {
            let name = part.name().to_owned();
            if part.file_name().is_none() {
                self.add(&name, text(name.as_bytes(), part.read_past(usize::MAX).await?)?.into())?;
            } else if self.uploads.len() == MOST_FILES {
                return Err(too_many(MOST_FILES, "files"));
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

pub(super) async fn read(request: Request) -> Result<Sent> {
    let ((head, body), mut inputs) = (request.into_parts(), Inputs::default());
    let given = head
        .headers
        .get(header::CONTENT_TYPE)
        .map(|it| String::from_utf8_lossy(it.as_bytes()))
        .unwrap_or_default();
    let whole =
        async |body| axum::body::to_bytes(body, usize::MAX).await.map_err(|error| body::failure(&error));
    match given.split(';').next().unwrap_or_default().trim().to_ascii_lowercase().as_str() {
        _ if matches!(head.method, Method::GET | Method::HEAD) => {
            inputs.add_encoded(head.uri.query().unwrap_or_default().as_bytes())?
        }
        "multipart/form-data" => inputs.add_parts(Multipart::new(&head.headers, body)?).await?,
        json if json == "application/json" || json.ends_with("+json") => return parsed(&whole(body).await?),
        "application/x-www-form-urlencoded" | "" => match whole(body).await? {
            // `curl -d` calls JSON a form, and no browser leaves a brace unescaped.
            bytes if bytes.starts_with(b"{") => return parsed(&bytes),
            bytes => inputs.add_encoded(&bytes)?,
        },
        other => {
            let detail = format!("send JSON, a form or a multipart form, not `{other}`");
            return Err(Problem::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, detail));
        }
    }
    Ok(Sent::Inputs(inputs.tree.into(), inputs.uploads))
}

fn parsed(bytes: &[u8]) -> Result<Sent> {
    match body::parse(bytes)? {
        object @ Value::Object(_) => Ok(Sent::Json(object)),
        _ => Err(Problem::bad_request("the body must be a JSON object")),
    }
}
