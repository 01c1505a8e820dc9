//! `#[derive(Model)]`, which generates what `Embed` does plus the settings of the collection.

use proc_macro2::TokenStream as Tokens;
use quote::{ToTokens, quote};
use syn::ext::IdentExt;
use syn::meta::ParseNestedMeta;
use syn::parse::ParseStream;
use syn::punctuated::Punctuated;
use syn::{Data, DataStruct, DeriveInput, Error, Fields, Ident, LitStr, Result, Token};

use crate::field::{Field, flag_or_duration, read_named};
use crate::serde_options::{SerdeOptions, snake_case};
use crate::{implement_describe, structs};

const STORE_MANAGED_FIELDS: [&str; 6] =
    ["_rev", "_created_at", "_updated_at", "_deleted_at", "_deleted_by", "_deleted_reason"];

pub fn crate_path(option: &ParseNestedMeta<'_>) -> Result<Tokens> {
    Ok(option.value()?.parse::<syn::Path>()?.to_token_stream())
}

pub fn derive(input: &DeriveInput) -> Result<Tokens> {
    let name = &input.ident;
    let serde = SerdeOptions::read(&input.attrs)?;
    let fields = stored_fields(input, &serde)?;
    let mut collection = LitStr::new(&plural(&snake_case(&name.unraw().to_string())), name.span());
    let mut drey = quote!(::drey);
    let mut soft_delete = false;
    let mut has_hooks = false;
    let mut indexes = Vec::new();
    let mut settings = Vec::new();
    for attribute in input.attrs.iter().filter(|attribute| attribute.path().is_ident("drey")) {
        attribute.parse_nested_meta(|option| {
            match option.path.get_ident().map(ToString::to_string).unwrap_or_default().as_str() {
                "collection" => collection = option.value()?.parse()?,
                "crate" => drey = crate_path(&option)?,
                "soft_delete" => soft_delete = true,
                "history" => settings.push(("history", flag_or_duration(&option)?)),
                "language" => settings.push(("language", option.value()?.parse::<LitStr>()?.to_token_stream())),
                "hooks" => has_hooks = true,
                kind @ ("index" | "unique") => {
                    indexes.push(compound_index(&option, &fields, kind == "unique")?)
                }
                _ => {
                    let known = "`collection`, `soft_delete`, `history`, `language`, `hooks`, `index(..)`, `unique(..)` and `crate`";
                    return Err(option.error(format!("unknown option; a model takes {known}")));
                }
            }
            Ok(())
        })?;
    }
    check_collection(&collection)?;
    let no_hooks = (!has_hooks).then(|| quote!(impl __model::Hooks for #name {}));
    let (keywords, values): (Vec<_>, Vec<_>) = settings.into_iter().unzip();
    let model = quote! {
        #no_hooks

        impl __model::Model for #name {
            const COLLECTION: &'static str = #collection;
            const HAS_HOOKS: bool = #has_hooks;

            fn describe_collection(schema: &mut __support::Value) {
                let fields = <Self as __model::Describe>::fields_at::<Self>("");
                #(__support::set(schema, #keywords, #values);)*
                __support::set(schema, "soft_delete", #soft_delete);
                __support::set(schema, "indexes", __support::Value::Array(::std::vec![#(#indexes),*]));
            }
        }
    };
    let items = quote! {
        const STORED_IN: ::core::option::Option<&'static str> = ::core::option::Option::Some(#collection);

        fn own_violations(&self, violations: &mut ::std::vec::Vec<__support::Violation>) {
            <Self as __model::Hooks>::validate(self, violations);
        }
    };
    implement_describe(input, &drey, structs::describe(&fields), items, model)
}

fn stored_fields(input: &DeriveInput, serde: &SerdeOptions) -> Result<Vec<Field>> {
    let Data::Struct(DataStruct { fields: Fields::Named(fields), .. }) = &input.data else {
        let message = "a model is a struct with named fields; for a type inside a model, derive `Embed`";
        return Err(Error::new_spanned(&input.ident, message));
    };
    if serde.is_converted || serde.is_transparent {
        return Err(Error::new_spanned(
            &input.ident,
            "a model is stored as its own fields, not as another type",
        ));
    } else if let Some(option) = &serde.denies_unknown_fields {
        let message =
            "a model must pass over unknown fields: the store adds some, and so may a newer version";
        return Err(Error::new_spanned(option, message));
    }
    let fields = read_named(fields, serde)?;
    match fields.iter().find(|field| STORE_MANAGED_FIELDS.contains(&field.name.as_str())) {
        Some(field) => Err(Error::new_spanned(
            &field.ident,
            format!("the store keeps `{}`; read it from the `Doc`", field.name),
        )),
        None => Ok(fields),
    }
}

fn plural(noun: &str) -> String {
    match noun.strip_suffix('y') {
        Some(stem) if !stem.ends_with(['a', 'e', 'o', 'u']) => format!("{stem}ies"),
        _ if ["s", "x", "ch", "sh"].iter().any(|ending| noun.ends_with(ending)) => format!("{noun}es"),
        _ => format!("{noun}s"),
    }
}

fn check_collection(collection: &LitStr) -> Result<()> {
    let name = collection.value();
    if (1..=64).contains(&name.len())
        && !name.starts_with('_')
        && name.chars().all(|c| c.is_alphanumeric() || "-_".contains(c))
    {
        return Ok(());
    }
    let message = "the name of a collection has up to 64 bytes of letters, digits, `-` and `_`, and does not start with `_`";
    Err(Error::new(collection.span(), message))
}

/// Generates the schema's entry for `index(a, -b.c)`. It uses the typed paths, so that the compiler checks them.
fn compound_index(option: &ParseNestedMeta<'_>, fields: &[Field], unique: bool) -> Result<Tokens> {
    let part = |input: ParseStream<'_>| {
        Ok((
            input.parse::<Option<Token![-]>>()?.is_some(),
            Punctuated::<Ident, Token![.]>::parse_separated_nonempty(input)?,
        ))
    };
    let list;
    syn::parenthesized!(list in option.input);
    let mut parts = Vec::new();
    for (descending, path) in list.parse_terminated(part, Token![,])? {
        let sign = if descending { "-" } else { "+" };
        let first = &path[0];
        let rest = path.iter().skip(1);
        let own = first.to_string();
        parts.push(if fields.iter().any(|field| field.ident.as_ref() == Some(first)) {
            quote!(::std::format!("{}{}", #sign, fields.#first() #(.fields().#rest())*))
        } else if path.len() == 1 && (own == "_id" || STORE_MANAGED_FIELDS.contains(&own.as_str())) {
            quote!(::std::format!("{}{}", #sign, #own))
        } else {
            let known: Vec<_> =
                fields.iter().filter_map(|field| Some(format!("`{}`", field.ident.as_ref()?))).collect();
            return Err(Error::new_spanned(
                first,
                format!("there is no stored field `{first}`; there are {}", known.join(", ")),
            ));
        });
    }
    if parts.is_empty() {
        return Err(option.error("an index needs at least one field"));
    }
    Ok(quote!(__support::json!({"fields": ([#(#parts),*].join(",")), "unique": #unique})))
}
