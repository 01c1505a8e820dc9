//! Prints results as coloured tables on a terminal, and as JSON Lines anywhere else.

mod json;
mod table;
mod text;

use std::io::{self, BufWriter, IsTerminal, Stdout, Write};

use anstream::{AutoStream, ColorChoice};
use anstyle::{AnsiColor, Style};
use drey_db::{Documents, RawDocument};
use serde_json::Value;

use crate::failure::Outcome;
use table::Table;
pub use text::escape;

/// How many rows a terminal is shown when no limit is given.
const SCREEN_ROWS: u64 = 100;
const FAINT: Style = Style::new().dimmed();

pub struct Output {
    stdout: BufWriter<Stdout>,
    is_terminal: bool,
    /// Whether the output is formatted for a person instead of as JSON Lines.
    is_formatted: bool,
    coloured: bool,
    closed: bool,
}

impl Output {
    pub fn new(json_lines: bool) -> Self {
        let stdout = io::stdout();
        Self {
            is_terminal: stdout.is_terminal(),
            is_formatted: stdout.is_terminal() && !json_lines,
            coloured: AutoStream::choice(&stdout) != ColorChoice::Never,
            closed: false,
            stdout: BufWriter::with_capacity(64 * 1024, stdout),
        }
    }

    /// Prints a short result on one line.
    pub fn summary(&mut self, value: &Value) -> Outcome {
        if self.is_formatted { self.show(&json::compact(value)) } else { self.line(&value.to_string()) }
    }

    /// Prints one document in full.
    pub fn document(&mut self, value: &Value) -> Outcome {
        if self.is_formatted { self.show(&json::indented(value)) } else { self.line(&value.to_string()) }
    }

    pub fn rows(&mut self, rows: &[Value], noun: &str) -> Outcome {
        if !self.is_formatted {
            return rows.iter().try_for_each(|row| self.line(&row.to_string()));
        }
        let mut table = Table::default();
        rows.iter().for_each(|row| table.push(row));
        self.show(&table.render(screen_width(), &counted(rows.len() as u64, noun)))
    }

    pub async fn documents(&mut self, mut documents: Documents<RawDocument>, limit: Option<u64>) -> Outcome {
        let mut table = Table::default();
        let mut count = 0;
        let mut last = Value::Null;
        while let Some(document) = documents.next().await {
            let document = document?;
            if !self.is_formatted {
                self.line(document.as_str())?;
            } else if count == limit.unwrap_or(SCREEN_ROWS) {
                let footer = format!("the first {count} documents; --json prints all");
                return self.show(&table.render(screen_width(), &footer));
            } else {
                last = document.decode()?;
                table.push(&last);
                count += 1;
            }
        }
        match count {
            _ if !self.is_formatted => Ok(()),
            1 => self.document(&last),
            _ => self.show(&table.render(screen_width(), &counted(count, "document"))),
        }
    }

    pub fn finish(&mut self) -> Outcome {
        Ok(self.flush()?)
    }

    pub fn shows_tables(&self) -> bool {
        self.is_formatted
    }

    /// Whether the reader has closed the pipe.
    pub fn is_closed(&self) -> bool {
        self.closed
    }

    fn line(&mut self, json: &str) -> Outcome {
        Ok(self.write_all(json.as_bytes()).and_then(|()| self.write_all(b"\n"))?)
    }

    /// Prints styled text. The data in it must already be escaped.
    fn show(&mut self, styled: &str) -> Outcome {
        let choice = if self.coloured { ColorChoice::Always } else { ColorChoice::Never };
        Ok(writeln!(AutoStream::new(io::stdout(), choice), "{styled}")?)
    }

    fn record_broken_pipe<T>(&mut self, outcome: io::Result<T>) -> io::Result<T> {
        self.closed |= outcome.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::BrokenPipe);
        outcome
    }
}

/// Accepts JSON text. Each write must consist of whole characters.
impl Write for Output {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let outcome = if self.is_terminal {
            self.stdout.write_all(text::escape_lines(&String::from_utf8_lossy(bytes)).as_bytes())
        } else {
            self.stdout.write_all(bytes)
        };
        self.record_broken_pipe(outcome).map(|()| bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        let outcome = self.stdout.flush();
        self.record_broken_pipe(outcome)
    }
}

fn screen_width() -> usize {
    terminal_size::terminal_size().map_or(80, |(width, _)| width.0.into())
}

pub fn counted(count: u64, noun: &str) -> String {
    let ending = if noun.ends_with('x') { "es" } else { "s" };
    format!("{count} {noun}{}", if count == 1 { "" } else { ending })
}

pub fn error(message: &str) {
    print_labelled("error", AnsiColor::Red.on_default().bold(), message);
}

pub fn note(message: &str) {
    print_labelled("note", Style::new().bold(), message);
}

/// Prints a faint line on stderr that is not part of the result.
pub fn aside(message: &str) {
    drop(writeln!(anstream::stderr(), "{FAINT}{}{FAINT:#}", escape(message)));
}

fn print_labelled(label: &str, style: Style, message: &str) {
    for line in text::escape_lines(message).lines() {
        // If stderr is closed, there is nowhere to report that.
        drop(writeln!(anstream::stderr(), "{style}{label}:{style:#} {line}"));
    }
}
