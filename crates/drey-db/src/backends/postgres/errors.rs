use std::error::Error as _;

use tokio_postgres::Row;
use tokio_postgres::error::{DbError, SqlState};
use tokio_postgres::types::FromSql;

use crate::{Error, ErrorKind, Result};

/// What the engine itself needs to know of a server's error. It carries no data from the rows.
#[derive(Debug)]
pub(super) struct ServerError {
    pub state: SqlState,
    pub constraint: String,
    message: String,
}

impl std::fmt::Display for ServerError {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for ServerError {}

pub(super) fn convert(error: tokio_postgres::Error) -> Error {
    match error.as_db_error() {
        Some(refused) => Error::other(ServerError {
            state: refused.code().clone(),
            constraint: refused.constraint().unwrap_or_default().to_owned(),
            message: match kind_of(refused) {
                // After a short write, only the server's hint says that the disk is full.
                ErrorKind::DiskFull => format!("PostgreSQL's disk is full: {}", refused.message()),
                _ => format!("PostgreSQL: {}", refused.message()),
            },
        })
        .of_kind(kind_of(refused)),
        None => Error::new(ErrorKind::ConnectionLost, format!("PostgreSQL: {}", with_causes(&error))),
    }
}

fn kind_of(error: &DbError) -> ErrorKind {
    match error.code().code() {
        "40P01" => ErrorKind::Deadlock,
        // The last two: another transaction dropped, renamed or created the collection meanwhile.
        "40001" | "42P01" | "42P07" => ErrorKind::Serialization,
        "55P03" | "57014" | "53300" => ErrorKind::Busy,
        "53100" => ErrorKind::DiskFull,
        "25006" => ErrorKind::ReadOnly,
        "23505" => ErrorKind::DuplicateKey,
        "3D000" => ErrorKind::InvalidUrl,
        "25P03" => ErrorKind::ConnectionLost,
        "XX001" | "XX002" => ErrorKind::Corrupt,
        code if code.starts_with("08") || code.starts_with("57P") => ErrorKind::ConnectionLost,
        code if code.starts_with("28") => ErrorKind::InvalidUrl,
        code if code.starts_with("54") => ErrorKind::TooLarge,
        _ => ErrorKind::Storage,
    }
}

pub(super) fn with_causes(error: &tokio_postgres::Error) -> String {
    let causes = std::iter::successors(error.source(), |cause| (*cause).source());
    causes.fold(error.to_string(), |message, cause| format!("{message}: {cause}"))
}

pub(super) fn server_error(error: &Error) -> Option<&ServerError> {
    error.downcast_ref()
}

pub(super) fn is_missing_table(error: &Error) -> bool {
    server_error(error).is_some_and(|server_error| server_error.state == SqlState::UNDEFINED_TABLE)
}

pub(super) fn column<'a, T: FromSql<'a>>(row: &'a Row, index: usize) -> Result<T> {
    row.try_get(index).map_err(|error| Error::new(ErrorKind::Corrupt, with_causes(&error)))
}
