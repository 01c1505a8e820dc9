//! The names of tables, quoted for SQL.

use std::fmt::{self, Write};

/// `NAMESPACE__COLLECTION`, or `NAMESPACE__COLLECTION:INDEX`.
pub(super) struct Table<'a> {
    pub namespace: &'a str,
    pub collection: &'a str,
    pub index: Option<&'a str>,
}

impl fmt::Display for Table<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_char('"')?;
        f.write_str(self.namespace)?;
        f.write_str("__")?;
        escape(self.collection, f)?;
        if let Some(index) = self.index {
            f.write_char(':')?;
            escape(index, f)?;
        }
        f.write_char('"')
    }
}

/// SQLite ignores the case of ASCII letters in names, so a capital gets a caret before it.
fn escape(name: &str, f: &mut fmt::Formatter<'_>) -> fmt::Result {
    if !name.bytes().any(|byte| matches!(byte, b'A'..=b'Z' | b'^' | b'"')) {
        return f.write_str(name);
    }
    name.chars().try_for_each(|c| {
        match c {
            'A'..='Z' | '^' => f.write_char('^')?,
            '"' => f.write_char('"')?,
            _ => {}
        }
        f.write_char(c)
    })
}
