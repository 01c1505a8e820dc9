//! The derive macros of Drey's typed models. Use them through the `drey` crate.

mod enums;
mod field;
mod folder;
mod model;
mod serde_options;
mod structs;

use proc_macro::TokenStream;
use proc_macro2::TokenStream as Tokens;
use quote::{format_ident, quote};
use syn::{Data, DeriveInput, Error, Fields, Result, parse_macro_input};

use serde_options::SerdeOptions;

/// Implements `drey::web::folder!`.
#[doc(hidden)]
#[proc_macro]
pub fn embed_folder(input: TokenStream) -> TokenStream {
    folder::embed(&parse_macro_input!(input)).unwrap_or_else(Error::into_compile_error).into()
}

/// Makes a struct the model of a collection.
///
/// | on the struct | |
/// | --- | --- |
/// | `collection = "name"` | by default the struct's name in snake case, with an `s` |
/// | `soft_delete` | a delete only marks the document |
/// | `history`, `history = "90d"` | keeps earlier versions, for ever or for so long |
/// | `language = "german"` | of the searched fields; English by default |
/// | `hooks` | you implement `Hooks` |
/// | `index(a, -b.c)`, `unique(a, b)` | a compound index; a minus means descending |
/// | `crate = path` | where Drey is, if not `::drey` |
///
/// | on a field | |
/// | --- | --- |
/// | `index`, `unique` | any number of documents may lack a unique value |
/// | `search`, `search = WEIGHT` | puts the field in the text index |
/// | `expires`, `expires = "30d"` | the document expires at this time, or so long after it |
/// | `hidden` | only admins may see it |
/// | `min = N`, `max = N` | bounds of a number |
/// | `min_length = N`, `max_length = N` | bounds of a string's characters or a list's elements |
/// | `pattern = "regex"`, `email`, `url` | the form of a string |
/// | `on_delete = restrict`, `cascade`, `unlink` or `ignore` | for a link |
/// | `opaque` | any type that serde can store, about which Drey then knows nothing |
/// | `label = ".."`, `widget = ".."`, `autocomplete = ".."`, `verbatim`, `html`, `max_size = ".."`, `accept = ".."` | for forms |
#[proc_macro_derive(Model, attributes(drey))]
pub fn derive_model(input: TokenStream) -> TokenStream {
    model::derive(&parse_macro_input!(input as DeriveInput)).unwrap_or_else(Error::into_compile_error).into()
}

/// Lets a struct or an enum be a field of a model. Its fields take the same attributes as a model's.
#[proc_macro_derive(Embed, attributes(drey))]
pub fn derive_embed(input: TokenStream) -> TokenStream {
    embed(&parse_macro_input!(input as DeriveInput)).unwrap_or_else(Error::into_compile_error).into()
}

/// Derives serde's `Serialize`, for a crate that does not depend on serde itself.
#[proc_macro_derive(Serialize, attributes(serde))]
pub fn derive_serialize(input: TokenStream) -> TokenStream {
    through_serde(parse_macro_input!(input as DeriveInput), quote!(Serialize)).into()
}

/// Derives serde's `Deserialize`, for a crate that does not depend on serde itself.
#[proc_macro_derive(Deserialize, attributes(serde))]
pub fn derive_deserialize(input: TokenStream) -> TokenStream {
    through_serde(parse_macro_input!(input as DeriveInput), quote!(Deserialize)).into()
}

#[doc(hidden)]
#[proc_macro_attribute]
pub fn discard(_: TokenStream, _: TokenStream) -> TokenStream {
    TokenStream::new()
}

/// A derive cannot add `#[serde(crate)]` to its item. So serde derives from a copy that has it, and the copy is
/// discarded.
fn through_serde(mut input: DeriveInput, derive: Tokens) -> Tokens {
    input.attrs.retain(|attribute| attribute.path().is_ident("serde") || attribute.path().is_ident("repr"));
    let names_crate = SerdeOptions::read(&input.attrs).is_ok_and(|options| options.names_crate);
    let location = (!names_crate).then(|| quote!(#[serde(crate = "::drey::serde")]));
    quote!(#[derive(::drey::serde::#derive)] #[::drey::__discard] #location #input)
}

/// The generated pieces of a type's implementation of `Describe`.
struct Description {
    /// An expression for the schema, which may use the variable `describing`.
    schema: Tokens,
    /// The methods of the `...Fields` struct, in which `self.0` is the path's prefix and `__M` the model.
    paths: Tokens,
    /// Statements that add the links in `self` to `found`.
    links: Tokens,
}

fn embed(input: &DeriveInput) -> Result<Tokens> {
    let mut drey = quote!(::drey);
    for attribute in input.attrs.iter().filter(|attribute| attribute.path().is_ident("drey")) {
        attribute.parse_nested_meta(|option| {
            if !option.path.is_ident("crate") {
                return Err(option.error("an embedded type takes only `crate`; put the others on the model"));
            }
            drey = model::crate_path(&option)?;
            Ok(())
        })?;
    }
    let serde = SerdeOptions::read(&input.attrs)?;
    let description = match &input.data {
        _ if serde.is_converted => {
            Description { schema: quote!(__support::json!({})), paths: quote!(), links: quote!() }
        }
        Data::Struct(data) => match &data.fields {
            Fields::Named(fields) if !serde.is_transparent => {
                structs::describe(&field::read_named(fields, &serde)?)
            }
            fields => structs::describe_wrapper(fields)?,
        },
        Data::Enum(data) => enums::describe(data, &serde)?,
        Data::Union(_) => return Err(Error::new_spanned(&input.ident, "a union cannot be stored")),
    };
    implement_describe(input, &drey, description, quote!(), quote!())
}

/// Generates the implementation with `items` inside it and `extra` after it. Both may use `__model` and `__support`.
fn implement_describe(
    input: &DeriveInput,
    drey: &Tokens,
    description: Description,
    items: Tokens,
    extra: Tokens,
) -> Result<Tokens> {
    if !input.generics.params.is_empty() {
        return Err(Error::new_spanned(&input.generics, "a stored type cannot have generic parameters"));
    }
    let name = &input.ident;
    let visibility = &input.vis;
    let fields = format_ident!("{}Fields", input.ident);
    let Description { schema, paths, links } = description;
    let documentation = format!("The paths to the fields of `{name}`.");
    // The user's types are named inside, so the macro's own names are ones that no type or module would have.
    let output = quote! {
        #[doc = #documentation]
        #[allow(dead_code)]
        #visibility struct #fields<__M>(::std::string::String, ::core::marker::PhantomData<fn(__M)>);

        #[allow(dead_code, non_snake_case, unused, private_interfaces, clippy::all, clippy::pedantic)]
        const _: () = {
            use #drey::model::{self as __model, support as __support};

            impl<__M> #fields<__M> {
                #paths
            }

            impl __model::Describe for #name {
                type Plain = Self;
                type Fields<__M> = #fields<__M>;

                fn describe(describing: &mut __support::Describing) -> __support::Value {
                    describing.once::<Self>(|describing| #schema)
                }

                fn fields_at<__M>(path: &str) -> #fields<__M> {
                    #fields(::std::string::String::from(path), ::core::marker::PhantomData)
                }

                fn links<'a>(&'a mut self, found: &mut ::std::vec::Vec<&'a mut dyn __support::AnyLink>) {
                    #links
                }

                #items
            }

            #extra
        };
    };
    Ok(output)
}
