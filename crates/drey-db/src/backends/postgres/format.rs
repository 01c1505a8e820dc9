//! Reads the format of a database, and raises it when a definition needs that.

use super::session::Session;
use super::sql::{Names, Statement, literal};
use super::transaction::PgTransaction;
use crate::Result;
use crate::catalog::Definition;
use crate::catalog::format::{FORMAT_2_START, Format, STOP_MESSAGE, format_2_prefix};

pub(super) async fn read(session: &Session, names: &Names) -> Result<Format> {
    let sql = format!("SELECT value FROM {} WHERE name = 'format'", names.qualified("meta"));
    let rows = session.rows(Statement::new(sql)).await?;
    Format::of(rows.first().and_then(|row| row.try_get::<_, &str>(0).ok()?.parse().ok()))
}

impl PgTransaction {
    /// Returns `definition` as an SQL literal in the database's format, which is raised first if it has to be.
    pub async fn definition_literal(&self, definition: &Definition) -> Result<String> {
        let names = &self.server.names;
        let needed = definition.needed_format();
        let may_raise = needed > Format::One && read(&self.session, names).await? < needed;
        // The format cannot change while either lock is held. Neither keeps readers of the catalog waiting.
        let mode = if may_raise { "SHARE ROW EXCLUSIVE" } else { "ROW EXCLUSIVE" };
        self.session.defer(format!("LOCK TABLE {} IN {mode} MODE", names.qualified("collections")))?;
        let format = read(&self.session, names).await?;
        if format < needed {
            self.alter(raise_to_format_2(names)).await?;
        }
        Ok(literal(&definition.text(format)))
    }
}

/// The trigger keeps a node of the first release from adding a definition, or from storing one that it read earlier.
fn raise_to_format_2(names: &Names) -> String {
    let prefix = literal(&format_2_prefix());
    let start = literal(FORMAT_2_START);
    let message = literal(STOP_MESSAGE);
    names.expand(&format!(
        "UPDATE @meta SET value = '2' WHERE name = 'format';
         UPDATE @collections SET definition = {prefix} || definition || '}}';
         CREATE FUNCTION @refuse_old_format() RETURNS trigger LANGUAGE plpgsql AS $$
             BEGIN RAISE EXCEPTION USING MESSAGE = {message}; END $$;
         CREATE TRIGGER refuse_old_format BEFORE INSERT OR UPDATE ON @collections FOR EACH ROW
             WHEN (NOT starts_with(NEW.definition, {start})) EXECUTE FUNCTION @refuse_old_format()"
    ))
}
