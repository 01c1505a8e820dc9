//! Runs commands from a pipe or a file.

use std::io::{self, BufRead, Read};
use std::ops::ControlFlow;

use super::syntax::{self, Nesting};
use super::{Shell, grammar};
use crate::failure::{Failure, Outcome};
use crate::output;

const MAX_COMMAND_BYTES: usize = 64 << 20;

pub fn run(shell: &mut Shell<'_>) -> Outcome {
    let outcome = run_commands(shell);
    if shell.roll_back() {
        if outcome.is_ok() {
            return Err(Failure::new(
                "the script ended without `commit`, so its transaction was rolled back",
            ));
        }
        output::note("the open transaction was rolled back");
    }
    outcome
}

fn run_commands(shell: &mut Shell<'_>) -> Outcome {
    let mut text = String::new();
    let mut first_line = 1;
    let mut lines = 0;
    let mut depth = 0;
    loop {
        let line = next_line(MAX_COMMAND_BYTES - text.len()).map_err(|failure| failure.at_line(lines + 1))?;
        text += if lines == 0 { line.trim_start_matches('\u{feff}') } else { &line };
        lines += 1;
        // Parsing a long document again after each of its lines would take quadratic time.
        if depth > 0 && !line.is_empty() {
            depth += Nesting::after(&line).depth;
            if depth > 0 {
                continue;
            }
        }
        let commands = match syntax::commands(&text) {
            Ok(commands) => commands,
            Err(syntax_error) => {
                if let Some(open) = syntax_error.unfinished.filter(|_| !line.is_empty()) {
                    depth = open.cast_signed();
                    continue;
                }
                let (line, column) = syntax_error.line_and_column(&text);
                let line = first_line + line - 1;
                return Err(Failure::new(format!("line {line}, column {column}: {}", syntax_error.message)));
            }
        };
        for words in commands {
            if execute(shell, &words).map_err(|failure| failure.at_line(first_line))?.is_break() {
                return Ok(());
            }
        }
        if line.is_empty() {
            return Ok(());
        }
        (first_line, depth) = (lines + 1, 0);
        text.clear();
    }
}

fn execute(shell: &mut Shell<'_>, words: &[String]) -> Outcome<ControlFlow<()>> {
    match grammar::parse(&mut shell.parser, words)? {
        Some(line) => drey_db::block_on(shell.execute(line)),
        None => Ok(ControlFlow::Continue(())),
    }
}

/// Reads a line of up to `max_bytes`. Returns an empty string at the end of the input.
fn next_line(max_bytes: usize) -> Outcome<String> {
    let mut bytes = Vec::new();
    if io::stdin().lock().take(max_bytes as u64 + 1).read_until(b'\n', &mut bytes)? > max_bytes {
        return Err(Failure::new(format!("a command may have up to {} MiB", MAX_COMMAND_BYTES >> 20)));
    }
    let text = String::from_utf8(bytes).ok().filter(|text| !text.contains('\0'));
    text.ok_or_else(|| Failure::new("this is not UTF-8 text; save the script as UTF-8"))
}
