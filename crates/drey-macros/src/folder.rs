//! Embeds the files of a folder in the program.

use std::path::Path;

use proc_macro2::TokenStream;
use quote::quote;
use syn::{Error, LitStr, Result};
use walkdir::WalkDir;

/// Generates a pair of the folder's path and its files, each with its name and its bytes.
pub fn embed(given: &LitStr) -> Result<TokenStream> {
    let root = Path::new(&std::env::var_os("CARGO_MANIFEST_DIR").unwrap_or_default()).join(given.value());
    let refuse =
        |cause: String| Error::new(given.span(), format!("cannot embed {}: {cause}", root.display()));
    let text = |path: &Path| match path.to_str() {
        Some(text) => Ok(text.to_owned()),
        None => Err(refuse(format!("the name {path:?} is not UTF-8"))),
    };
    if !root.is_dir() {
        return Err(refuse("there is no such folder".to_owned()));
    }
    let entries = WalkDir::new(&root).min_depth(1).follow_links(true).sort_by_file_name().into_iter();
    let mut files = Vec::new();
    for entry in entries.filter_entry(|entry| !entry.file_name().as_encoded_bytes().starts_with(b".")) {
        let entry = entry.map_err(|error| refuse(error.to_string()))?;
        if entry.file_type().is_file() {
            let name = text(entry.path().strip_prefix(&root).unwrap_or(entry.path()))?;
            let name = name.replace(std::path::MAIN_SEPARATOR, "/");
            let path = text(entry.path())?;
            files.push(quote!((#name, ::core::include_bytes!(#path) as &[u8])));
        }
    }
    let root = text(&root)?;
    Ok(quote!((#root, &[#(#files),*])))
}
