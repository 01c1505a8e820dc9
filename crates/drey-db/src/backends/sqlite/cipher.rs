//! The key of a SQLCipher file.

use std::path::Path;

use rusqlite::{Connection, OpenFlags};

use super::OrFail;
use crate::{Error, ErrorKind, Result};

/// What a plain file has where an encrypted one has its salt.
pub(super) const PLAIN_HEADER: &[u8; 16] = b"SQLite format 3\0";
pub(super) const PAGE_BYTES: u64 = 4096;

type Salt = [u8; 16];

/// A key as SQLCipher would derive it from a passphrase. That is slow by design, and SQLCipher would repeat it
/// for every connection.
#[derive(Clone)]
pub(super) struct Cipher {
    salt: Salt,
    /// The derived key and the salt, in the form that SQLCipher accepts.
    pub literal: String,
}

pub(super) fn wrong_key(message: &str) -> Error {
    Error::new(ErrorKind::WrongKey, message)
}

pub(super) fn check_usable(passphrase: &str) -> Result<()> {
    match passphrase {
        _ if cfg!(not(feature = "encryption")) => Err(unsupported()),
        "" => Err(wrong_key("the key is empty")),
        _ => Ok(()),
    }
}

fn unsupported() -> Error {
    wrong_key("a key was given, but this build has no encryption; turn on the feature `encryption`")
}

impl Cipher {
    /// Returns the key for the file at `path`, with a new salt if the file is new. A plain file has none.
    pub fn of(path: &Path, passphrase: &str) -> Result<Option<Self>> {
        check_usable(passphrase)?;
        match stored_salt(path)? {
            Some(salt) if salt == *PLAIN_HEADER => Ok(None),
            salt => derive(passphrase, salt).map(Some),
        }
    }

    /// Returns whether another process has since created or replaced the file.
    pub fn is_outdated(&self, path: &Path) -> bool {
        stored_salt(path).is_ok_and(|salt| salt.is_some_and(|salt| salt != self.salt))
    }

    pub fn unlock(&self, connection: &Connection) -> Result<()> {
        give_key(connection, &self.literal)
    }
}

fn give_key(connection: &Connection, literal: &str) -> Result<()> {
    // SQLCipher would write its own complaints to stderr. SQLite's error may quote the statement.
    connection
        .execute_batch(&format!("PRAGMA cipher_log_level = NONE; PRAGMA key = \"{literal}\""))
        .map_err(|_| wrong_key("SQLCipher did not take the key"))
}

/// Reads the salt through SQLite, because closing a file handle of our own would drop SQLite's locks on the file.
fn stored_salt(path: &Path) -> Result<Option<Salt>> {
    if !path.metadata().is_ok_and(|file| file.is_file() && file.len() >= size_of::<Salt>() as u64) {
        return Ok(None);
    }
    let connection = Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_ONLY).or_fail()?;
    give_key(&connection, "no page is read")?;
    let hex: String = connection.query_row("PRAGMA cipher_salt", [], |row| row.get(0)).or_fail()?;
    let salt = u128::from_str_radix(&hex, 16).map_err(|_| wrong_key("SQLCipher gave no salt"))?;
    Ok(Some(salt.to_be_bytes()))
}

/// The parameters are those of SQLCipher 4, so that its own tools open the file with the passphrase.
#[cfg(feature = "encryption")]
fn derive(passphrase: &str, salt: Option<Salt>) -> Result<Cipher> {
    use aws_lc_rs::{pbkdf2, rand};
    const ROUNDS: std::num::NonZeroU32 = std::num::NonZeroU32::new(256_000).unwrap();

    let mut fresh = Salt::default();
    rand::fill(&mut fresh).map_err(|_| Error::new(ErrorKind::Storage, "the system gave no random bytes"))?;
    let salt = salt.unwrap_or(fresh);
    let mut key = [0; 32];
    pbkdf2::derive(pbkdf2::PBKDF2_HMAC_SHA512, ROUNDS, &salt, passphrase.as_bytes(), &mut key);
    let hex: String = key.iter().chain(&salt).map(|byte| format!("{byte:02x}")).collect();
    Ok(Cipher { salt, literal: format!("x'{hex}'") })
}

#[cfg(not(feature = "encryption"))]
fn derive(_: &str, _: Option<Salt>) -> Result<Cipher> {
    Err(unsupported())
}

/// Explains why the first page of a file cannot be read. Only its size tells an encrypted file from noise.
pub(super) fn explain(error: Error, path: &Path, has_key: bool) -> Error {
    let has_pages = path.metadata().is_ok_and(|file| file.len().is_multiple_of(PAGE_BYTES));
    if error.kind() != ErrorKind::NotADatabase || !has_pages {
        return error;
    }
    wrong_key(match (has_key, cfg!(feature = "encryption")) {
        (true, _) => "the key is wrong, or the file is not a database",
        (false, true) => "it is encrypted and no key was given (DREY_DB_KEY), or it is not a database",
        (false, false) => "it is encrypted, which needs the feature `encryption`, or it is not a database",
    })
}
