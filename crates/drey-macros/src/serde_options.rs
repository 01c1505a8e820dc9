//! Reads the `#[serde(...)]` attributes that decide what is stored under which name.

use syn::meta::ParseNestedMeta;
use syn::{Attribute, LitStr, Result, Token};

/// The options of a container, a variant or a field.
#[derive(Clone, Default)]
pub struct SerdeOptions {
    pub rename: Option<String>,
    pub rename_all: Option<LitStr>,
    pub rename_all_fields: Option<LitStr>,
    pub aliases: Vec<String>,
    pub tag: Option<String>,
    pub content: Option<String>,
    pub is_untagged: bool,
    pub is_transparent: bool,
    pub is_flattened: bool,
    /// Whether the item is never written.
    pub is_skipped: bool,
    /// Whether the item may be missing from what is written or read.
    pub is_optional: bool,
    /// Whether the item is stored through a function or another type, so that its form is unknown.
    pub is_converted: bool,
    pub names_crate: bool,
    pub denies_unknown_fields: Option<syn::Path>,
}

/// Parses the value of `name = "x"` or of `name(serialize = "x", deserialize = "x")`.
fn one_name(option: &ParseNestedMeta<'_>) -> Result<LitStr> {
    if option.input.peek(Token![=]) {
        return option.value()?.parse();
    }
    let mut names: Vec<LitStr> = Vec::new();
    option.parse_nested_meta(|direction| direction.value()?.parse().map(|name| names.push(name)))?;
    match &names[..] {
        [written, read] if written.value() == read.value() => Ok(written.clone()),
        _ => Err(option.error("a stored value must be read under the name that it is written under")),
    }
}

impl SerdeOptions {
    pub fn read(attributes: &[Attribute]) -> Result<Self> {
        let mut options = Self::default();
        for attribute in attributes.iter().filter(|attribute| attribute.path().is_ident("serde")) {
            attribute.parse_nested_meta(|option| options.apply_option(&option))?;
        }
        Ok(options)
    }

    fn apply_option(&mut self, option: &ParseNestedMeta<'_>) -> Result<()> {
        match option.path.get_ident().map(ToString::to_string).unwrap_or_default().as_str() {
            "rename" => self.rename = Some(one_name(option)?.value()),
            "rename_all" => self.rename_all = Some(one_name(option)?),
            "rename_all_fields" => self.rename_all_fields = Some(one_name(option)?),
            "alias" => self.aliases.push(one_name(option)?.value()),
            "tag" => self.tag = Some(one_name(option)?.value()),
            "content" => self.content = Some(one_name(option)?.value()),
            "crate" => self.names_crate = true,
            "untagged" => self.is_untagged = true,
            "transparent" => self.is_transparent = true,
            "flatten" => self.is_flattened = true,
            "skip" | "skip_serializing" => self.is_skipped = true,
            "default" | "skip_serializing_if" | "skip_deserializing" => self.is_optional = true,
            "with" | "serialize_with" | "deserialize_with" | "from" | "try_from" | "into" | "other" => {
                self.is_converted = true
            }
            "deny_unknown_fields" => self.denies_unknown_fields = Some(option.path.clone()),
            _ => {}
        }
        // The rest of the option is skipped, since serde validates it.
        while !option.input.is_empty() && !option.input.peek(Token![,]) {
            option.input.parse::<proc_macro2::TokenTree>()?;
        }
        Ok(())
    }
}

pub fn snake_case(pascal: &str) -> String {
    let mut snake = String::new();
    for c in pascal.chars() {
        if c.is_uppercase() && !snake.is_empty() {
            snake.push('_');
        }
        snake.push(c.to_ascii_lowercase());
    }
    snake
}

/// Returns the name of a field or a variant after serde's `rename_all`.
pub fn renamed(name: &str, rule: Option<&LitStr>, is_variant: bool) -> String {
    let snake = if is_variant { snake_case(name) } else { name.to_owned() };
    let map_first = |word: &str, change: fn(&char) -> char| {
        word.chars().take(1).map(|first| change(&first)).chain(word.chars().skip(1)).collect::<String>()
    };
    let pascal = || {
        if is_variant {
            name.to_owned()
        } else {
            name.split('_').map(|word| map_first(word, char::to_ascii_uppercase)).collect()
        }
    };
    match rule.map(LitStr::value).as_deref() {
        Some("lowercase") if is_variant => name.to_ascii_lowercase(),
        Some("UPPERCASE") => name.to_ascii_uppercase(),
        Some("PascalCase") => pascal(),
        Some("camelCase") => map_first(&pascal(), char::to_ascii_lowercase),
        Some("snake_case") => snake,
        Some("SCREAMING_SNAKE_CASE") => snake.to_ascii_uppercase(),
        Some("kebab-case") => snake.replace('_', "-"),
        Some("SCREAMING-KEBAB-CASE") => snake.to_ascii_uppercase().replace('_', "-"),
        _ => name.to_owned(),
    }
}
