//! Rustdoc names a type by the module that defines it. That module is often private, and may move in any release.

use std::collections::{HashMap, HashSet};

use serde_json::Value;

#[derive(Default)]
pub struct PublicPaths {
    all: HashSet<String>,
    /// For the path at which an item is defined, the path by which users name it.
    by_definition: HashMap<String, String>,
}

impl PublicPaths {
    /// Adds the items of one crate, from its rustdoc JSON.
    pub fn add_crate(&mut self, docs: &Value) {
        let root = item(docs, &docs["root"]);
        self.add_module(docs, root, root["name"].as_str().unwrap_or_default());
    }

    fn add_module(&mut self, docs: &Value, module: &Value, path: &str) {
        for id in module["inner"]["module"]["items"].as_array().into_iter().flatten() {
            let member = item(docs, id);
            let (id, name) = match &member["inner"]["use"] {
                Value::Null => (id, &member["name"]),
                export if export["is_glob"] == true => {
                    self.add_module(docs, item(docs, &export["id"]), path);
                    continue;
                }
                export => (&export["id"], &export["name"]),
            };
            let (target, Some(name)) = (item(docs, id), name.as_str()) else { continue };
            let public = format!("{path}::{name}");
            if target["inner"]["module"].is_object() {
                self.add_module(docs, target, &public);
            } else if let (true, Some(parts)) =
                (target.is_object(), docs["paths"][id.to_string()]["path"].as_array())
            {
                let defined = parts.iter().filter_map(Value::as_str).collect::<Vec<_>>().join("::");
                // Of several, the longest counts, so that a new shortcut changes no line.
                let known = self.by_definition.entry(defined).or_default();
                self.all.insert(public.clone());
                if (public.len(), &public) > (known.len(), &*known) {
                    *known = public;
                }
            }
        }
    }

    /// `line` with a public path in the place of each private one. An item without any is written `CRATE::_::Name`.
    pub fn rewrite(&self, line: &str) -> String {
        let is_in_path = |c: char| c.is_alphanumeric() || c == '_' || c == ':';
        let pieces = line.split_inclusive(|c| !is_in_path(c));
        pieces
            .map(|piece| self.rewrite_path(piece.trim_end_matches(|c| !is_in_path(c) || c == ':'), piece))
            .collect()
    }

    /// `piece` starts with `path`.
    fn rewrite_path(&self, path: &str, piece: &str) -> String {
        let parts: Vec<_> = path.split("::").collect();
        let type_position = parts.iter().position(|part| part.starts_with(char::is_uppercase));
        let Some(at) = type_position.filter(|_| path.starts_with("drey")) else { return piece.to_owned() };
        let named = parts[..=at].join("::");
        if at == 1 || self.all.contains(&named) {
            return piece.to_owned();
        }
        let unnamed = || format!("{}::_::{}", parts[0], parts[at]);
        let public = self.by_definition.get(&named).cloned().unwrap_or_else(unnamed);
        public + &piece[named.len()..]
    }
}

/// Null for an item of another crate.
fn item<'a>(docs: &'a Value, id: &Value) -> &'a Value {
    &docs["index"][id.to_string()]
}
