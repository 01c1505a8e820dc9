//! The web framework, through HTTP.

mod browser;
mod pages;
mod serving;
