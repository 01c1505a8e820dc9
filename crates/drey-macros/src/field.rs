//! One field: its stored name, its attributes, and the code that describes it.

use proc_macro2::TokenStream as Tokens;
use quote::{ToTokens, quote, quote_spanned};
use syn::ext::IdentExt;
use syn::meta::ParseNestedMeta;
use syn::spanned::Spanned;
use syn::{Error, Expr, FieldsNamed, Ident, LitInt, LitStr, Result, Token};

use crate::serde_options::{SerdeOptions, renamed};

const WIDGETS: [&str; 7] = ["textarea", "password", "hidden", "radio", "search", "tel", "color"];

pub struct Field {
    pub ident: Option<Ident>,
    /// The name in the document.
    pub name: String,
    /// The field's type, or `Value` if its stored form is unknown.
    pub kind: Tokens,
    pub serde: SerdeOptions,
    is_opaque: bool,
    /// Statements that add to `schema`.
    settings: Vec<Tokens>,
}

/// Parses an option that either stands alone or has a duration as its value.
pub fn flag_or_duration(option: &ParseNestedMeta<'_>) -> Result<Tokens> {
    Ok(if option.input.peek(Token![=]) {
        option.value()?.parse::<LitStr>()?.to_token_stream()
    } else {
        quote!(true)
    })
}

/// Reads the fields that serde stores.
pub fn read_named(fields: &FieldsNamed, container: &SerdeOptions) -> Result<Vec<Field>> {
    let fields =
        fields.named.iter().map(|field| Field::read(field, container)).collect::<Result<Vec<_>>>()?;
    Ok(fields.into_iter().filter(|field| !field.serde.is_skipped).collect())
}

impl Field {
    pub fn read(field: &syn::Field, container: &SerdeOptions) -> Result<Self> {
        let mut serde = SerdeOptions::read(&field.attrs)?;
        serde.is_optional |= container.is_optional;
        let plain = field.ident.as_ref().map(|ident| ident.unraw().to_string()).unwrap_or_default();
        let name =
            serde.rename.clone().unwrap_or_else(|| renamed(&plain, container.rename_all.as_ref(), false));
        let kind = field.ty.to_token_stream();
        let mut read = Self {
            ident: field.ident.clone(),
            name,
            kind,
            is_opaque: serde.is_converted,
            serde,
            settings: Vec::new(),
        };
        for attribute in field.attrs.iter().filter(|attribute| attribute.path().is_ident("drey")) {
            if read.serde.is_skipped
                || read.serde.is_flattened
                    && attribute.parse_args::<Ident>().map_or(true, |option| option != "opaque")
            {
                return Err(Error::new_spanned(attribute, "serde stores nothing under this field's name"));
            }
            attribute.parse_nested_meta(|option| read.apply_option(&option))?;
        }
        if read.is_opaque {
            read.kind = quote!(__support::Value);
        }
        let comments = field
            .attrs
            .iter()
            .filter(|attribute| attribute.path().is_ident("doc"))
            .filter_map(|attribute| attribute.meta.require_name_value().ok());
        let lines =
            comments.filter_map(|comment| syn::parse2::<LitStr>(comment.value.to_token_stream()).ok());
        let description = lines.map(|line| line.value().trim().to_owned()).collect::<Vec<_>>().join(" ");
        let aliases = &read.serde.aliases;
        read.settings.extend(
            (!description.is_empty())
                .then(|| quote!(__support::set(&mut schema, "description", #description);)),
        );
        read.settings.extend(
            (!aliases.is_empty()).then(|| quote!(__support::set(&mut schema, "aliases", [#(#aliases),*]);)),
        );
        Ok(read)
    }

    fn apply_option(&mut self, option: &ParseNestedMeta<'_>) -> Result<()> {
        let kind = &self.kind;
        let span = option.path.span();
        let name = option.path.get_ident().map(ToString::to_string).unwrap_or_default();
        let for_text = |keyword: &str, value: String| quote_spanned!(span=> __support::set_for_text::<#kind>(&mut schema, #keyword, #value););
        let setting = match name.as_str() {
            "index" | "unique" | "hidden" => quote!(__support::set(&mut schema, #name, true);),
            "search" => {
                let weight: u32 = if option.input.peek(Token![=]) {
                    option.value()?.parse::<LitInt>()?.base10_parse()?
                } else {
                    1
                };
                quote!(__support::set(&mut schema, "search", #weight);)
            }
            "min" | "max" => {
                let keyword = format!("{name}imum");
                let bound = option.value()?.parse::<Expr>()?;
                // An integer without a suffix would be an `i32`.
                let text = bound.to_token_stream().to_string().replace([' ', '_'], "");
                let bound = text.parse::<i64>().map_or_else(|_| bound.to_token_stream(), |int| quote!(#int));
                quote_spanned!(span=> __support::set_bound::<#kind>(&mut schema, #keyword, __support::json!(#bound));)
            }
            "min_length" | "max_length" => {
                let end = &name[..3];
                let length = option.value()?.parse::<Expr>()?;
                quote_spanned!(span=> __support::set_length::<#kind>(&mut schema, #end, #length);)
            }
            "pattern" => for_text("pattern", option.value()?.parse::<LitStr>()?.value()),
            "email" => for_text("format", "email".into()),
            "url" => for_text("format", "uri".into()),
            "on_delete" => {
                let action = option.value()?.parse::<proc_macro2::TokenTree>()?;
                let word = action.to_string().trim_matches('"').to_owned();
                if !["restrict", "cascade", "unlink", "ignore"].contains(&word.as_str()) {
                    return Err(Error::new_spanned(
                        action,
                        "expected `restrict`, `cascade`, `unlink` or `ignore`",
                    ));
                }
                let check = (word == "unlink")
                    .then(|| quote_spanned!(span=> __support::check_unlinkable::<#kind>();));
                quote_spanned!(span=> #check __support::set_on_delete::<#kind>(&mut schema, #word);)
            }
            "expires" => {
                let after = flag_or_duration(option)?;
                quote!(__support::set(&mut schema, "expires", #after);)
            }
            "verbatim" | "html" => for_text("x-text", name.clone()),
            "label" | "widget" | "autocomplete" | "max_size" | "accept" => {
                let value = option.value()?.parse::<LitStr>()?;
                if name == "widget" && !WIDGETS.contains(&value.value().as_str()) {
                    return Err(Error::new_spanned(value, format!("expected one of {}", WIDGETS.join(", "))));
                }
                let keyword = if name == "label" { "title".to_owned() } else { format!("x-{name}") };
                quote!(__support::set(&mut schema, #keyword, #value);)
            }
            "opaque" => {
                self.is_opaque = true;
                quote!()
            }
            _ => {
                return Err(option.error(
                    "unknown option; a field takes `index`, `unique`, `search`, `hidden`, `min`, `max`, `min_length`, \
                     `max_length`, `pattern`, `email`, `url`, `on_delete`, `expires`, `opaque`, `label`, `widget`, \
                     `autocomplete`, `verbatim`, `html`, `max_size` and `accept`",
                ));
            }
        };
        self.settings.push(setting);
        Ok(())
    }

    /// Generates an expression for the field's schema.
    pub fn schema(&self) -> Tokens {
        let kind = &self.kind;
        let settings = &self.settings;
        quote!({
            let mut schema = <#kind as __model::Describe>::describe(describing);
            #(#settings)*
            schema
        })
    }

    /// Generates a statement that adds the field to the schema `object`.
    pub fn add_to_object(&self) -> Tokens {
        let name = &self.name;
        let kind = &self.kind;
        let schema = self.schema();
        let may_be_missing = self.serde.is_optional || self.is_opaque || !self.serde.aliases.is_empty();
        let required = quote!(!#may_be_missing && !<#kind as __model::Describe>::IS_OPTIONAL);
        if self.serde.is_flattened {
            quote!(__support::flatten(&mut object, #schema, #required);)
        } else {
            quote!(__support::add_field(&mut object, #name, #schema, #required);)
        }
    }

    /// Generates the method of the `...Fields` struct that returns this field's path under `outer`.
    pub fn path(&self, method: &Ident, outer: &str) -> Tokens {
        let own = if self.serde.is_flattened { "" } else { &self.name };
        // A dotted path cannot reach a name with a dot in it.
        if own.contains('.') || outer.contains('.') {
            return quote!();
        }
        let kind = &self.kind;
        let path = [outer, own].into_iter().filter(|part| !part.is_empty()).collect::<Vec<_>>().join(".");
        let documentation = format!("The path `{path}`.");
        quote! {
            #[doc = #documentation]
            pub fn #method(&self) -> __model::Path<__M, #kind> {
                __support::path(&self.0, #path)
            }
        }
    }

    /// Generates a statement that collects the links in `value`, which is a mutable reference to the field.
    pub fn links(&self, value: Tokens) -> Tokens {
        let kind = &self.kind;
        if self.is_opaque { quote!() } else { quote!(<#kind as __model::Describe>::links(#value, found);) }
    }
}
