//! The command line. The doc comments are the text of `--help`.

use clap::{Args, Subcommand};

#[derive(Subcommand)]
pub enum Command {
    #[command(flatten)]
    Data(Box<DataCommand>),
    /// Type commands with history, completion and transactions, or run a script from stdin
    Shell,
}

#[derive(Subcommand)]
pub enum DataCommand {
    /// Store all the documents of a file, or none
    Import(crate::files::Import),
    /// Write a collection to a file, or to stdout
    Export(crate::files::Export),
    /// Store one document and print it
    Insert {
        collection: String,
        /// A JSON object, or - for stdin
        document: String,
    },
    /// Print the documents that match
    Find(Query),
    /// Print how many documents match
    Count(Selection),
    /// Change the documents that match
    Update {
        collection: String,
        /// Which documents; '{}' means all
        filter: String,
        /// Operators, such as '{"$set":{"status":"sold"}}'
        update: String,
        /// Change only the first match
        #[arg(long)]
        one: bool,
        /// Insert a document if none matches
        #[arg(long)]
        upsert: bool,
    },
    /// Delete the documents that match
    Delete {
        collection: String,
        /// Which documents; '{}' means all
        filter: String,
        /// Delete only the first match
        #[arg(long)]
        one: bool,
        /// Delete permanently, including soft-deleted documents
        #[arg(long)]
        purge: bool,
        /// The reason to record with a soft delete
        #[arg(long, conflicts_with = "purge")]
        reason: Option<String>,
    },
    /// Restore the soft-deleted documents that match
    Undelete {
        collection: String,
        /// Which documents; '{}' means all
        filter: String,
    },
    /// Run a pipeline and print its rows
    Aggregate {
        collection: String,
        /// A JSON array of stages, or - for stdin
        pipeline: String,
    },
    /// Print the documents that contain some words, best first
    Search(crate::search::Search),
    #[command(flatten)]
    Changes(crate::changes::ChangesCommand),
    /// Look for damage in documents, indexes, links and files
    Check {
        /// Rebuild every index first
        #[arg(long)]
        rebuild: bool,
    },
    /// Show which index a query would use
    Explain(Query),
    /// Create, list and drop indexes
    #[command(subcommand)]
    Index(IndexCommand),
    /// Print the stored schema of a collection
    Schema {
        collection: String,
        /// Remove it from the database too
        #[arg(long)]
        remove: bool,
    },
    /// List the collections
    Collections,
    /// Show the size and the indexes of each collection
    Stats {
        /// Only this collection
        collection: Option<String>,
    },
    /// Store, read and list files
    #[command(subcommand)]
    File(crate::attachments::FileCommand),
    #[command(flatten)]
    Maintenance(crate::maintenance::MaintenanceCommand),
    /// Remove a collection with its documents and indexes
    Drop { collection: String },
    /// Copy every collection and index to another database, and verify the copy
    Copy {
        /// The database to fill, on any engine
        to_url: String,
    },
}

#[derive(Args)]
pub struct Selection {
    pub collection: String,
    /// Which documents, such as '{"pageCount":{"$gt":500}}' [default: all]
    pub filter: Option<String>,
    /// Select only soft-deleted documents
    #[arg(long)]
    pub deleted: bool,
}

#[derive(Args)]
pub struct Query {
    #[command(flatten)]
    pub selection: Selection,
    /// The order, where a minus means descending [default: _id]
    #[arg(long, value_name = "a,-b", allow_hyphen_values = true, value_parser = field_list)]
    pub sort: Option<String>,
    /// Skip the first N documents
    #[arg(long, value_name = "N")]
    pub skip: Option<u64>,
    /// Stop after N documents
    #[arg(long, value_name = "N")]
    pub limit: Option<u64>,
    /// The fields to keep, or with a minus to leave out
    #[arg(long, value_name = "a,b", allow_hyphen_values = true, value_parser = field_list)]
    pub fields: Option<String>,
}

#[derive(Subcommand)]
pub enum IndexCommand {
    /// Build an index, unless it is there already
    Create {
        collection: String,
        /// The fields, where a minus means descending; '$**' covers every path
        #[arg(allow_hyphen_values = true, value_parser = field_list)]
        fields: String,
        /// Reject two documents with the same values
        #[arg(long)]
        unique: bool,
        /// Leave out the documents that lack the fields
        #[arg(long)]
        sparse: bool,
        /// Make it the index for `drey search`
        #[arg(long, conflicts_with_all = ["unique", "sparse"])]
        text: bool,
        /// The language of the text, or none [default: english]
        #[arg(long, requires = "text")]
        language: Option<String>,
        /// Let a match in this field count N times
        #[arg(long, value_name = "FIELD=N", requires = "text", value_parser = weight)]
        weight: Vec<(String, u32)>,
        /// [default: like a_1_b_-1]
        #[arg(long)]
        name: Option<String>,
    },
    /// List the indexes of a collection
    List { collection: String },
    /// List the indexes that the collection's schema does not declare
    Stale {
        collection: String,
        /// Remove them
        #[arg(long)]
        drop: bool,
    },
    /// Remove an index
    Drop {
        collection: String,
        /// Its name, or its fields
        #[arg(allow_hyphen_values = true, value_parser = field_list)]
        name: String,
    },
}

/// Rejects a stray option or MongoDB's JSON form, which would be read as a field's name since a list may start with a
/// minus.
fn field_list(text: &str) -> Result<String, &'static str> {
    if text.starts_with("--") || text.trim_start().starts_with('{') {
        return Err("expected a list of fields, such as author,-year");
    }
    Ok(text.to_owned())
}

fn weight(text: &str) -> Result<(String, u32), &'static str> {
    let weight =
        text.rsplit_once('=').and_then(|(field, weight)| Some((field.to_owned(), weight.parse().ok()?)));
    weight.ok_or("expected a field and a whole number, such as title=3")
}
