//! Each tutorial is run from its own text. The words after a block's opening fence say what it is:
//!
//! | block | meaning |
//! | --- | --- |
//! | `LANGUAGE PATH` | the whole of a file |
//! | `LANGUAGE PATH append` | an addition to the end of a file |
//! | `diff PATH` | a change to one place in a file |
//! | `sh` | commands, which run in a terminal. One that ends in `serve` replaces the running server |
//! | `text` or `json`, after `sh` | what those commands print. If it starts with `error`, they must fail |
//! | `text log` | a line that the server logs |
//!
//! In output, a word such as `<ID>` stands for any one value, and a line `...` for any lines.

mod output;
mod reader;

use std::fs;
use std::path::Path;

use reader::Reader;

struct Block<'a> {
    /// The page and the line, for messages.
    place: String,
    /// The text between the previous block and this one.
    introduction: &'a str,
    words: Vec<&'a str>,
    text: &'a str,
}

fn blocks<'a>(name: &str, page: &'a str) -> Vec<Block<'a>> {
    let (mut blocks, mut rest) = (Vec::new(), page);
    while let Some((introduction, opened)) = rest.split_once("\n```") {
        let line = page[..page.len() - opened.len()].lines().count();
        let (block, after) = opened.split_once("\n```").expect("a block is not closed");
        let (words, text) = block.split_once('\n').expect("a block is empty");
        let words = words.split(' ').collect();
        blocks.push(Block { place: format!("{name}:{line}"), introduction, words, text });
        rest = after;
    }
    blocks
}

/// Does what the page says, and fails with each place at which the product differs from it.
fn follow(name: &str) {
    let page = fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join("../..").join(name)).unwrap();
    let mut blocks = blocks(name, &page).into_iter().peekable();
    let (mut reader, mut compared, mut differences) = (Reader::new(), 0, 0);
    let mut compare = |shown: &Block, printed: &str| {
        compared += 1;
        if !output::matches(shown.words[0], shown.text, printed) {
            differences += 1;
            eprintln!("{} shows:\n{}\nbut the output is:\n{printed}\n", shown.place, shown.text);
        }
    };
    while let Some(block) = blocks.next() {
        match block.words[..] {
            ["sh"] => {
                let shown = blocks.next_if(|next| matches!(next.words[..], ["text" | "json"]));
                let shown_text = shown.as_ref().map_or("", |shown| shown.text);
                let printed = if block.text.ends_with(" serve") {
                    reader.serve(&block, shown_text.lines().take_while(|line| *line != "...").count())
                } else {
                    reader.run(&block, !shown_text.starts_with("error"))
                };
                match shown {
                    Some(shown) => compare(&shown, &printed),
                    // curl succeeds whatever the status, so a response that the page omits would go unchecked.
                    None if block.text.contains("curl ") => assert_eq!(printed, "", "{}", block.place),
                    None => {}
                }
            }
            ["text", "log"] => compare(&block, &reader.logged(output::longest_literal(block.text))),
            ["diff", path] => reader.edit(&block, path, |old| patched(&block, &old.unwrap())),
            [_, path, "append"] => {
                reader.edit(&block, path, |old| format!("{}\n{}\n", old.unwrap(), block.text))
            }
            [_, path] => reader.edit(&block, path, |_| format!("{}\n", block.text)),
            _ => panic!("{}: this block is not a file, a command or its output", block.place),
        }
    }
    assert!(compared > 0, "{name} shows no output");
    assert_eq!(differences, 0, "{name} differs from the product");
}

fn patched(diff: &Block, file: &str) -> String {
    let without = |sign| -> String {
        let lines = diff.text.lines().filter(|line| !line.starts_with(sign));
        lines.map(|line| format!("{}\n", line.get(1..).unwrap_or(""))).collect()
    };
    let (old, new) = (without('+'), without('-'));
    assert_eq!(file.matches(&old).count(), 1, "{}: the change must fit exactly one place", diff.place);
    file.replace(&old, &new)
}

#[test]
fn api_and_admin() {
    follow("docs/getting-started/api-and-admin.md");
}

/// `scripts/check` skips the tests with this name, because they compile a project.
mod project_build {
    #[test]
    fn embedded_store() {
        super::follow("docs/getting-started/embedded-store.md");
    }

    #[test]
    fn web_application() {
        super::follow("docs/getting-started/web-application.md");
    }
}
