//! Compiles the examples in `docs/recipes.md`.
#![cfg_attr(doctest, doc = include_str!("../../../docs/recipes.md"))]
