//! Prints a line for each public item in the first of the named files of rustdoc's JSON. The others are those of the
//! crates whose types it may mention.

mod public_paths;

use std::collections::BTreeSet;

use public_paths::PublicPaths;

/// Auto traits that nobody can name, or that follow from private fields and are not promised.
const UNPROMISED: [&str; 5] =
    ["::Freeze ", "::UnsafeUnpin ", "UnwindSafe ", "::Unpin ", "::StructuralPartialEq "];

/// A type that lacks an auto trait may gain it.
fn is_promised(line: &str) -> bool {
    let head = line.split_inclusive(" for ").next().unwrap_or(line);
    !(line.starts_with("impl")
        && (head.contains(" !core::") || UNPROMISED.iter().any(|it| head.contains(it))))
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let file = std::env::args().nth(1).ok_or("name a file of rustdoc's JSON")?;
    let mut paths = PublicPaths::default();
    for name in std::env::args().skip(1) {
        paths.add_crate(&serde_json::from_slice(&std::fs::read(name)?)?);
    }
    let api = public_api::Builder::from_rustdoc_json(file).omit_blanket_impls(true).build()?;
    let lines: BTreeSet<_> = api.items().map(|item| paths.rewrite(&item.to_string())).collect();
    lines.iter().filter(|line| is_promised(line)).for_each(|line| println!("{line}"));
    Ok(())
}
