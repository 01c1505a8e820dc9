//! What the URL of a list asks for.

use serde::Serialize;

use crate::ui::admin::desk::query;

pub(super) const SIZES: [u64; 4] = [25, 50, 100, 200];
/// Cursors lead forwards only, so the URL keeps those of earlier pages, in so many bytes.
const TRAIL_BYTES: usize = 1500;

/// A row of the filter builder.
#[derive(Clone, Default, Serialize)]
pub(super) struct Condition {
    pub field: String,
    pub op: String,
    pub value: String,
}

#[derive(Clone, Default)]
pub(in crate::ui::admin) struct Asked {
    pub(super) search: String,
    /// `is.FIELD`: the filters that fields have of their own.
    pub(super) choices: Vec<(String, String)>,
    pub(super) conditions: Vec<Condition>,
    pub(super) raw: String,
    pub(super) sort: String,
    pub(super) columns: Vec<String>,
    pub(super) size: Option<u64>,
    /// The cursors that led here. The last is this page's.
    pub(super) trail: Vec<String>,
    /// How many pages lie before this one.
    pub(super) passed: u64,
}

impl Asked {
    pub fn read(query: &str) -> Self {
        let mut asked = Self::default();
        for (name, value) in form_urlencoded::parse(query.as_bytes()).into_owned() {
            match (&*name, asked.conditions.last_mut()) {
                ("field", _) => {
                    asked.conditions.push(Condition { field: value, op: "is".into(), value: String::new() })
                }
                ("op", Some(last)) => last.op = value,
                ("value", Some(last)) => last.value = value,
                _ if value.trim().is_empty() => {}
                ("q", _) => value.trim().clone_into(&mut asked.search),
                ("filter", _) => asked.raw = value,
                ("sort", _) => asked.sort = value,
                ("column", _) if !asked.columns.contains(&value) => asked.columns.push(value),
                ("size", _) => asked.size = value.parse().ok().map(|it: u64| it.clamp(1, 200)),
                ("after", _) => asked.trail.push(value),
                ("page", _) => asked.passed = value.parse::<u32>().unwrap_or(1).saturating_sub(1).into(),
                (name, _) => asked.choices.extend(name.strip_prefix("is.").map(|it| (it.to_owned(), value))),
            }
        }
        asked.conditions.retain(|it| !it.field.is_empty());
        asked.passed = if asked.trail.is_empty() { 0 } else { asked.passed.max(1) };
        asked
    }

    pub(super) fn searching(text: &str) -> Self {
        Self { search: text.trim().to_owned(), ..Self::default() }
    }

    pub(super) fn pairs(&self) -> Vec<(String, String)> {
        let pair = |name: &str, value: &str| (name.to_owned(), value.to_owned());
        let size = self.size.map(|it| it.to_string()).unwrap_or_default();
        let page = if self.passed > 0 { (self.passed + 1).to_string() } else { String::new() };
        let single = [
            ("q", &self.search),
            ("filter", &self.raw),
            ("sort", &self.sort),
            ("size", &size),
            ("page", &page),
        ];
        let mut pairs: Vec<_> =
            single.iter().filter(|it| !it.1.is_empty()).map(|it| pair(it.0, it.1)).collect();
        pairs.extend(self.choices.iter().map(|(field, value)| pair(&format!("is.{field}"), value)));
        for it in &self.conditions {
            pairs.extend([pair("field", &it.field), pair("op", &it.op), pair("value", &it.value)]);
        }
        pairs.extend(self.columns.iter().map(|it| pair("column", it)));
        pairs.extend(self.trail.iter().map(|it| pair("after", it)));
        pairs
    }

    /// With its `?`.
    pub fn query(&self) -> String {
        query(self.pairs())
    }

    pub(super) fn size(&self) -> u64 {
        self.size.unwrap_or(50)
    }

    pub(super) fn is_narrowed(&self) -> bool {
        !(self.search.is_empty()
            && self.raw.is_empty()
            && self.choices.is_empty()
            && self.conditions.is_empty())
    }

    /// The first page, after a change.
    pub(super) fn with(&self, change: impl FnOnce(&mut Self)) -> Self {
        let mut changed = Self { trail: Vec::new(), passed: 0, ..self.clone() };
        change(&mut changed);
        changed
    }

    pub(super) fn widened(&self) -> Self {
        Self { sort: self.sort.clone(), columns: self.columns.clone(), size: self.size, ..Self::default() }
    }

    pub(super) fn next(&self, cursor: String) -> Self {
        let mut trail = [self.trail.clone(), vec![cursor]].concat();
        while trail.len() > 1 && trail.iter().map(|it| it.len() + 7).sum::<usize>() > TRAIL_BYTES {
            trail.remove(0);
        }
        Self { trail, passed: self.passed + 1, ..self.clone() }
    }

    pub(super) fn previous(&self) -> Option<Self> {
        let (_, earlier) = self.trail.split_last()?;
        (self.passed == 1 || !earlier.is_empty()).then(|| Self {
            trail: earlier.to_vec(),
            passed: self.passed - 1,
            ..self.clone()
        })
    }
}
