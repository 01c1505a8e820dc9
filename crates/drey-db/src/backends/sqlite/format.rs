//! Reads the format of a database, and raises it when a definition needs that.

use super::OrFail;
use super::connection::SqliteConnection;
use crate::Result;
use crate::catalog::Definition;
use crate::catalog::format::{FORMAT_2_START, Format, STOP_MESSAGE, format_2_prefix};

impl SqliteConnection {
    pub(super) fn format(&self) -> Result<Format> {
        let namespace = &self.settings.namespace;
        let sql = format!("SELECT CAST(value AS INTEGER) FROM \"{namespace}_meta\" WHERE name = 'format'");
        match self.raw.query_row(&sql, [], |row| row.get(0)) {
            // A missing row or column means that another program has a table of this name.
            Err(error)
                if error.sqlite_error_code().is_some_and(|code| code != rusqlite::ErrorCode::Unknown) =>
            {
                Err(error).or_fail()
            }
            number => Format::of(number.ok()),
        }
    }

    /// Returns the text of `definition` in the database's format, which is raised first if it has to be.
    pub(super) fn definition_text(&self, definition: &Definition) -> Result<String> {
        let format = self.format()?;
        if format < definition.needed_format() {
            self.raise_to_format_2()?;
        }
        Ok(definition.text(format))
    }

    /// The trigger keeps a node of the first release from creating collections.
    fn raise_to_format_2(&self) -> Result<()> {
        let namespace = &self.settings.namespace;
        let prefix = format_2_prefix();
        self.script(&format!(
            r#"UPDATE "{namespace}_meta" SET value = 2 WHERE name = 'format';
               UPDATE "{namespace}_collections" SET definition = '{prefix}' || definition || '}}';
               CREATE TRIGGER "{namespace}_refuse_old_format" BEFORE INSERT ON "{namespace}_collections"
               WHEN instr(NEW.definition, '{FORMAT_2_START}') != 1 BEGIN SELECT RAISE(ABORT, '{STOP_MESSAGE}'); END"#
        ))
    }
}
