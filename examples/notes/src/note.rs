//! The data, and who may reach it.

use std::sync::Arc;

use drey::apps::auth::AccountEvent;
use drey::files::Attachment;
use drey::model::Query;
use drey::prelude::*;
use drey::web::Result;
use jiff::Timestamp;

#[derive(Model, Serialize, Deserialize)]
#[drey(history = "30d", index(owner, -_created_at))]
pub struct Note {
    pub owner: String,
    #[drey(search = 3, min_length = 1, max_length = 120)]
    pub title: String,
    #[drey(search, widget = "textarea")]
    pub text: Option<String>,
    pub remind_at: Option<Timestamp>,
    #[serde(default)]
    pub files: Vec<Attachment>,
}

impl Note {
    pub fn all_of(db: &Db, user: &str) -> Query<Self> {
        db.query().filter(Self::fields().owner().eq(user))
    }

    /// Someone else's note is as good as absent.
    pub async fn owned(db: &Db, user: &Identity, id: &str) -> Result<Doc<Self>> {
        let note = db.get::<Self>(id).await?.filter(|note| note.owner == user.id);
        note.ok_or_else(|| Problem::not_found("you have no such note"))
    }
}

pub fn setup(app: &mut Setup) {
    app.model::<Note>();
    app.api::<Note>(Rules::admin().read(Rule::filter(json!({"owner": "@user"}))));
    let f = Note::fields();
    let list = ModelAdmin::new().title(f.title()).columns(["title", "owner", "remind_at", "_updated_at"]);
    app.admin_with::<Note>(list.read_only([f.remind_at()]));
    app.on(leave_with_their_owner);
}

async fn leave_with_their_owner(site: Site, event: Arc<AccountEvent>) -> Result<()> {
    if let AccountEvent::Deleted { user, .. } = &*event {
        Note::all_of(site.db(), user).delete().await?;
    }
    Ok(())
}
