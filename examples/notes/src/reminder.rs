//! A mail at the time that a note names.

use drey::apps::auth::Accounts;
use drey::apps::jobs::{Attempt, Job, JobsSetup, Queue};
use drey::apps::mail::{Mail, Mailer};
use drey::prelude::*;
use drey::web::Result;
use jiff::Timestamp;

use crate::note::Note;

#[derive(Serialize, Deserialize)]
struct Remind {
    note: Id,
    at: Timestamp,
    language: String,
}

pub fn setup(app: &mut Setup) {
    app.job::<Remind>();
}

/// In the transaction that saves the note, so that there are both or neither.
pub async fn plan(visit: &Visit, tx: &Db, note: &Doc<Note>) -> Result<()> {
    let Some(at) = note.remind_at else { return Ok(()) };
    let job = Remind { note: note.id().clone(), at, language: visit.locale().language().to_owned() };
    let (key, time) = (format!("{} {at}", note.id()), at.try_into().map_err(Problem::internal)?);
    Queue::of(visit.site())?.enqueue_with(tx, job, |it| it.at(time).unique(key)).await?;
    Ok(())
}

impl Job for Remind {
    const KIND: &'static str = "notes.remind";

    async fn run(self, attempt: &Attempt) -> Result<()> {
        let (site, tx) = (attempt.site(), attempt.db().begin().await?);
        // The note may be gone by now, or name another time.
        let note = tx.get::<Note>(&self.note).await?.filter(|note| note.remind_at == Some(self.at));
        let Some(mut note) = note else { return Ok(()) };
        let Some(user) = Accounts::of(site)?.on(&tx).get(&note.owner).await? else { return Ok(()) };

        let (values, locale) = (json!({"note": note}), site.locale(&self.language));
        let mail = Mail::render(site, &user.email, "notes/reminder.txt", values, &locale)?;
        Mailer::of(site).send(&tx, mail).await?;
        note.remind_at = None;
        tx.save(&mut note).await?;
        attempt.finish(&tx).await?;
        Ok(tx.commit().await?)
    }
}
