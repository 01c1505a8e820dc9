//! The examples in `--help`.

use clap::Command;

/// Each is shown under the command that it runs, and under the group that the command is in.
const EXAMPLES: &str = r#"
drey insert books '{"title":"Emma","year":1815}'
drey find books '{"year":{"$gt":1850}}' --sort=-year --limit 5
drey find books --fields title,year
drey count books '{"tags":"sea"}'
drey update books '{"_id":1}' '{"$inc":{"stock":1}}'
drey update books '{"title":"Emma"}' '{"$set":{"year":1815}}' --upsert
drey delete books '{"year":{"$lt":1800}}'
drey undelete books '{"_id":1}'
drey aggregate books '[{"$group":{"_id":"$author","books":{"$sum":1}}}]'
drey search books 'whale -white' --snippets
drey watch books '{"stock":0}'
drey history books 1
drey history books 1 --restore 2
drey expire books 1 30d
drey sweep
drey check --rebuild
drey explain books '{"year":1851}' --sort=title
drey index create books author,-year
drey index create books title,summary --text --weight title=3
drey index list books
drey index stale books --drop
drey index drop books author,-year
drey schema books
drey collections
drey stats books
drey file put cover.jpg --path covers/emma.jpg
drey file get covers/emma.jpg copy.jpg
drey file write logs/today.txt more.txt
drey file list covers/
drey file delete covers/emma.jpg
drey file expire covers/emma.jpg 12h
drey file url covers/emma.jpg --valid-for 15m
drey file sweep
drey file relocate
drey backup monday.backup
drey restore monday.backup
drey compact
drey checkpoint
drey key set < key.txt
drey key remove
drey drop books
drey copy postgres://localhost/library
drey serve --listen 127.0.0.1:3000
drey shell
drey shell --db library.db < script.txt
drey completions bash > ~/.local/share/bash-completion/completions/drey
drey completions fish > ~/.config/fish/completions/drey.fish
"#;

/// Adds examples to each subcommand that has none of its own.
pub fn attach(command: Command) -> Command {
    attach_below(command, "drey")
}

fn attach_below(command: Command, path: &str) -> Command {
    command.mut_subcommands(|command| {
        let path = format!("{path} {}", command.get_name());
        let runs_it = |line: &&str| format!("{line} ").starts_with(&format!("{path} "));
        let lines: Vec<_> = EXAMPLES.lines().filter(runs_it).collect();
        let command = attach_below(command, &path);
        if lines.is_empty() || command.get_after_help().is_some() {
            return command;
        }
        command.after_help(format!("Examples:\n  {}", lines.join("\n  ")))
    })
}
