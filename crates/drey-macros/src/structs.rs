use proc_macro2::TokenStream as Tokens;
use quote::{format_ident, quote};
use syn::{Fields, Result};

use crate::Description;
use crate::field::Field;
use crate::serde_options::SerdeOptions;

/// Generates an expression for the schema of an object with these fields.
pub fn object(fields: &[Field]) -> Tokens {
    let additions = fields.iter().map(Field::add_to_object);
    quote!({
        let mut object = __support::object();
        #(#additions)*
        object
    })
}

pub fn describe(fields: &[Field]) -> Description {
    let named = || fields.iter().filter_map(|field| Some((field.ident.as_ref()?, field)));
    Description {
        schema: object(fields),
        paths: named().map(|(ident, field)| field.path(ident, "")).collect(),
        links: named().map(|(ident, field)| field.links(quote!(&mut self.#ident))).collect(),
    }
}

/// A struct around one value is stored as that value. Any other tuple is an array.
pub fn describe_wrapper(fields: &Fields) -> Result<Description> {
    let mut stored = Vec::new();
    for (member, field) in fields.members().zip(fields) {
        let field = Field::read(field, &SerdeOptions::default())?;
        stored.extend((!field.serde.is_skipped).then_some((member, field)));
    }
    let [(member, only)] = &mut stored[..] else {
        return Ok(Description { schema: quote!(__support::json!({})), paths: quote!(), links: quote!() });
    };
    only.name.clear();
    Ok(Description {
        schema: only.schema(),
        paths: only.path(&format_ident!("inner"), ""),
        links: only.links(quote!(&mut self.#member)),
    })
}
