//! Notes for each user, with search, attachments, reminders and live updates.

mod edit;
mod files;
mod list;
mod look;
mod note;
mod reminder;

use drey::apps::{jobs::Jobs, mail::Mailing, uploads::Uploads};
use drey::prelude::*;

/// The application, as the program and the tests start it.
pub fn server() -> Server {
    Server::new()
        .app(Jobs::new())
        .app(Mailing::new())
        .app(Auth::new())
        .app(Realtime::new())
        .app(Uploads::new())
        .app(Admin::new())
        .setup(note::setup)
        .setup(look::setup)
        .setup(list::setup)
        .setup(edit::setup)
        .setup(files::setup)
        .setup(reminder::setup)
}
