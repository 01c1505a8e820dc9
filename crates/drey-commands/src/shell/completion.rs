//! Tab completion, and the check of whether Enter ends a command.

use std::collections::BTreeSet;

use clap::{Arg, Command};
use drey_db::Db;
use rustyline::completion::{Completer, FilenameCompleter, Pair};
use rustyline::validate::{ValidationContext, ValidationResult, Validator};
use rustyline::{Context, Helper, highlight::Highlighter, hint::Hinter};
use serde_json::Value;

use super::syntax::{self, Nesting, is_bare};
use crate::output::escape;

const SAMPLE_DOCUMENTS: u64 = 100;
const SAMPLE_BYTES: usize = 1 << 20;
const FILTER: &str = "$all $and $date $elemMatch $eq $exists $expr $gt $gte $in $lt $lte $mod $ne $nin $nor \
    $not $options $or $regex $size $type";
const UPDATE: &str = "$addToSet $date $each $inc $max $min $mul $pop $position $pull $pullAll $push $rename \
    $set $setOnInsert $slice $sort $unset";
const PIPELINE: &str = "$add $addToSet $avg $concat $cond $count $divide $first $group $ifNull $last $limit \
    $literal $lookup $match $max $min $multiply $project $push $skip $sort $subtract $sum $unwind";

pub struct ShellHelper {
    parser: Command,
    db: Option<Db>,
}

/// What the words before the cursor say about the next one.
struct Position<'a> {
    command: &'a Command,
    argument: Option<&'a Arg>,
    collection: Option<&'a str>,
}

impl ShellHelper {
    pub fn new(parser: Command, db: Option<Db>) -> Self {
        Self { parser, db }
    }

    fn position<'a>(&'a self, words: &'a [String]) -> Position<'a> {
        let mut command = &self.parser;
        let mut option = None;
        let mut collection = None;
        let mut given = 0;
        for word in words.iter().skip_while(|word| *word == "drey") {
            if option.take().is_some() {
                continue;
            } else if let Some(inner) = command.find_subcommand(word) {
                command = inner;
            } else if let Some(long) = word.strip_prefix("--") {
                let long = Some(long.trim_end_matches('='));
                option = command
                    .get_arguments()
                    .find(|argument| argument.get_long() == long && argument.get_action().takes_values());
            } else {
                if command
                    .get_positionals()
                    .nth(given)
                    .is_some_and(|argument| argument.get_id() == "collection")
                {
                    collection = Some(word.as_str());
                }
                given += 1;
            }
        }
        Position { command, argument: option.or_else(|| command.get_positionals().nth(given)), collection }
    }

    fn collections(&self) -> Vec<String> {
        self.db.as_ref().and_then(|db| drey_db::block_on(db.collections()).ok()).unwrap_or_default()
    }

    /// Returns a collection's field paths. Errors are ignored here, and the next command reports them.
    fn fields(&self, collection: Option<&str>) -> Vec<String> {
        let (Some(db), Some(name)) = (&self.db, collection) else { return Vec::new() };
        let collection = db.collection(name);
        let mut paths = BTreeSet::new();
        let mut bytes = 0;
        drey_db::block_on(async {
            if let Ok(Some(schema)) = collection.schema().await {
                declared_paths(schema.json(), "", &mut paths);
            }
            let mut sample = collection.all().limit(SAMPLE_DOCUMENTS).raw().stream();
            while bytes < SAMPLE_BYTES
                && let Some(Ok(document)) = sample.next().await
            {
                bytes += document.as_str().len();
                stored_paths(&document.decode().unwrap_or_default(), "", &mut paths);
            }
        });
        paths.into_iter().collect()
    }

    fn in_json(&self, position: &Position<'_>, typed: &str, quoted: bool) -> Vec<String> {
        if !typed.starts_with('$') {
            let as_key = |field: String| match field {
                bare if bare.chars().all(is_bare) => Some(bare),
                plain if quoted => Some(plain).filter(|plain| !plain.contains(['"', '\'', '\\'])),
                other => Some(escape(&Value::from(other).to_string())),
            };
            return self.fields(position.collection).into_iter().filter_map(as_key).collect();
        }
        let operators = match position.argument.map(|argument| argument.get_id().as_str()) {
            Some("pipeline") if quoted => {
                return self
                    .fields(position.collection)
                    .iter()
                    .map(|field| format!("${field}"))
                    .chain(PIPELINE.split(' ').map(str::to_owned))
                    .collect();
            }
            Some("pipeline") => [PIPELINE, FILTER].join(" "),
            Some("update") => UPDATE.to_owned(),
            Some("document") => "$date".to_owned(),
            _ => FILTER.to_owned(),
        };
        operators.split(' ').map(str::to_owned).collect()
    }

    fn as_word(&self, position: &Position<'_>, typed: &str) -> Vec<String> {
        let with_space = |word: &str| format!("{word} ");
        match position.argument {
            _ if typed.starts_with('-') => position
                .command
                .get_arguments()
                .filter_map(Arg::get_long)
                .map(|long| format!("--{long} "))
                .collect(),
            Some(argument) if argument.get_id() == "collection" => {
                self.collections().iter().map(|name| with_space(name)).collect()
            }
            Some(argument) if lists_fields(argument) => self
                .fields(position.collection)
                .into_iter()
                .filter(|field| field.chars().all(is_bare))
                .collect(),
            Some(argument) => {
                argument.get_possible_values().iter().map(|value| with_space(value.get_name())).collect()
            }
            None => position
                .command
                .get_subcommands()
                .filter(|command| !command.is_hide_set())
                .map(|command| with_space(command.get_name()))
                .collect(),
        }
    }
}

impl Completer for ShellHelper {
    type Candidate = Pair;

    fn complete(&self, line: &str, cursor: usize, _: &Context<'_>) -> rustyline::Result<(usize, Vec<Pair>)> {
        let before = &line[..cursor];
        let (words, word_start) = finished_words(before);
        let position = self.position(&words);
        let nesting = Nesting::after(before);
        let mut start = before.trim_end_matches(is_bare).len();
        let is_option = before[word_start..].starts_with("--");
        let argument = position.argument.filter(|_| !is_option);
        let (start, mut candidates) = if nesting.depth > 0 {
            (start, self.in_json(&position, &before[start..], nesting.quote.is_some()))
        } else if argument.is_some_and(|argument| {
            argument.get_value_parser().type_id() == clap::value_parser!(std::path::PathBuf).type_id()
        }) {
            let (start, mut paths) = FilenameCompleter::new().complete_path(line, cursor)?;
            paths.retain(|path| escape(&path.replacement) == path.replacement);
            return Ok((start, paths));
        } else {
            start += usize::from(argument.is_some_and(lists_fields) && before[start..].starts_with('-'));
            (start, self.as_word(&position, &before[start..]))
        };
        let typed = &before[start..];
        candidates.retain(|candidate| {
            candidate.trim_start_matches('"').starts_with(typed) && escape(candidate) == *candidate
        });
        candidates.sort();
        candidates.dedup();
        let pair = |replacement: String| Pair { display: replacement.trim_end().to_owned(), replacement };
        Ok((start, candidates.into_iter().map(pair).collect()))
    }
}

/// Returns the words of the last command in `text` except the one being typed, and the offset at which that one starts.
fn finished_words(text: &str) -> (Vec<String>, usize) {
    let mut depth = 0;
    let mut start = 0;
    let mut quote = None;
    let mut escaped = false;
    for (offset, character) in text.char_indices() {
        match (quote, character) {
            _ if std::mem::take(&mut escaped) => {}
            (Some(_), '\\') => escaped = true,
            (Some(_), _) => quote = quote.filter(|quote| *quote != character),
            (None, '"' | '\'') => quote = Some(character),
            (None, '{' | '[') => depth += 1,
            (None, '}' | ']') => depth -= 1,
            (None, ' ' | '\t' | '\n' | ';' | '=') if depth == 0 => start = offset + 1,
            _ => {}
        }
    }
    // A dummy word is appended, so that a command that has just ended is not taken for the current one.
    let mut words = syntax::commands(&format!("{} _", &text[..start]))
        .ok()
        .and_then(|mut commands| commands.pop())
        .unwrap_or_default();
    words.pop();
    (words, start)
}

fn lists_fields(argument: &Arg) -> bool {
    matches!(argument.get_id().as_str(), "sort" | "fields")
}

fn stored_paths(value: &Value, prefix: &str, paths: &mut BTreeSet<String>) {
    for element in value.as_array().into_iter().flatten() {
        stored_paths(element, prefix, paths);
    }
    for (name, inner) in value.as_object().into_iter().flatten() {
        paths.insert(format!("{prefix}{name}"));
        stored_paths(inner, &format!("{prefix}{name}."), paths);
    }
}

fn declared_paths(schema: &Value, prefix: &str, paths: &mut BTreeSet<String>) {
    if let Some(items) = schema.get("items") {
        declared_paths(items, prefix, paths);
    }
    for (name, inner) in schema["properties"].as_object().into_iter().flatten() {
        paths.insert(format!("{prefix}{name}"));
        declared_paths(inner, &format!("{prefix}{name}."), paths);
    }
}

impl Validator for ShellHelper {
    fn validate(&self, context: &mut ValidationContext<'_>) -> rustyline::Result<ValidationResult> {
        let goes_on =
            syntax::commands(context.input()).is_err_and(|syntax_error| syntax_error.unfinished.is_some());
        Ok(if goes_on { ValidationResult::Incomplete } else { ValidationResult::Valid(None) })
    }
}

impl Hinter for ShellHelper {
    type Hint = String;
}

impl Highlighter for ShellHelper {}

impl Helper for ShellHelper {}
