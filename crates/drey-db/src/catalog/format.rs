//! The version of the stored format.

use crate::{Error, ErrorKind, Result};

/// The version of the stored format. A database with a higher one is refused.
pub(crate) const FORMAT: i64 = 1;

/// The error for a database whose format is not this one, if it is not.
pub(crate) fn check_format(found: Option<i64>) -> Result<()> {
    match found {
        Some(FORMAT) => Ok(()),
        Some(newer) if newer > FORMAT => Err(Error::new(
            ErrorKind::NewerFormat,
            format!("it has format {newer}, and this release reads format {FORMAT}; use a newer Drey"),
        )),
        _ => Err(Error::new(ErrorKind::NotADatabase, "it does not state a format that Drey knows")),
    }
}
