//! The parameters in the URL of a list.

use serde::Serialize;

use crate::ui::admin::context::query;

pub(super) const PAGE_SIZES: [u64; 4] = [25, 50, 100, 200];
/// Cursors only lead forwards, so the URL keeps those of earlier pages, up to this many bytes.
const MAX_CURSORS_BYTES: usize = 1500;

/// A row of the filter builder.
#[derive(Clone, Default, Serialize)]
pub(super) struct Condition {
    pub field: String,
    pub op: String,
    pub value: String,
}

#[derive(Clone, Default)]
pub(in crate::ui::admin) struct ListParameters {
    pub(super) search: String,
    /// The `is.FIELD` parameters, from the filters for single fields.
    pub(super) choices: Vec<(String, String)>,
    pub(super) conditions: Vec<Condition>,
    pub(super) raw: String,
    pub(super) sort: String,
    pub(super) columns: Vec<String>,
    pub(super) size: Option<u64>,
    /// The cursors of the pages so far. The last is the current page's.
    pub(super) cursors: Vec<String>,
    /// The number of pages before this one.
    pub(super) pages_before: u64,
}

impl ListParameters {
    pub fn read(query: &str) -> Self {
        let mut parameters = Self::default();
        for (name, value) in form_urlencoded::parse(query.as_bytes()).into_owned() {
            match (&*name, parameters.conditions.last_mut()) {
                ("field", _) => parameters.conditions.push(Condition {
                    field: value,
                    op: "is".into(),
                    value: String::new(),
                }),
                ("op", Some(last)) => last.op = value,
                ("value", Some(last)) => last.value = value,
                _ if value.trim().is_empty() => {}
                ("q", _) => value.trim().clone_into(&mut parameters.search),
                ("filter", _) => parameters.raw = value,
                ("sort", _) => parameters.sort = value,
                ("column", _) if !parameters.columns.contains(&value) => parameters.columns.push(value),
                ("size", _) => parameters.size = value.parse().ok().map(|size: u64| size.clamp(1, 200)),
                ("after", _) => parameters.cursors.push(value),
                ("page", _) => {
                    parameters.pages_before = value.parse::<u32>().unwrap_or(1).saturating_sub(1).into()
                }
                (name, _) => {
                    parameters.choices.extend(name.strip_prefix("is.").map(|field| (field.to_owned(), value)))
                }
            }
        }
        parameters.conditions.retain(|condition| !condition.field.is_empty());
        parameters.pages_before =
            if parameters.cursors.is_empty() { 0 } else { parameters.pages_before.max(1) };
        parameters
    }

    pub(super) fn searching(text: &str) -> Self {
        Self { search: text.trim().to_owned(), ..Self::default() }
    }

    pub(super) fn pairs(&self) -> Vec<(String, String)> {
        let pair = |name: &str, value: &str| (name.to_owned(), value.to_owned());
        let size = self.size.map(|size| size.to_string()).unwrap_or_default();
        let page = if self.pages_before > 0 { (self.pages_before + 1).to_string() } else { String::new() };
        let single = [
            ("q", &self.search),
            ("filter", &self.raw),
            ("sort", &self.sort),
            ("size", &size),
            ("page", &page),
        ];
        let mut pairs: Vec<_> = single
            .iter()
            .filter(|(_, value)| !value.is_empty())
            .map(|(name, value)| pair(name, value))
            .collect();
        pairs.extend(self.choices.iter().map(|(field, value)| pair(&format!("is.{field}"), value)));
        for condition in &self.conditions {
            pairs.extend([
                pair("field", &condition.field),
                pair("op", &condition.op),
                pair("value", &condition.value),
            ]);
        }
        pairs.extend(self.columns.iter().map(|column| pair("column", column)));
        pairs.extend(self.cursors.iter().map(|cursor| pair("after", cursor)));
        pairs
    }

    /// Returns the query string, including its `?`.
    pub fn query(&self) -> String {
        query(self.pairs())
    }

    pub(super) fn size(&self) -> u64 {
        self.size.unwrap_or(50)
    }

    pub(super) fn is_filtered(&self) -> bool {
        !(self.search.is_empty()
            && self.raw.is_empty()
            && self.choices.is_empty()
            && self.conditions.is_empty())
    }

    /// Returns the parameters for the first page, with `change` applied.
    pub(super) fn with(&self, change: impl FnOnce(&mut Self)) -> Self {
        let mut changed = Self { cursors: Vec::new(), pages_before: 0, ..self.clone() };
        change(&mut changed);
        changed
    }

    pub(super) fn without_filters(&self) -> Self {
        Self { sort: self.sort.clone(), columns: self.columns.clone(), size: self.size, ..Self::default() }
    }

    pub(super) fn next(&self, cursor: String) -> Self {
        let mut cursors = [self.cursors.clone(), vec![cursor]].concat();
        while cursors.len() > 1
            && cursors.iter().map(|cursor| cursor.len() + 7).sum::<usize>() > MAX_CURSORS_BYTES
        {
            cursors.remove(0);
        }
        Self { cursors, pages_before: self.pages_before + 1, ..self.clone() }
    }

    pub(super) fn previous(&self) -> Option<Self> {
        let (_, earlier) = self.cursors.split_last()?;
        (self.pages_before == 1 || !earlier.is_empty()).then(|| Self {
            cursors: earlier.to_vec(),
            pages_before: self.pages_before - 1,
            ..self.clone()
        })
    }
}
