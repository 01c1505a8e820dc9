//! Each block of the tutorial names a file after its language, and must be a piece of that file.

use std::fs;
use std::path::Path;

const TUTORIAL: &str = include_str!("../../../../docs/getting-started/web-application.md");

/// The first line and the rest of each block, except for shell commands.
fn blocks() -> impl Iterator<Item = (&'static str, &'static str)> {
    let all = TUTORIAL.split("\n```").skip(1).step_by(2).map(|block| block.split_once('\n').unwrap());
    all.filter(|(head, _)| *head != "sh")
}

#[test]
fn every_block_is_a_piece_of_the_example() {
    for (head, code) in blocks() {
        let (_, file) = head.split_once(' ').unwrap_or_else(|| panic!("this block names no file:\n{code}"));
        let source = fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join(file)).unwrap();
        assert!(source.contains(code), "{file} does not have this:\n{code}");
    }
}

#[test]
fn every_line_of_rust_is_in_the_tutorial() {
    for entry in fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("src")).unwrap() {
        let path = entry.unwrap().path();
        let own = format!("rust src/{}", path.file_name().unwrap().display());
        let shown: Vec<_> =
            blocks().filter(|(head, _)| *head == own).flat_map(|(_, code)| code.lines()).collect();
        for line in fs::read_to_string(&path).unwrap().lines().filter(|line| !line.is_empty()) {
            assert!(shown.contains(&line), "the tutorial lacks this line of {}:\n{line}", path.display());
        }
    }
}
