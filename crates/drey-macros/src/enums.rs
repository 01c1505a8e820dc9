//! Describes enums, in each of serde's four representations.

use proc_macro2::TokenStream as Tokens;
use quote::{format_ident, quote};
use syn::ext::IdentExt;
use syn::{DataEnum, Fields, Ident, Result};

use crate::field::{Field, read_named};
use crate::serde_options::{SerdeOptions, renamed, snake_case};
use crate::{Description, structs};

enum Tagging<'a> {
    External,
    Internal(&'a str),
    Adjacent(&'a str, &'a str),
    Untagged,
}

struct Variant<'a> {
    ident: &'a Ident,
    name: String,
    serde: SerdeOptions,
    tagging: Tagging<'a>,
    content: Content,
}

enum Content {
    None,
    One(Box<Field>),
    Named(Vec<Field>),
    Unknown,
}

pub fn describe(data: &DataEnum, container: &SerdeOptions) -> Result<Description> {
    let mut variants =
        data.variants.iter().map(|variant| Variant::read(variant, container)).collect::<Result<Vec<_>>>()?;
    variants.retain(|variant| !variant.serde.is_skipped);
    let is_plain_string = |variant: &Variant<'_>| {
        matches!((&variant.tagging, &variant.content), (Tagging::External, Content::None))
    };
    let forms = variants.iter().map(Variant::schema);
    let words = variants.iter().flat_map(Variant::names);
    let schema = if variants.is_empty() || variants.iter().any(|variant| variant.serde.is_converted) {
        quote!(__support::json!({}))
    } else if variants.iter().all(is_plain_string) {
        quote!(__support::json!({"type": "string", "enum": [#(#words),*]}))
    } else {
        quote!(__support::any_of(::std::vec![#(#forms),*]))
    };
    let arms = variants.iter().map(Variant::links);
    Ok(Description {
        schema,
        paths: variants.iter().map(Variant::paths).collect(),
        links: quote!(match self { #(#arms)* _ => {} }),
    })
}

impl<'a> Variant<'a> {
    fn read(variant: &'a syn::Variant, container: &'a SerdeOptions) -> Result<Self> {
        if let Some(attribute) = variant.attrs.iter().find(|attribute| attribute.path().is_ident("drey")) {
            return Err(syn::Error::new_spanned(
                attribute,
                "a variant takes no options; put them on its fields",
            ));
        }
        let mut serde = SerdeOptions::read(&variant.attrs)?;
        serde.rename_all = serde.rename_all.or(container.rename_all_fields.clone());
        let plain = variant.ident.unraw().to_string();
        let tagging = match (&container.tag, &container.content) {
            _ if container.is_untagged || serde.is_untagged => Tagging::Untagged,
            (Some(tag), Some(content)) => Tagging::Adjacent(tag, content),
            (Some(tag), None) => Tagging::Internal(tag),
            (None, _) => Tagging::External,
        };
        let content = match &variant.fields {
            _ if serde.is_skipped => Content::Unknown,
            Fields::Unit => Content::None,
            Fields::Named(fields) => Content::Named(read_named(fields, &serde)?),
            Fields::Unnamed(fields) if fields.unnamed.len() == 1 => {
                Content::One(Field::read(&fields.unnamed[0], &serde)?.into())
            }
            Fields::Unnamed(_) => Content::Unknown,
        };
        let name =
            serde.rename.clone().unwrap_or_else(|| renamed(&plain, container.rename_all.as_ref(), true));
        Ok(Self { ident: &variant.ident, name, serde, tagging, content })
    }

    fn names(&self) -> impl Iterator<Item = &String> {
        [&self.name].into_iter().chain(&self.serde.aliases)
    }

    fn schema(&self) -> Tokens {
        let content = match &self.content {
            Content::None => quote!(__support::json!({"type": "null"})),
            Content::One(field) => field.schema(),
            Content::Named(fields) => structs::object(fields),
            Content::Unknown => quote!(__support::json!({})),
        };
        let names: Vec<_> = self.names().collect();
        let is_unit = matches!(self.content, Content::None);
        let word = quote!(__support::json!({"type": "string", "enum": [#(#names),*]}));
        let tagged = |tag: &str, addition: Tokens| {
            quote!({
                let mut object = __support::wrapped(#tag, #word);
                #addition
                object
            })
        };
        match self.tagging {
            Tagging::External if is_unit => word,
            Tagging::External => quote!(#(__support::wrapped(#names, #content)),*),
            Tagging::Internal(tag) => tagged(tag, quote!(__support::flatten(&mut object, #content, true);)),
            Tagging::Adjacent(tag, name) => {
                tagged(tag, quote!(__support::add_field(&mut object, #name, #content, !#is_unit);))
            }
            Tagging::Untagged => content,
        }
    }

    /// Generates `is_card()` for the variant `Card`, `card()` for its single value, and `card_number()` for a field of
    /// it.
    fn paths(&self) -> Tokens {
        let name = &self.name;
        let snake = snake_case(&self.ident.unraw().to_string());
        let (test, outer) = match (&self.tagging, &self.content) {
            (Tagging::External, Content::None) => (Some(quote!(is_named(&self.0, #name))), ""),
            (Tagging::External, _) => {
                (Some(quote!(is_present(&__support::join(&self.0, #name)))), name.as_str())
            }
            (Tagging::Internal(tag), _) => {
                (Some(quote!(is_named(&__support::join(&self.0, #tag), #name))), "")
            }
            (Tagging::Adjacent(tag, content), _) => {
                (Some(quote!(is_named(&__support::join(&self.0, #tag), #name))), *content)
            }
            (Tagging::Untagged, _) => (None, ""),
        };
        let is_variant = format_ident!("is_{snake}");
        let documentation = format!("Is `{}`.", self.ident);
        let test = test.map(|test| quote!(#[doc = #documentation] pub fn #is_variant(&self) -> __model::Where<__M> { __support::#test }));
        let inner: Tokens = match &self.content {
            Content::One(field) => {
                let is_reserved = matches!(snake.as_str(), "self" | "super" | "crate");
                field.path(
                    &if is_reserved { format_ident!("{snake}_") } else { format_ident!("r#{snake}") },
                    outer,
                )
            }
            Content::Named(fields) => {
                let path = |field: &Field| {
                    Some(field.path(&format_ident!("{snake}_{}", field.ident.as_ref()?), outer))
                };
                fields.iter().filter_map(path).collect()
            }
            _ => quote!(),
        };
        quote!(#test #inner)
    }

    /// Generates the `match` arm that collects the variant's links.
    fn links(&self) -> Tokens {
        let ident = self.ident;
        match &self.content {
            Content::One(field) => {
                let links = field.links(quote!(value));
                quote!(Self::#ident(value) => { #links })
            }
            Content::Named(fields) => {
                let (members, values): (Vec<_>, Vec<_>) = fields
                    .iter()
                    .enumerate()
                    .map(|(n, field)| (&field.ident, format_ident!("value{n}")))
                    .unzip();
                let links = fields.iter().zip(&values).map(|(field, value)| field.links(quote!(#value)));
                quote!(Self::#ident { #(#members: #values,)* .. } => { #(#links)* })
            }
            _ => quote!(),
        }
    }
}
