//! The files that a document holds.

use axum::extract::Path;
use axum::response::Response;
use drey_db::files::Attachment;
use drey_web::{Locale, Problem, Result};
use serde::Serialize;

use super::desk::{Desk, Opened};
use super::shape;
use crate::http::uploads::{self, Images};

#[derive(Serialize)]
pub(super) struct FileView {
    name: String,
    size: String,
    media_type: String,
    url: Option<String>,
    preview: Option<String>,
}

fn size(locale: &Locale, bytes: u64) -> String {
    let mut units = [(1e9, "GB"), (1e6, "MB"), (1e3, "kB")].into_iter();
    let (amount, unit) = units.find(|(unit, _)| bytes as f64 >= *unit).unwrap_or((1.0, "B"));
    let number = locale.number(bytes as f64 / amount, Some(usize::from(unit != "B")));
    format!("{} {unit}", number.unwrap_or_default())
}

/// A file has a URL once the document `id` holds it.
pub(super) fn view(desk: &Desk, id: Option<&str>, file: &Attachment) -> FileView {
    let is_plain = file.id().bytes().all(|byte| byte.is_ascii_hexdigit());
    let url = id.filter(|_| is_plain).map(|id| desk.url_of(id, &format!("/files/{}", file.id())));
    let is_image = ["image/png", "image/jpeg", "image/gif", "image/webp"].contains(&file.media_type());
    let scale =
        if desk.staff.visit().site().service::<Images>().is_ok() { "?width=192&height=192" } else { "" };
    FileView {
        name: file.name().to_owned(),
        size: size(&desk.locale, file.size()),
        media_type: file.media_type().to_owned(),
        preview: url.as_ref().filter(|_| is_image).map(|url| format!("{url}{scale}")),
        url,
    }
}

pub(super) async fn send(
    desk: Desk,
    Opened(id): Opened,
    Path((_, _, wanted)): Path<(String, String, String)>,
) -> Result<Response> {
    let file = shape::attachments(&desk.get(&id).await?).into_iter().find(|it| it.id() == wanted);
    let file = file.ok_or_else(|| Problem::not_found(desk.locale.text("admin-no-file", ())))?;
    uploads::send(desk.staff.visit(), desk.collection.db(), &file).await
}
