//! Gathers the settings from files and variables.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::{env, fs, io};

use serde_json::{Map, Value};

use super::{Config, Core, decode};

pub(super) const DEFAULT_FILE: &str = "drey.toml";
/// A settings file is shared and kept under version control, so it may set these only by referring to a variable.
const SECRETS: [&str; 4] = ["secret", "old_secrets", "db_key", "admin_token"];

type Variables = BTreeMap<String, String>;

pub(super) fn load(file: Option<&Path>, env: Option<&str>) -> Config {
    let named = file
        .map(PathBuf::from)
        .or_else(|| env::var_os("DREY_CONFIG").filter(|path| !path.is_empty()).map(PathBuf::from));
    let json =
        Some(PathBuf::from("drey.json")).filter(|json| json.exists() && !Path::new(DEFAULT_FILE).exists());
    let path = named.clone().or(json).unwrap_or_else(|| DEFAULT_FILE.into());
    let folder = path.parent().unwrap_or(&path).to_owned();
    let mut config = Config { file: path.display().to_string(), folder, ..Config::default() };
    let variables = variables(&config.folder, &mut config.faults);
    config.read(&path, named.is_some(), &variables);

    let stated = config.given.get("env").and_then(Value::as_str);
    let env = env
        .or(variables.get("DREY_ENV").map(String::as_str))
        .or(stated)
        .map_or(Core::default().env, str::to_owned);
    if env.is_empty() || !env.chars().all(|c| c.is_alphanumeric() || "-_".contains(c)) {
        config.faults.push(format!("{env:?} cannot name an environment; use a word such as development"));
    } else {
        config.read(
            &path.with_extension(format!("{env}.{}", path.extension().unwrap_or_default().display())),
            false,
            &variables,
        );
    }
    config.rust_log = variables.get("RUST_LOG").cloned();
    for (name, value) in variables {
        let Some(key) = name.strip_prefix("DREY_").map(|key| key.to_lowercase().replace("__", ".")) else {
            continue;
        };
        // The other `DREY_` variables are not settings.
        if key.contains('.') || Core::names().contains(&key) {
            config = config.set(&key, value);
        } else {
            config.other_variables.push(key);
        }
    }
    config.set("env", env)
}

/// Escapes each `$` that does not start `${NAME}`. dotenvy would read `$x` in a password as a variable, and silently
/// drop it.
fn escape_literal_dollars(text: &str) -> String {
    let mut escaped = String::new();
    for line in text.split_inclusive('\n') {
        let is_literal = line.split_once('=').is_some_and(|(_, value)| value.trim_start().starts_with('\''));
        for (at, c) in line.char_indices() {
            if c == '$' && !is_literal && !line[..at].ends_with('\\') && !line[at + 1..].starts_with('{') {
                escaped.push('\\');
            }
            escaped.push(c);
        }
    }
    escaped
}

/// Returns the variables of the environment and of `.env`, where the environment wins. An empty one counts as not set.
fn variables(folder: &Path, faults: &mut Vec<String>) -> Variables {
    let path = folder.join(".env");
    let mut variables = Variables::new();
    // `.env` may be a folder, since Python's virtual environments often have that name.
    match if path.is_file() { fs::read_to_string(&path) } else { Ok(String::new()) } {
        Err(error) => faults.push(format!("cannot read {}: {error}", path.display())),
        Ok(text) => {
            let text = escape_literal_dollars(text.trim_start_matches('\u{feff}'));
            for entry in dotenvy::from_read_iter(text.as_bytes()) {
                match entry {
                    Ok((name, value)) => drop(variables.insert(name, value)),
                    Err(error) => {
                        let start = if let dotenvy::Error::LineParse(line, _) = &error {
                            text.find(line.trim_end())
                        } else {
                            None
                        };
                        let line = 1 + text[..start.unwrap_or(0)].matches('\n').count();
                        faults.push(format!(
                            "{}, line {line}: expected NAME=VALUE, with quotes around spaces",
                            path.display()
                        ));
                    }
                }
            }
        }
    }
    for (name, value) in env::vars_os().filter(|(_, value)| !value.is_empty()) {
        match (name.into_string(), value.into_string()) {
            (Ok(name), Ok(value)) => drop(variables.insert(name, value)),
            (Ok(name), Err(_)) if name.starts_with("DREY_") => {
                faults.push(format!("{name} is not valid Unicode"))
            }
            _ => {}
        }
    }
    variables.retain(|_, value| !value.is_empty());
    variables
}

impl Config {
    fn read(&mut self, path: &Path, is_required: bool, variables: &Variables) {
        let name = path.display().to_string();
        let parsed = match fs::read(path) {
            Ok(bytes) if path.extension().is_some_and(|extension| extension == "json") => {
                parse_json(&name, &bytes)
            }
            Ok(bytes) => parse_toml(&bytes).map_err(|fault| format!("{name}, {fault}")),
            Err(error) if error.kind() == io::ErrorKind::NotFound && !is_required => return,
            Err(error) => Err(format!("cannot read {name}: {error}")),
        };
        let mut settings = Value::from(parsed.map_err(|fault| self.faults.push(fault)).unwrap_or_default());
        for key in SECRETS
            .into_iter()
            .filter(|key| settings.get(key).is_some_and(|value| !value.to_string().contains("${")))
        {
            self.faults.push(format!("{name}: `{key}` is a secret; set DREY_{} instead", key.to_uppercase()));
        }
        expand(&mut settings, variables, &mut |fault| self.faults.push(format!("{name}: {fault}")));
        decode::merge(&mut self.given, settings);
    }
}

/// Replaces `${NAME}` and `${NAME:-default}` in strings. `$${` stands for `${`.
fn expand(value: &mut Value, variables: &Variables, refuse: &mut dyn FnMut(String)) {
    match value {
        Value::Array(elements) => elements.iter_mut().for_each(|element| expand(element, variables, refuse)),
        Value::Object(fields) => fields.values_mut().for_each(|field| expand(field, variables, refuse)),
        Value::String(text) => {
            let mut expanded = String::new();
            let mut rest = text.as_str();
            while let Some((before, (reference, after))) =
                rest.split_once("${").and_then(|(before, after)| Some((before, after.split_once('}')?)))
            {
                let (name, default) = reference
                    .split_once(":-")
                    .map_or((reference, None), |(name, default)| (name, Some(default)));
                match variables.get(name).map(String::as_str).or(default) {
                    _ if before.ends_with('$') => expanded.extend([before, "{", reference, "}"]),
                    Some(value) => expanded.extend([before, value]),
                    None => refuse(format!(
                        "the variable {name} is not set; set it, or give a default as in ${{{name}:-value}}"
                    )),
                }
                rest = after;
            }
            *text = expanded + rest;
        }
        _ => {}
    }
}

fn parse_json(name: &str, bytes: &[u8]) -> Result<Map<String, Value>, String> {
    match drey_db::transfer::read_json(name, bytes).map_err(|error| error.to_string())? {
        Value::Object(settings) => Ok(settings),
        _ => Err(format!("{name}: expected an object")),
    }
}

/// Parses TOML. An error gives only the number of the line, since its text may hold a secret.
pub(super) fn parse_toml(bytes: &[u8]) -> Result<Map<String, Value>, String> {
    let at = |offset: usize, cause: &str| {
        let line = 1 + bytes.iter().take(offset).filter(|byte| **byte == b'\n').count();
        format!("line {line}: {cause}")
    };
    let text = std::str::from_utf8(bytes)
        .map_err(|error| at(error.valid_up_to(), "this is not UTF-8; save the file as UTF-8"))?;
    toml::from_str(text).map_err(|error| at(error.span().map_or(0, |span| span.start), error.message()))
}
