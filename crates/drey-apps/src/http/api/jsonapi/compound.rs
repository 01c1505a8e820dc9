//! A response's document, with the resources that `include` names.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use drey_db::metering::{self, Reservation};
use drey_db::{Document, RawDocument};
use drey_web::{Problem, Result};
use serde_json::{Value, json};

use super::resource::{Kind, id_of};
use crate::access::{Access, Operation, parse_all};
use crate::http::api::items::ANSWER_BYTES;
use crate::http::api::parameters::Parameters;

const LEVELS: usize = 3;
const PATHS: usize = 20;
const LINKS: usize = 10_000;
/// The memory of `{"type": ..., "id": ...}`, which stands for each id of a link.
pub(super) const IDENTIFIER_BYTES: usize = 640;

fn refusal(detail: impl Into<String>) -> Problem {
    Problem::bad_request(detail).with("parameter", "include")
}

/// Gathers the resources of one response.
pub(super) struct Compound<'a> {
    access: Access,
    parameters: &'a Parameters,
    /// The type and id of each resource, which may be there only once.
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
        self.bytes += documents.iter().map(|it| it.as_str().len()).sum::<usize>();
        if self.bytes > ANSWER_BYTES {
            return Err(Problem::bad_request(format!(
                "an answer may have {ANSWER_BYTES} bytes; ask for fewer resources"
            )));
        }
        for text in documents.iter().map(|document| document.as_str().as_bytes()) {
            metering::work(text.len())?;
            self.memory.grow(text.len() + metering::tree_bytes(text))?;
        }
        metering::unmetered(|| parse_all(documents))
    }

    /// The objects of those documents that are not there yet.
    fn objects(&mut self, kind: &Kind, documents: &[Document]) -> Result<Vec<Value>> {
        let parameter = format!("fields[{}]", kind.name());
        let fieldset = self
            .parameters
            .iter()
            .find(|(name, _)| *name == parameter)
            .map(|(_, names)| names.split(',').map(str::trim).collect());
        let new = documents.iter().filter(|it| self.present.insert((kind.name().to_owned(), id_of(it))));
        let object = |document| {
            metering::allocate(kind.links_in(document) * IDENTIFIER_BYTES)?;
            let object = kind.object(document, fieldset.as_ref());
            // It is written out as text too.
            let bytes = metering::value_bytes(&object);
            metering::work(bytes)?;
            self.memory.grow(bytes + bytes / 4)?;
            Ok(object)
        };
        new.map(object).collect()
    }

    /// The objects of the primary data. What they include is kept for [`finish`](Self::finish).
    pub async fn primary(&mut self, kind: &Kind, documents: &[RawDocument]) -> Result<Vec<Value>> {
        let documents = self.parse(documents)?;
        let objects = self.objects(kind, &documents)?;
        self.include(kind, documents).await.map(|()| objects)
    }

    /// Takes one query for each step of a path. Without documents, it only checks the paths.
    pub async fn include(&mut self, kind: &Kind, documents: Vec<Document>) -> Result<()> {
        let Some(paths) = self.parameters.text("include") else { return Ok(()) };
        if paths.split(',').count() > PATHS || paths.split(',').any(|path| path.split('.').count() > LEVELS) {
            return Err(refusal(format!("`include` may have {PATHS} paths of {LEVELS} relationships each")));
        }
        let (mut included, mut links) = (Vec::new(), 0);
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
                let ids: BTreeSet<_> = documents.iter().flat_map(|it| relationship.ids(it)).collect();
                links += ids.len();
                if links > LINKS {
                    return Err(refusal(format!("`include` may bring in {LINKS} resources; ask for fewer")));
                }
                let target = Kind::new(self.access.collection(&relationship.target).await?);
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

    /// `document` has `links` and `meta`, if there are any.
    pub fn finish(self, data: Value, mut document: Value) -> String {
        document["jsonapi"] = json!({"version": "1.1"});
        document["data"] = data;
        if let Some(included) = self.included {
            document["included"] = included.into();
        }
        document.to_string()
    }
}
