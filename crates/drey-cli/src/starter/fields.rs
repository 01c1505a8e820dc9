//! Parses the fields of a generated model, which are given as `NAME:TYPE:OPTION`.

use std::path::Path;

use super::Outcome;
use super::names::{Name, is_keyword};

/// Each type's name on the command line, its Rust type, and its attribute.
const TYPES: [(&str, &str, Option<&str>); 10] = [
    ("string", "String", None),
    ("text", "String", Some("widget = \"textarea\"")),
    ("email", "String", Some("email")),
    ("url", "String", Some("url")),
    ("int", "i64", None),
    ("float", "f64", None),
    ("bool", "bool", None),
    ("time", "jiff::Timestamp", None),
    ("file", "drey::files::Attachment", None),
    ("strings", "Vec<String>", None),
];
const OPTIONS: [&str; 4] = ["optional", "index", "unique", "search"];

/// Returns the field declarations for the struct of `model`, in the project at `root`.
pub fn declarations(given: &[&str], model: &Name, root: &Path) -> Outcome<String> {
    let mut names = Vec::new();
    let mut lines = String::new();
    for field in given {
        let mut parts = field.split(':');
        let name = Name::parse(parts.next().unwrap_or_default(), "a field")?.snake();
        if names.contains(&name) {
            return Err(format!("there are two fields named `{name}`"));
        }
        let kind = parts.next().unwrap_or("string");
        let options = parts.collect::<Vec<_>>();
        lines += &rust_type(kind, model, root)
            .and_then(|(rust, attribute)| declaration(&name, rust, attribute, &options))
            .map_err(|cause| format!("the field {field:?}: {cause}"))?;
        names.push(name);
    }
    Ok(lines)
}

fn rust_type(kind: &str, model: &Name, root: &Path) -> Outcome<(String, Option<&'static str>)> {
    if let Some((_, rust, attribute)) = TYPES.iter().find(|(name, ..)| *name == kind) {
        return Ok(((*rust).to_owned(), *attribute));
    }
    let unknown = || {
        let known = TYPES.map(|(name, ..)| name).join(", ");
        format!(
            "there is no type {kind:?}; there are {known}, and the name of a model in src/models, for a link"
        )
    };
    let target = Name::parse(kind, "a model").map_err(|_| unknown())?;
    let module = target.snake();
    let target = target.camel();
    let has = |file: String| root.join("src/models").join(file).is_file();
    if module == model.snake() {
        Ok((format!("Link<{target}>"), None))
    } else if module != "mod" && (has(format!("{module}.rs")) || has(format!("{module}/mod.rs"))) {
        Ok((format!("Link<super::{module}::{target}>"), None))
    } else {
        Err(unknown())
    }
}

fn declaration(name: &str, rust: String, attribute: Option<&str>, options: &[&str]) -> Outcome<String> {
    if let Some(unknown) = options.iter().find(|option| !OPTIONS.contains(option)) {
        return Err(format!("there is no option {unknown:?}; there are {}", OPTIONS.join(", ")));
    } else if options.contains(&"search") && !["String", "Vec<String>"].contains(&&*rust) {
        return Err("only text can be searched".to_owned());
    } else if ["crate", "self", "super"].contains(&name) {
        return Err("Rust lets no field have this name".to_owned());
    }
    let chosen = OPTIONS[1..].iter().copied().filter(|option| options.contains(option));
    let attributes = match chosen.chain(attribute).collect::<Vec<_>>().join(", ") {
        none if none.is_empty() => none,
        attributes => format!("    #[drey({attributes})]\n"),
    };
    let raw = if is_keyword(name) { "r#" } else { "" };
    let rust = if options.contains(&"optional") { format!("Option<{rust}>") } else { rust };
    Ok(format!("{attributes}    pub {raw}{name}: {rust},\n"))
}
