//! What the derive macros' output calls. None of it is part of the public interface.

use std::any::{Any, TypeId};

use drey_query::{Id, RawDocument};
use futures_util::future::BoxFuture;
pub use serde_json::{Value, json};

use super::{Describe, List, Numeric, Path, Text, Where};
pub use crate::Violation;
pub use crate::base::names::join;
use crate::{Db, Result};

/// The types that are being described, each with whether it has been met inside itself.
#[derive(Default)]
pub struct Describing(Vec<(TypeId, bool)>);

impl Describing {
    /// Inside itself, a type is described as any value.
    pub fn once<T: 'static>(&mut self, describe: impl FnOnce(&mut Self) -> Value) -> Value {
        if let Some((_, is_recursive)) = self.0.iter_mut().find(|(open, _)| *open == TypeId::of::<T>()) {
            *is_recursive = true;
            return json!({});
        }
        self.0.push((TypeId::of::<T>(), false));
        let mut schema = describe(self);
        if self.0.pop().is_some_and(|(_, is_recursive)| is_recursive) {
            schema[crate::catalog::schema::RECURSIVE] = true.into();
        }
        schema
    }
}

/// A link to a model of any type.
pub trait AnyLink: Send {
    fn target(&self) -> (&'static str, &Id);
    fn is_loaded(&self) -> bool;
    fn is_unsaved(&self) -> bool;
    fn load(&mut self, document: RawDocument) -> Result<()>;
    /// Collects the links of the loaded document.
    fn inner_links<'a>(&'a mut self, found: &mut Vec<&'a mut dyn AnyLink>);
    fn take_loaded(&mut self) -> Option<Box<dyn Any + Send>>;
    fn put_loaded(&mut self, loaded: Box<dyn Any + Send>);
    /// Writes the loaded document if it is new, or with `changed_too` changed. Adds what is stored to `written`.
    fn write<'a>(
        &'a mut self,
        tx: &'a Db,
        changed_too: bool,
        written: &'a mut Written,
    ) -> BoxFuture<'a, Result<()>>;
    /// Takes on what `write` stored, once that is committed.
    fn adopt(&mut self, written: &Written) -> Result<()>;
}

/// The states that one cascading write has stored.
pub type Written = std::collections::HashMap<(&'static str, Id), RawDocument>;

pub fn path<M, T: Describe>(prefix: &str, name: &str) -> Path<M, T> {
    Path::new(join(prefix, name))
}

/// That the value at `path` is the string `variant`.
pub fn is_named<M>(path: &str, variant: &str) -> Where<M> {
    crate::field(path).eq(variant).into()
}

pub fn is_present<M>(path: &str) -> Where<M> {
    crate::field(path).exists(true).into()
}

pub fn object() -> Value {
    json!({"type": "object", "properties": {}, "required": []})
}

pub fn add_field(object: &mut Value, name: &str, schema: Value, required: bool) {
    object["properties"][name] = schema;
    if let Some(names) = object["required"].as_array_mut().filter(|_| required) {
        names.push(name.into());
    }
}

pub fn any_of(forms: Vec<Value>) -> Value {
    json!({"anyOf": forms})
}

/// An object with one field, which is required.
pub fn wrapped(name: &str, schema: Value) -> Value {
    let mut wrapper = object();
    add_field(&mut wrapper, name, schema, true);
    wrapper
}

/// Adds the fields of `inner` to `object`, as `#[serde(flatten)]` does.
pub fn flatten(object: &mut Value, inner: Value, required: bool) {
    let Some(fields) = inner["properties"].as_object() else {
        // A flattened map would otherwise claim the named fields too.
        if inner.get("anyOf").is_some() && required {
            let earlier = object.get("allOf").and_then(Value::as_array).into_iter().flatten().cloned();
            object["allOf"] = earlier.chain([inner]).collect();
        }
        return;
    };
    for (name, schema) in fields {
        let is_required =
            inner["required"].as_array().is_some_and(|names| names.contains(&name.as_str().into()));
        add_field(object, name, schema.clone(), required && is_required);
    }
}

pub fn set(schema: &mut Value, keyword: &str, value: impl Into<Value>) {
    schema[keyword] = value.into();
}

/// Sets `minimum` or `maximum`.
pub fn set_bound<T: Describe<Plain: Numeric>>(schema: &mut Value, keyword: &str, value: Value) {
    schema[keyword] = value;
}

pub fn set_for_text<T: Describe<Plain: Text>>(schema: &mut Value, keyword: &str, value: &str) {
    schema[keyword] = value.into();
}

/// A type whose values have a length: a string, which counts characters, or a list.
#[diagnostic::on_unimplemented(message = "a length takes a string or a list, and the field holds `{Self}`")]
pub trait HasLength {
    const UNIT: &'static str;
}

impl HasLength for String {
    const UNIT: &'static str = "Length";
}

impl<T: List> HasLength for T {
    const UNIT: &'static str = "Items";
}

/// `end` is `min` or `max`.
pub fn set_length<T: Describe<Plain: HasLength>>(schema: &mut Value, end: &str, length: u64) {
    schema[format!("{end}{}", T::Plain::UNIT)] = length.into();
}

#[diagnostic::on_unimplemented(
    message = "this takes a `Link`, an `Option` of one or a `Vec` of them, not `{Self}`"
)]
pub trait Linking {
    type Target;
}

impl<M> Linking for super::Link<M> {
    type Target = M;
}

impl<T: Linking> Linking for Option<T> {
    type Target = T::Target;
}

impl<T: Linking> Linking for Vec<T> {
    type Target = T::Target;
}

#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be unlinked; make the field an `Option` or a `Vec`"
)]
pub trait Unlinkable {}

impl<T> Unlinkable for Option<T> {}
impl<T> Unlinkable for Vec<T> {}

pub fn set_on_delete<T: Linking>(schema: &mut Value, action: &str) {
    schema["on_delete"] = action.into();
}

pub fn check_unlinkable<T: Unlinkable>() {}
