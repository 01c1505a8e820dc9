//! The files that a document holds.

use axum::extract::Path;
use axum::response::Response;
use drey_db::files::Attachment;
use drey_web::{Locale, Problem, Result};
use serde::Serialize;

use super::context::{CollectionContext, DocumentId};
use super::values;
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

/// Describes a file for a template. It has a URL only once the document `id` holds it.
pub(super) fn view(context: &CollectionContext, id: Option<&str>, file: &Attachment) -> FileView {
    let is_plain = file.id().bytes().all(|byte| byte.is_ascii_hexdigit());
    let url = id.filter(|_| is_plain).map(|id| context.url_of(id, &format!("/files/{}", file.id())));
    let is_image = ["image/png", "image/jpeg", "image/gif", "image/webp"].contains(&file.media_type());
    let scale =
        if context.staff.visit().site().service::<Images>().is_ok() { "?width=192&height=192" } else { "" };
    FileView {
        name: file.name().to_owned(),
        size: size(&context.locale, file.size()),
        media_type: file.media_type().to_owned(),
        preview: url.as_ref().filter(|_| is_image).map(|url| format!("{url}{scale}")),
        url,
    }
}

pub(super) async fn send(
    context: CollectionContext,
    DocumentId(id): DocumentId,
    Path((_, _, wanted)): Path<(String, String, String)>,
) -> Result<Response> {
    let file = values::attachments(&context.get(&id).await?).into_iter().find(|file| file.id() == wanted);
    let file = file.ok_or_else(|| Problem::not_found(context.locale.text("admin-no-file", ())))?;
    uploads::send(context.staff.visit(), context.collection.db(), &file).await
}
