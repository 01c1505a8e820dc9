//! Builds a compound document: the primary data, and the resources that `include` names.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use drey_db::metering::{self, Reservation};
use drey_db::{Document, RawDocument};
use drey_web::{Problem, Result};
use serde_json::{Value, json};

use super::resource::{ResourceType, id_of};
use crate::access::{Access, Operation, parse_all};
use crate::http::api::items::MAX_RESPONSE_BYTES;
use crate::http::api::parameters::Parameters;

const MAX_INCLUDE_DEPTH: usize = 3;
const MAX_INCLUDE_PATHS: usize = 20;
const MAX_INCLUDED: usize = 10_000;
/// The memory used by the `{"type": ..., "id": ...}` object that each id in a link becomes.
pub(super) const IDENTIFIER_BYTES: usize = 640;

fn refusal(detail: impl Into<String>) -> Problem {
    Problem::bad_request(detail).with("parameter", "include")
}

/// Collects the resources of one response.
pub(super) struct Compound<'a> {
    access: Access,
    parameters: &'a Parameters,
    /// The type and id of each resource so far, because a resource may appear only once.
    present: HashSet<(String, String)>,
    included: Option<Vec<Value>>,
    bytes: usize,
    memory: Reservation,
}

impl<'a> Compound<'a> {
    pub fn new(access: &Access, parameters: &'a Parameters) -> Self {
        Self {
            access: access.clone(),
            parameters,
            present: HashSet::new(),
            included: None,
            bytes: 0,
            memory: Reservation::default(),
        }
    }

    fn parse(&mut self, documents: &[RawDocument]) -> Result<Vec<Document>> {
        self.bytes += documents.iter().map(|document| document.as_str().len()).sum::<usize>();
        if self.bytes > MAX_RESPONSE_BYTES {
            return Err(Problem::bad_request(format!(
                "an answer may have {MAX_RESPONSE_BYTES} bytes; ask for fewer resources"
            )));
        }
        for text in documents.iter().map(|document| document.as_str().as_bytes()) {
            metering::work(text.len())?;
            self.memory.grow(text.len() + metering::tree_bytes(text))?;
        }
        metering::unmetered(|| parse_all(documents))
    }

    /// Returns the resource objects for the documents that are not in the response yet.
    fn objects(&mut self, kind: &ResourceType, documents: &[Document]) -> Result<Vec<Value>> {
        let parameter = format!("fields[{}]", kind.name());
        let fieldset = self
            .parameters
            .iter()
            .find(|(name, _)| *name == parameter)
            .map(|(_, names)| names.split(',').map(str::trim).collect());
        let new = documents
            .iter()
            .filter(|document| self.present.insert((kind.name().to_owned(), id_of(document))));
        let object = |document| {
            metering::allocate(kind.count_links(document) * IDENTIFIER_BYTES)?;
            let object = kind.object(document, fieldset.as_ref());
            // The extra quarter is for the serialised text.
            let bytes = metering::value_bytes(&object);
            metering::work(bytes)?;
            self.memory.grow(bytes + bytes / 4)?;
            Ok(object)
        };
        new.map(object).collect()
    }

    /// Returns the objects of the primary data. The included resources are kept for [`finish`](Self::finish).
    pub async fn primary(&mut self, kind: &ResourceType, documents: &[RawDocument]) -> Result<Vec<Value>> {
        let documents = self.parse(documents)?;
        let objects = self.objects(kind, &documents)?;
        self.include(kind, documents).await.map(|()| objects)
    }

    /// Loads the included resources, with one query for each step of a path. Without documents, it only checks the
    /// paths.
    pub async fn include(&mut self, kind: &ResourceType, documents: Vec<Document>) -> Result<()> {
        let Some(paths) = self.parameters.text("include") else { return Ok(()) };
        if paths.split(',').count() > MAX_INCLUDE_PATHS
            || paths.split(',').any(|path| path.split('.').count() > MAX_INCLUDE_DEPTH)
        {
            return Err(refusal(format!(
                "`include` may have {MAX_INCLUDE_PATHS} paths of {MAX_INCLUDE_DEPTH} relationships each"
            )));
        }
        let mut included = Vec::new();
        let mut links = 0;
        let mut waiting =
            vec![(kind.clone(), documents, paths.split(',').map(str::trim).collect::<Vec<_>>())];
        while let Some((kind, documents, paths)) = waiting.pop() {
            let mut steps = BTreeMap::<&str, Vec<&str>>::new();
            for path in paths {
                let (name, rest) =
                    path.split_once('.').map_or((path, None), |(name, rest)| (name, Some(rest)));
                steps.entry(name).or_default().extend(rest);
            }
            for (name, deeper) in steps {
                let relationship = kind.relationship(name).map_err(|unknown| refusal(unknown.detail()))?;
                let ids: BTreeSet<_> =
                    documents.iter().flat_map(|document| relationship.ids(document)).collect();
                links += ids.len();
                if links > MAX_INCLUDED {
                    return Err(refusal(format!(
                        "`include` may bring in {MAX_INCLUDED} resources; ask for fewer"
                    )));
                }
                let target = ResourceType::new(self.access.collection(&relationship.target).await?);
                if target.collection.may(Operation::Read) {
                    let mut found =
                        self.access.in_time(target.collection.get_many(ids.into_iter().collect())).await?;
                    found.sort_by_cached_key(RawDocument::id);
                    let found = self.parse(&found)?;
                    included.extend(self.objects(&target, &found)?);
                    waiting.push((target, found, deeper));
                }
            }
        }
        self.included = Some(included);
        Ok(())
    }

    /// Serialises the response. `document` already holds its `links` and `meta`, if any.
    pub fn finish(self, data: Value, mut document: Value) -> String {
        document["jsonapi"] = json!({"version": "1.1"});
        document["data"] = data;
        if let Some(included) = self.included {
            document["included"] = included.into();
        }
        document.to_string()
    }
}
