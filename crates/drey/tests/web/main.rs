//! The web framework, through HTTP.

mod pages;
mod serving;
