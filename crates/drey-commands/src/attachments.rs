//! The command `drey file`.

use std::fs::{self, File};
use std::io::{self, IsTerminal, Read, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use drey_db::Db;
use drey_db::files::{Attachment, NewFile, Reader, Writer};
use serde_json::{Value, json};

use crate::failure::{Failure, Outcome};
use crate::output::Output;
use crate::store::Store;

#[derive(clap::Subcommand)]
pub enum FileCommand {
    /// Store a file, and print the attachment for a document to hold
    Put {
        /// The content, or - for stdin
        source: PathBuf,
        /// Where the file is listed [default: the name of SOURCE]
        #[arg(long)]
        path: Option<String>,
        /// The name to show [default: the last part of the path]
        #[arg(long)]
        name: Option<String>,
        /// The media type [default: from the extension of the name]
        #[arg(long = "type")]
        media_type: Option<String>,
        /// Let it expire after a time such as 90s, 15m, 12h or 30d
        #[arg(long, value_name = "TIME", value_parser = duration)]
        expires_in: Option<Duration>,
    },
    /// Write the content of a file to stdout, or to TARGET
    Get {
        /// Its id, its path or its attachment
        file: String,
        /// A file that does not exist yet
        target: Option<PathBuf>,
        /// The first byte to read, counted from 0
        #[arg(long, default_value_t = 0)]
        offset: u64,
        /// How many bytes to read at most
        #[arg(long)]
        length: Option<u64>,
    },
    /// Append to a file or write at an offset, and print the attachment of the new file
    Write {
        /// Its id, its path or its attachment
        file: String,
        /// The bytes to write, or - for stdin
        source: PathBuf,
        /// Where to write [default: at the end]
        #[arg(long)]
        offset: Option<u64>,
    },
    /// List the files, in the order of their paths
    List {
        /// Only those whose paths start with this
        prefix: Option<String>,
    },
    /// Delete a file that no document holds
    Delete {
        /// Its id, its path or its attachment
        file: String,
    },
    /// Set when a file expires
    Expire {
        /// Its id, its path or its attachment
        file: String,
        /// A time from now, such as 12h or 30d
        #[arg(value_parser = duration, required_unless_present = "never")]
        time: Option<Duration>,
        /// Keep it instead
        #[arg(long, conflicts_with = "time")]
        never: bool,
    },
    /// Print a presigned URL for a file in S3
    Url {
        /// Its id, its path or its attachment
        file: String,
        /// How long the URL works
        #[arg(long, value_name = "TIME", value_parser = duration, default_value = "1h")]
        valid_for: Duration,
    },
    /// Remove the files that have expired or that no document refers to
    Sweep,
    /// Record that the content was moved to the store that is now set
    Relocate,
}

pub async fn run(command: FileCommand, store: &mut Store<'_>, output: &mut Output) -> Outcome {
    match command {
        FileCommand::Put { source, path, name, media_type, expires_in } => {
            let own_name = source.file_name().and_then(|name| name.to_str()).filter(|name| *name != "-");
            let path = path.or_else(|| name.clone()).or_else(|| own_name.map(str::to_owned));
            let file = NewFile::new(path.ok_or_else(|| Failure::usage("give the file a --path"))?);
            let file = name.into_iter().fold(file, NewFile::name);
            let file = media_type.into_iter().fold(file, NewFile::media_type);
            let file = expires_in.into_iter().fold(file, NewFile::expires_in);
            file.validate()?;
            let source = open_source(&source)?;
            upload(store.open_or_create().await?.files().create(file).await?, source, output).await
        }
        FileCommand::Write { file, source, offset } => {
            let source = open_source(&source)?;
            let (db, file) = find_file(&file, store).await?;
            upload(db.files().write_at(&file, offset.unwrap_or(file.size())).await?, source, output).await
        }
        FileCommand::Get { file, target, offset, length } => {
            let (db, file) = find_file(&file, store).await?;
            let end = offset.saturating_add(length.unwrap_or(u64::MAX));
            let reader = db.files().read_range(&file, offset..end).await?;
            match target.filter(|target| target != Path::new("-")) {
                Some(target) => save(reader, &target).await,
                None if io::stdout().is_terminal() => {
                    Err(Failure::usage("content is not written to a terminal; give a TARGET, or add `| cat`"))
                }
                None => copy_content(reader, output).await,
            }
        }
        FileCommand::List { prefix } => {
            let mut files = store.open_or_empty().await?.files().list(&prefix.unwrap_or_default());
            let mut rows = Vec::new();
            while let Some(file) = files.next().await {
                rows.push(json!(file?));
            }
            output.rows(&rows, "file")
        }
        FileCommand::Delete { file } => {
            let (db, file) = find_file(&file, store).await?;
            db.files().delete(&file).await?;
            db.files().sweep().await?;
            output.summary(&json!({"deleted": 1}))
        }
        FileCommand::Expire { file, time, never: _ } => {
            let (db, file) = find_file(&file, store).await?;
            db.files().set_expiry(&file, time).await?;
            output.summary(&json!({"modified": 1}))
        }
        FileCommand::Url { file, valid_for } => {
            let (db, file) = find_file(&file, store).await?;
            let url = db.files().signed_url(&file, valid_for).await?;
            output.summary(&json!({"url": url.ok_or_else(|| Failure::new("only an S3 store signs URLs"))?}))
        }
        FileCommand::Sweep => {
            output.summary(&json!({"removed": store.open_or_empty().await?.files().sweep().await?}))
        }
        FileCommand::Relocate => {
            output.summary(&json!({"location": store.open_existing().await?.files().relocate().await?}))
        }
    }
}

fn duration(text: &str) -> Result<Duration, &'static str> {
    let seconds =
        |(unit, seconds): (char, u64)| text.strip_suffix(unit)?.parse::<u64>().ok()?.checked_mul(seconds);
    let seconds = [('s', 1), ('m', 60), ('h', 3600), ('d', 86_400)].into_iter().find_map(seconds);
    seconds.map(Duration::from_secs).ok_or("write a whole number and a unit, such as 90s, 15m, 12h or 30d")
}

fn open_source(source: &Path) -> Outcome<Box<dyn Read + Send>> {
    let unreadable =
        |cause: &dyn std::fmt::Display| Failure::new(format!("cannot read {}: {cause}", source.display()));
    if source == Path::new("-") {
        return Ok(Box::new(io::stdin()));
    } else if source.is_dir() {
        return Err(unreadable(&"it is a folder"));
    }
    Ok(Box::new(File::open(source).map_err(|error| unreadable(&error))?))
}

/// Finds the one file whose id, path or attachment is `text`.
async fn find_file(text: &str, store: &mut Store<'_>) -> Outcome<(Db, Attachment)> {
    let db = store.open_existing().await?;
    let given = serde_json::from_str::<Value>(text).unwrap_or_default();
    if let Some(file) = db.files().get(given["_file"].as_str().unwrap_or(text)).await? {
        return Ok((db, file.attachment));
    }
    let mut files = db.files().list(text);
    let mut found = Vec::new();
    while let Some(file) = files.next().await.transpose()?.filter(|file| file.attachment.path() == text) {
        found.push(file.attachment);
    }
    match &found[..] {
        [] => Err(Failure::new(format!("there is no file {text:?}"))),
        [only] => Ok((db, only.clone())),
        several => Err(Failure::new(format!(
            "{} files have the path {text:?}; give the id of one, which `drey file list` shows as _file",
            several.len()
        ))),
    }
}

async fn upload(mut writer: Writer, source: Box<dyn Read + Send>, output: &mut Output) -> Outcome {
    if let Err(error) = writer.write_from(source).await {
        // If this fails too, a later sweep cleans up.
        drop(writer.abort().await);
        return Err(error.into());
    }
    output.document(&json!(writer.finish().await?))
}

async fn copy_content(mut reader: Reader, target: &mut impl Write) -> Outcome {
    while let Some(block) = reader.next().await {
        target.write_all(&block?)?;
    }
    Ok(())
}

async fn save(reader: Reader, target: &Path) -> Outcome {
    let unwritable = |error| Failure::new(format!("cannot create {}: {error}", target.display()));
    let mut file = File::create_new(target).map_err(unwritable)?;
    // Remove a partial file, so that it is not mistaken for a complete one.
    copy_content(reader, &mut file).await.inspect_err(|_| drop(fs::remove_file(target)))
}
