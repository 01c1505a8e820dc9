//! `serde_json` writes NaN and the infinities as null. This pass finds them, so that they can be rejected.

use serde::ser::{self, Serialize};

use crate::error::{Error, Result};

pub(crate) fn check<T: Serialize + ?Sized>(value: &T) -> Result<()> {
    value.serialize(Checker::default()).map_err(|Fault(error)| error)
}

#[derive(Debug)]
struct Fault(Error);

impl std::fmt::Display for Fault {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.fmt(f)
    }
}

impl std::error::Error for Fault {}

impl ser::Error for Fault {
    fn custom<T: std::fmt::Display>(message: T) -> Self {
        Self(Error::document(message.to_string()))
    }
}

type Checked<T = ()> = Result<T, Fault>;

#[derive(Default)]
struct Checker {
    position: usize,
}

fn inner<T: Serialize + ?Sized>(value: &T, place: impl FnOnce() -> String) -> Checked {
    check(value).map_err(|error| Fault(error.within(place())))
}

macro_rules! accept {
    ($($method:ident($($argument:ty),*) -> $output:ty;)*) => {$(
        fn $method(self, $(_: $argument),*) -> Checked<$output> {
            Ok(<$output>::default())
        }
    )*};
}

impl ser::Serializer for Checker {
    type Ok = ();
    type Error = Fault;
    type SerializeSeq = Self;
    type SerializeTuple = Self;
    type SerializeTupleStruct = Self;
    type SerializeTupleVariant = Self;
    type SerializeMap = Self;
    type SerializeStruct = Self;
    type SerializeStructVariant = Self;

    accept! {
        serialize_bool(bool) -> ();
        serialize_i8(i8) -> ();
        serialize_i16(i16) -> ();
        serialize_i32(i32) -> ();
        serialize_i64(i64) -> ();
        serialize_i128(i128) -> ();
        serialize_u8(u8) -> ();
        serialize_u16(u16) -> ();
        serialize_u32(u32) -> ();
        serialize_u64(u64) -> ();
        serialize_u128(u128) -> ();
        serialize_char(char) -> ();
        serialize_str(&str) -> ();
        serialize_bytes(&[u8]) -> ();
        serialize_none() -> ();
        serialize_unit() -> ();
        serialize_unit_struct(&'static str) -> ();
        serialize_unit_variant(&'static str, u32, &'static str) -> ();
        serialize_seq(Option<usize>) -> Self;
        serialize_tuple(usize) -> Self;
        serialize_tuple_struct(&'static str, usize) -> Self;
        serialize_tuple_variant(&'static str, u32, &'static str, usize) -> Self;
        serialize_map(Option<usize>) -> Self;
        serialize_struct(&'static str, usize) -> Self;
        serialize_struct_variant(&'static str, u32, &'static str, usize) -> Self;
    }

    fn serialize_f32(self, float: f32) -> Checked {
        self.serialize_f64(float.into())
    }

    fn serialize_f64(self, float: f64) -> Checked {
        if float.is_finite() { Ok(()) } else { Err(ser::Error::custom(format!("JSON cannot hold {float}"))) }
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Checked {
        value.serialize(self)
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(self, _: &'static str, value: &T) -> Checked {
        value.serialize(self)
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        _: &'static str,
        _: u32,
        variant: &'static str,
        value: &T,
    ) -> Checked {
        inner(value, || variant.to_owned())
    }
}

macro_rules! compound {
    ($name:ident, $($method:tt)*) => {
        impl ser::$name for Checker {
            type Ok = ();
            type Error = Fault;

            $($method)*

            fn end(self) -> Checked {
                Ok(())
            }
        }
    };
}

macro_rules! by_position {
    ($($name:ident::$method:ident),*) => {$(compound! { $name,
        fn $method<T: Serialize + ?Sized>(&mut self, value: &T) -> Checked {
            self.position += 1;
            inner(value, || (self.position - 1).to_string())
        }
    })*};
}

macro_rules! by_name {
    ($($name:ident),*) => {$(compound! { $name,
        fn serialize_field<T: Serialize + ?Sized>(&mut self, name: &'static str, value: &T) -> Checked {
            inner(value, || name.to_owned())
        }
    })*};
}

by_position!(
    SerializeSeq::serialize_element,
    SerializeTuple::serialize_element,
    SerializeTupleStruct::serialize_field,
    SerializeTupleVariant::serialize_field
);
by_name!(SerializeStruct, SerializeStructVariant);

compound! { SerializeMap,
    fn serialize_key<T: Serialize + ?Sized>(&mut self, _: &T) -> Checked {
        Ok(())
    }

    fn serialize_value<T: Serialize + ?Sized>(&mut self, value: &T) -> Checked {
        value.serialize(Checker::default())
    }

    fn serialize_entry<K: Serialize + ?Sized, V: Serialize + ?Sized>(&mut self, key: &K, value: &V) -> Checked {
        inner(value, || serde_json::to_string(key).unwrap_or_default().trim_matches('"').to_owned())
    }
}
