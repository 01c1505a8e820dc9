//! What a browser without JavaScript sends and gets.

use drey::apps::auth::Accounts;
use drey::apps::jobs::Queue;
use drey::apps::mail::{Mail, Mailer, Outbox};
use drey::prelude::*;
use drey::web::testing::{TestClient, TestRequest};

use crate::{PASSWORD, settings};

const LONG_AGO: &str = "2001-02-03T04:05";

/// Ada's browser, at a site whose jobs run only when a test says so.
async fn ada() -> (TestClient, Outbox) {
    let outbox = Outbox::default();
    let mailer = Mailer::new(outbox.clone());
    let server = notes::server().setup(|app| _ = app.provide(mailer));
    let visitor = TestClient::with_config(server, settings().set("jobs.work", false)).await.unwrap();
    (registered(&visitor, "ada@example.com").await, outbox)
}

async fn registered(other: &TestClient, email: &str) -> TestClient {
    let client = other.another();
    client
        .post("/auth/register")
        .as_browser()
        .form(&[("email", email), ("password", PASSWORD)])
        .await
        .expect(303);
    client
}

async fn page(client: &TestClient, path: &str) -> String {
    client.get(path).as_browser().await.expect(200).text()
}

fn form(client: &TestClient, path: &str, title: &str) -> TestRequest {
    client.post(path).as_browser().field("title", title)
}

/// The path of the only note with this title.
async fn path_of(client: &TestClient, title: &str) -> String {
    let ids = client.site().db().collection("notes").find(field("title").eq(title)).ids().await.unwrap();
    assert_eq!(ids.len(), 1);
    format!("/notes/{}", ids[0])
}

/// The first link that starts so.
fn link(page: &str, start: &str) -> String {
    page[page.find(start).unwrap()..].split('"').next().unwrap().to_owned()
}

/// Runs the jobs that are due, and gives their mail, less that of the registration.
async fn sent_mail(client: &TestClient, outbox: &Outbox) -> Vec<Mail> {
    while Queue::of(client.site()).unwrap().run_due(client.site()).await.unwrap() > 0 {}
    std::iter::from_fn(|| outbox.try_next()).filter(|mail| !mail.text.contains("/auth/verify")).collect()
}

#[tokio::test]
async fn a_note_is_its_owners_alone() {
    let (ada, _) = ada().await;
    let (bob, stranger) = (registered(&ada, "bob@example.com").await, ada.another());
    let secret = form(&ada, "/notes/new", "Diary").field("owner", "someone");
    secret.file("files", "key.txt", "text/plain", "1234").await.expect(303);
    let note = path_of(&ada, "Diary").await;
    let file = link(&page(&ada, "/").await, &format!("{note}/files/"));
    assert_eq!(page(&ada, &file).await, "1234");

    for path in ["/", "/?q=diary", "/api/notes"] {
        assert!(page(&ada, path).await.contains("Diary"), "{path}");
        assert!(!page(&bob, path).await.contains("Diary"), "{path}");
    }
    for (other, status) in [(&bob, 404), (&stranger, 401)] {
        for path in [&note, &file] {
            other.get(path).await.expect(status);
        }
        for path in [format!("{note}?rev=1"), format!("{note}/delete"), format!("{file}/delete")] {
            other.post(&path).field("title", "Taken").await.expect(status);
        }
    }
    assert_eq!(stranger.get("/").as_browser().await.expect(303).header("location"), "/auth/login?next=%2F");
    ada.get("/admin/data/notes").as_browser().await.expect(403);

    ada.post(&format!("{file}/delete")).await.expect(303);
    ada.get(&file).await.expect(404);
    let accounts = Accounts::of(ada.site()).unwrap();
    form(&bob, "/notes/new", "Stays").await.expect(303);
    accounts.delete(&accounts.find("ada@example.com").await.unwrap().unwrap().id).await.unwrap();
    assert_eq!(ada.site().db().collection("notes").all().count().await.unwrap(), 1);
    path_of(&bob, "Stays").await;
}

#[tokio::test]
async fn a_refused_form_keeps_what_was_typed() {
    let (ada, _) = ada().await;
    let refused = form(&ada, "/notes/new", " ").field("text", "Long thoughts").await.expect(422).text();
    assert!(refused.contains("Title is required") && refused.contains("Long thoughts"), "{refused}");
    let large = form(&ada, "/notes/new", "Film").file("files", "a.bin", "video/mp4", vec![0; 5_000_001]);
    assert!(large.await.expect(422).text().contains("must not be larger than"));

    form(&ada, "/notes/new", "First").await.expect(303);
    let note = path_of(&ada, "First").await;
    let action = link(&page(&ada, &note).await, &format!("{note}?"));
    form(&ada, &action, "Second").await.expect(303);
    let conflict = form(&ada, &action, "Third").await.expect(409).text();
    assert!(conflict.contains("has changed since") && conflict.contains(r#"value="Third""#), "{conflict}");
    assert_eq!(path_of(&ada, "Second").await, note);
    form(&ada, &link(&conflict, &format!("{note}?")), "Third").await.expect(303);
    assert_eq!(path_of(&ada, "Third").await, note);
}

#[tokio::test]
async fn the_list_is_searched_and_paged_in_both_languages() {
    let (ada, _) = ada().await;
    for (title, text) in [("Garden", "Plant the roses"), ("Roses", "Red"), ("Taxes", "Due in May")] {
        form(&ada, "/notes/new", title).field("text", text).await.expect(303);
    }
    let titles = async |path| {
        let page = page(&ada, path).await;
        let ends = page.match_indices("</a></h2>");
        ends.map(|(end, _)| page[..end].rsplit('>').next().unwrap().to_owned()).collect::<Vec<_>>()
    };
    assert_eq!(titles("/?q=").await, ["Taxes", "Roses", "Garden"]);
    assert_eq!(titles("/?size=2&page=2").await, ["Garden"]);
    assert_eq!(titles("/?q=rose").await, ["Roses", "Garden"]);
    assert_eq!(titles("/?q=rose&size=1&page=2").await, ["Garden"]);
    assert!(page(&ada, "/?q=%22%3Cb%3E").await.contains("Try other words"));
    assert!(page(&ada, "/?lang=de").await.contains("3 Notizen"));
    assert!(page(&ada, "/notes/new").await.contains("Dateien anhängen"));
}

#[tokio::test]
async fn a_reminder_is_mailed_once_and_only_when_it_is_due() {
    let (ada, outbox) = ada().await;
    for (title, time) in
        [("Due", LONG_AGO), ("Moved", LONG_AGO), ("Gone", LONG_AGO), ("Later", "2999-01-01T00:00")]
    {
        form(&ada, "/notes/new?lang=de", title)
            .field("text", "<Tee>")
            .field("remind_at", time)
            .await
            .expect(303);
    }
    let [due, moved, gone] =
        [path_of(&ada, "Due").await, path_of(&ada, "Moved").await, path_of(&ada, "Gone").await];
    form(&ada, &format!("{due}?rev=1"), "Due")
        .field("text", "<Tea>")
        .field("remind_at", LONG_AGO)
        .await
        .expect(303);
    form(&ada, &format!("{moved}?rev=1"), "Moved").field("remind_at", "2999-01-01T00:00").await.expect(303);
    ada.post(&format!("{gone}/delete")).await.expect(303);

    let [mail] = sent_mail(&ada, &outbox).await.try_into().unwrap();
    assert_eq!([mail.to, mail.subject], ["ada@example.com", "Erinnerung: Due"]);
    assert_eq!(mail.text.trim(), format!("<Tea>\n\nhttp://127.0.0.1:8080{due}"));
    assert_eq!(page(&ada, "/").await.matches("Erinnerung:").count(), 2);
}

#[tokio::test]
async fn a_start_without_the_packages_says_what_to_do() {
    let settings = settings().set("notes.node_modules", "nowhere");
    let refusal = TestClient::with_config(notes::server(), settings).await.unwrap_err().to_string();
    assert!(refusal.contains("nowhere is missing; run `npm install`"), "{refusal}");
}

#[test]
fn the_packages_are_those_that_are_tested() {
    let wanted: serde_json::Value = serde_json::from_str(include_str!("../../package.json")).unwrap();
    for name in ["bootstrap", "htmx.org"] {
        let installed = std::fs::read(crate::browser::npm(name).join("package.json")).unwrap();
        let installed: serde_json::Value = serde_json::from_slice(&installed).unwrap();
        assert_eq!(installed["version"], wanted["dependencies"][name], "{name}");
    }
}
