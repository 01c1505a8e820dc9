//! The admin's overview, and its pages for looking after a server.

mod chromium;
mod collections;
mod people;
mod transfers;

use drey::apps::jobs::{Attempt, Job, JobState, Jobs, JobsSetup, Queue};
use drey::prelude::*;
use drey::web::axum::routing::get;
use drey::web::testing::{TestRequest, TestResponse};
use serde_json::Value;

use crate::world::*;

const SETTINGS: &str = r#"
    admin.staff = ["editor"]
    jobs.work = false
    [collections.notes]
    read = [{shared = true}]
    hidden = ["secret"]
"#;

#[derive(Serialize, Deserialize)]
struct Doomed(String);

impl Job for Doomed {
    const KIND: &'static str = "doomed";

    async fn run(self, attempt: &Attempt) -> drey::web::Result<()> {
        Err(attempt.give_up(self.0))
    }
}

fn server() -> Server {
    let broken = async || drey::web::Problem::internal("broken");
    Server::new().app(Jobs::new()).app(Admin::new()).setup(move |app| {
        app.job::<Doomed>().routes(Routes::new().route("/broken", get(broken)));
    })
}

/// A server, and its admin.
struct Desk {
    world: World,
    admin: Caller,
}

impl Desk {
    async fn at(url: &str) -> Self {
        let world = World::with(url, server(), SETTINGS).await;
        Self { admin: world.user("admin", &["admin"]).await, world }
    }

    fn db(&self) -> &Db {
        self.world.db()
    }

    fn request(&self, method: &str, path: &str) -> TestRequest {
        self.admin.send(&format!("{method} /admin{path}"), Value::Null).as_browser()
    }

    async fn page(&self, path: &str) -> String {
        self.request("GET", path).await.expect(200).text()
    }

    async fn post(&self, path: &str, fields: &[(&str, &str)]) -> TestResponse {
        self.request("POST", path).form(fields).await
    }

    /// Posts, and gives the page that the answer leads to.
    async fn submit(&self, path: &str, fields: &[(&str, &str)]) -> String {
        self.follow(self.post(path, fields).await).await
    }

    async fn follow(&self, answer: TestResponse) -> String {
        self.page(answer.expect(303).header("location").strip_prefix("/admin").unwrap()).await
    }
}

#[track_caller]
fn between<'a>(text: &'a str, start: &str, end: &str) -> &'a str {
    let rest = text.split_once(start).unwrap_or_else(|| panic!("{start:?} is not in:\n{text}")).1;
    rest.split_once(end).unwrap().0
}

#[tokio::test]
async fn every_managing_route_is_closed_to_all_but_admins() {
    let desk = Desk::at("memory:").await;
    let (editor, user) = (desk.world.user("eve", &["editor"]).await, desk.world.user("bob", &[]).await);
    let scopes = ["notes:*".to_owned()];
    let key = desk.world.accounts().create_key(&desk.admin.id, "notes", &scopes, None).await.unwrap();
    let callers = [
        (desk.world.anonymous(), 303),
        (editor, 403),
        (user, 403),
        (desk.world.bearing(key["key"].as_str().unwrap()), 403),
    ];
    let routes = desk.world.client.site().routes().iter().filter(|it| it.path.starts_with("/admin/manage"));
    let mut tried = 0;
    for route in routes {
        let path = route
            .path
            .replace("{name}", "notes")
            .replace("{id}", &desk.admin.id)
            .replace("{action}", "delete");
        for (method, (caller, status)) in
            route.methods.iter().flat_map(|it| callers.iter().map(move |who| (it, who)))
        {
            assert_eq!(
                caller.status(&format!("{method} {path}"), Value::Null).await,
                *status,
                "{method} {path}"
            );
            tried += 1;
        }
    }
    assert!(tried >= 4 * 30, "{tried}");
}

#[tokio::test]
async fn the_overview_counts_documents_requests_and_errors() {
    let desk = Desk::at("memory:").await;
    let notes = (0..1200).map(|number| json!({"shared": number < 7}));
    desk.db().collection("notes").insert_many(notes).await.unwrap();
    desk.db().collection("salaries").insert(json!({})).await.unwrap();
    for (path, status) in [("/broken", 500), ("/broken", 500), ("/nowhere", 404), ("/healthz", 200)] {
        desk.admin.get(path).await.expect(status);
    }
    let page = desk.page("").await;
    assert_has(&page, &["1,200", " kB", "salaries", "Refused with a 4xx: 1."]);
    // Signing in was a request too.
    assert_eq!(between(between(&page, "chart-requests", "<svg"), "<strong>", "<"), "4");
    assert_eq!(between(between(&page, "chart-failures", "<svg"), "<strong>", "<"), "2");

    let page = desk.world.user("eve", &["editor"]).await.get("/admin").as_browser().await.expect(200).text();
    assert_has(&page, &[r#"<td class="num">7</td>"#]);
    assert!(["1,200", "salaries", "chart-", "/manage/"].iter().all(|it| !page.contains(it)), "{page}");
}

#[tokio::test]
async fn the_rules_page_shows_what_is_in_force() {
    let desk = Desk::at("memory:").await;
    let page = desk.page("/manage/rules").await;
    assert_has(between(&page, "<tbody>", "</tbody>"), &["notes", "shared", "read secret: <code>admin"]);
}

#[tokio::test]
async fn a_failed_job_is_retried_and_cancelled() {
    let desk = Desk::at("memory:").await;
    let (site, db) = (desk.world.client.site(), desk.db());
    let queue = Queue::of(site).unwrap();
    assert_has(&desk.page("/manage/jobs").await, &["No job found"]);
    let id = queue.enqueue(db, Doomed("out of paper".into())).await.unwrap();
    queue.run_due(site).await.unwrap();
    let state = async || queue.get(db, &id).await.unwrap().unwrap().state;
    assert_has(&desk.page("/manage/jobs?state=failed").await, &["out of paper", &id]);
    assert!(!desk.page("/manage/jobs?state=done").await.contains(&id));

    let (retry, cancel) = (format!("/manage/jobs/{id}/retry"), format!("/manage/jobs/{id}/cancel"));
    assert_has(&desk.submit(&cancel, &[]).await, &["alert-danger"]);
    assert_has(&desk.submit(&retry, &[]).await, &["The job will run again."]);
    assert_has(&desk.page(&cancel).await, &["Cancel the job?"]);
    assert_eq!(state().await, JobState::Ready);
    assert_has(&desk.submit(&cancel, &[]).await, &["The job is cancelled."]);
    assert_eq!(state().await, JobState::Cancelled);
    assert_has(
        &desk.page("/manage/audit?action=job").await,
        &["job.retried", "job.cancelled", "admin@example.com"],
    );
    desk.request("GET", "/manage/jobs/none").await.expect(404);
}

#[tokio::test]
async fn long_lists_go_on_where_they_ended() {
    let desk = Desk::at("memory:").await;
    let queue = Queue::of(desk.world.client.site()).unwrap();
    queue.enqueue_many(desk.db(), (0..60).map(|_| Doomed(String::new())).collect()).await.unwrap();
    for number in 0..60 {
        desk.world
            .accounts()
            .create(drey::apps::auth::NewUser::new(format!("u{number}@a.test")))
            .await
            .unwrap();
    }
    for (path, rest) in [
        ("/manage/jobs?state=ready", 10),
        ("/manage/users?q=a.test", 10),
        ("/manage/audit?action=account", 11),
    ] {
        let rows = |page: &str| between(page, "<tbody>", "</tbody>").matches("<tr>").count();
        let first = desk.page(path).await;
        let next = between(&first, r#"rel="next" href=""#, "\"").replace("&amp;", "&").replace("&#x2f;", "/");
        let second = desk.page(next.strip_prefix("/admin").unwrap()).await;
        assert_eq!(
            (rows(&first), rows(&second), second.contains("rel=\"next\"")),
            (50, rest, false),
            "{path}"
        );
    }
}

#[test]
fn both_languages_have_the_same_messages() {
    let ids = |language: &str| {
        let path =
            format!("{}/../drey-apps/src/ui/admin/manage/locales/{language}.ftl", env!("CARGO_MANIFEST_DIR"));
        let text = std::fs::read_to_string(path).unwrap();
        text.lines().filter_map(|line| Some(line.split_once(" = ")?.0.to_owned())).collect::<Vec<_>>()
    };
    assert_eq!(ids("en"), ids("de"));
}
