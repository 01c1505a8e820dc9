//! Decodes settings into a struct, and reports every error in them.

use std::collections::HashMap;

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};

use super::values::HIDDEN;

/// Merges the tables of `over` into `base`, key by key.
pub(super) fn merge(base: &mut Map<String, Value>, over: Value) {
    let Value::Object(over) = over else { return };
    for (key, value) in over {
        match base.get_mut(&key) {
            Some(Value::Object(inner)) if value.is_object() => merge(inner, value),
            _ => drop(base.insert(key, value)),
        }
    }
}

/// Returns `; did you mean ...?` with the closest known name, or else a list of all of them.
pub(crate) fn suggestion<'a>(given: &str, known: impl Iterator<Item = &'a str>) -> String {
    let mut known: Vec<_> = known.collect();
    known.sort_unstable();
    known.dedup();
    let similarity = |name: &str| strsim::jaro_winkler(&given.to_lowercase(), name);
    match known.iter().max_by(|a, b| similarity(a).total_cmp(&similarity(b))) {
        Some(nearest) if similarity(nearest) > 0.8 => format!("; did you mean `{nearest}`?"),
        Some(_) => format!("; there are `{}`", known.join("`, `")),
        None => String::new(),
    }
}

fn is_secret(key: &str) -> bool {
    let last = key.rsplit(['.', '_']).next().unwrap_or(key).trim_end_matches('s');
    ["secret", "password", "token", "key"].contains(&last)
}

/// Returns the other values that the text of a variable or a flag could mean: a list, a boolean or JSON.
fn interpretations(text: &str) -> Vec<Value> {
    let switch = [("on 1 yes", true), ("off 0 no", false)]
        .into_iter()
        .find(|(words, _)| words.split(' ').any(|word| word.eq_ignore_ascii_case(text)));
    let json = serde_json::from_str(text).or_else(|_| serde_json::from_str(&text.to_lowercase())).ok();
    let list = text.split(',').map(str::trim).filter(|item| !item.is_empty()).collect();
    [Some(list), switch.map(|(_, on)| on.into()), json].into_iter().flatten().collect()
}

fn pointer<'a>(path: impl IntoIterator<Item = &'a str>) -> String {
    path.into_iter().map(|key| format!("/{}", key.replace('~', "~0").replace('/', "~1"))).collect()
}

/// Decodes a table. An invalid key is reported and gets its default, so that the other keys are checked too.
pub(super) fn decode<T: Default + Serialize + DeserializeOwned>(
    table: &str,
    given: Value,
    faults: &mut Vec<String>,
) -> T {
    let defaults = serde_json::to_value(T::default()).unwrap_or_default();
    let mut merged = defaults.as_object().cloned().unwrap_or_default();
    merge(&mut merged, given);
    let mut value = Value::from(merged);
    let mut untried = HashMap::<String, (String, Vec<Value>)>::new();
    let named = |path: &str| [table, path].join(".").trim_matches('.').to_owned();
    for _ in 0..1000 {
        let mut unknown = Vec::new();
        let mut note = |path: serde_ignored::Path<'_>| unknown.push(path.to_string().replace(".?", ""));
        let error = match serde_path_to_error::deserialize::<_, T>(serde_ignored::Deserializer::new(
            &value, &mut note,
        )) {
            Ok(settings) => {
                let shown = serde_json::to_value(&settings).unwrap_or_default();
                for path in unknown {
                    let (parent, key) = path.rsplit_once('.').unwrap_or(("", &path));
                    let siblings = shown
                        .pointer(&pointer(parent.split('.').filter(|part| !part.is_empty())))
                        .and_then(Value::as_object);
                    let hint = suggestion(key, siblings.into_iter().flat_map(Map::keys).map(String::as_str));
                    faults.push(format!("`{}` is not a setting{hint}", named(&path)));
                }
                return settings;
            }
            Err(error) => error,
        };
        let keys: Vec<_> = error
            .path()
            .iter()
            .map(|segment| segment.to_string().trim_matches(['[', ']']).to_owned())
            .collect();
        let at = pointer(keys.iter().map(String::as_str));
        let name = named(&keys.join("."));
        let Some(slot) = value.pointer_mut(&at) else {
            faults.push(format!("`{name}`: {}", error.inner()));
            break;
        };
        let cause = if is_secret(&name) {
            "this is not of the right type".to_owned()
        } else {
            error.inner().to_string()
        };
        let (cause, rest) = untried
            .entry(at.clone())
            .or_insert_with(|| (cause, slot.as_str().map(interpretations).unwrap_or_default()));
        match (rest.pop(), defaults.pointer(&at)) {
            (Some(interpretation), _) => *slot = interpretation,
            (None, default) => {
                faults.push(format!("`{name}`: {cause}"));
                let Some(default) = default.filter(|default| *default != slot) else { break };
                *slot = default.clone();
            }
        }
    }
    T::default()
}

/// Returns the settings with passwords masked, even where an app has not marked them as secrets.
pub(crate) fn redacted(key: &str, value: &Value) -> Value {
    match value {
        Value::Object(fields) => {
            fields.iter().map(|(key, value)| (key.clone(), redacted(key, value))).collect()
        }
        Value::Array(elements) => elements.iter().map(|element| redacted(key, element)).collect(),
        Value::String(text) if is_secret(key) && !text.is_empty() => HIDDEN.into(),
        Value::String(text) => {
            let Some((scheme, rest)) = text.split_once("://") else { return value.clone() };
            let masked = rest
                .rsplit_once('@')
                .and_then(|(who, place)| Some(format!("{}:{HIDDEN}@{place}", who.split_once(':')?.0)));
            let hide = |part: &str| match part.split_once("password=") {
                Some((start, _)) => format!("{start}password={HIDDEN}"),
                None => part.to_owned(),
            };
            format!(
                "{scheme}://{}",
                masked.as_deref().unwrap_or(rest).split('&').map(hide).collect::<Vec<_>>().join("&")
            )
            .into()
        }
        _ => value.clone(),
    }
}
