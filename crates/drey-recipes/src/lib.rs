//! Compiles the examples in `docs/guides/recipes.md`.
#![cfg_attr(doctest, doc = include_str!("../../../docs/guides/recipes.md"))]
