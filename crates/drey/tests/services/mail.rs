use drey::Result;
use drey::apps::jobs::{Clock, JobState, Jobs};
use drey::apps::mail::{Mail, Mailer, Mailing, Outbox};
use drey::prelude::*;
use drey::serde_json::{self, Value};
use drey::web::axum::{extract::State, routing::post};
use drey::web::testing::TestClient;

use crate::sites::Site;
use crate::smtp::{PASSWORD, Smtpd};
use crate::support::{BY_HAND, HOUR, Node, assert_mentions, clock, faults};

on_every_engine!(a_mail_waits_encrypted_for_its_commit_and_is_not_kept);

fn server(clock: &Clock) -> Server {
    Server::new().app(Mailing::new()).app(Jobs::new().clock(clock.clone()))
}

fn capturing(server: Server, outbox: &Outbox) -> Server {
    let mailer = Mailer::new(outbox.clone());
    server.setup(|app| {
        app.provide(mailer);
    })
}

fn settings(smtpd: &Smtpd, more: &str) -> String {
    format!(
        "{BY_HAND}[mail]\nfrom = 'Shop <shop@example.com>'\nhost = '127.0.0.1'\nport = {}\n{more}",
        smtpd.port
    )
}

fn signing_in(smtpd: &Smtpd, security: &str, password: &str) -> String {
    format!(
        "security = '{security}'\nca_file = {:?}\nusername = 'drey'\npassword = '{password}'",
        smtpd.certificate
    )
}

fn received(smtpd: &mut Smtpd) -> Value {
    serde_json::from_str(&smtpd.line()).unwrap()
}

impl Node {
    /// Sends a mail, and answers the state and the error of its job after one attempt.
    async fn mail(&self, mail: Mail) -> (JobState, String) {
        Mailer::of(self.client.site()).send(&self.db, mail).await.unwrap();
        assert_eq!(self.run_due().await, 1);
        let job = self.jobs().await.remove(0);
        (job.state, job.error.unwrap_or_default())
    }
}

const SENT: (JobState, String) = (JobState::Done, String::new());

async fn a_mail_waits_encrypted_for_its_commit_and_is_not_kept(site: &Site) -> Result<()> {
    let outbox = Outbox::default();
    let node = Node::start(site, capturing(server(&clock()), &outbox), BY_HAND).await;
    let (mailer, mail) =
        (Mailer::of(node.client.site()), Mail::new("ada@example.com", "Reset", "/reset/TOKEN"));
    for commits in [false, true] {
        let tx = node.db.begin().await?;
        mailer.send(&tx, mail.clone()).await?;
        if commits {
            tx.commit().await?;
        }
    }
    let stored = json!(node.db.reserved("jobs.records").all().all().await?).to_string();
    assert!(stored.contains("sealed") && !stored.contains("TOKEN") && !stored.contains("ada@"), "{stored}");
    assert_eq!((outbox.try_next(), node.run_due().await), (None, 1));
    assert_eq!((outbox.next().await, outbox.try_next()), (mail, None));
    assert_eq!(node.jobs().await[0].arguments, Value::Null);
    Ok(())
}

#[tokio::test]
async fn aiosmtpd_gets_the_whole_mail_with_and_without_tls() {
    for security in ["none", "starttls", "tls"] {
        let mut smtpd = Smtpd::start(security);
        let settings = settings(&smtpd, &signing_in(&smtpd, security, PASSWORD));
        let node = Node::start(&Site::memory(), server(&clock()), &settings).await;
        let bytes: Vec<u8> = (0..=255).collect();
        let mail = Mail::new("Zoë <zoe@example.com>", "Grüße ✓", "Hallo Zoë\n.\nEnde").html("<p>Zoë</p>");
        let mail = mail.cc("cc@example.com").bcc("bcc@example.com").reply_to("help@example.com");
        assert_eq!(node.mail(mail.attach("Prüfung \"1\".pdf", "application/pdf", &*bytes)).await, SENT);

        let seen = received(&mut smtpd);
        assert_eq!(seen["signed_in"], true);
        assert_eq!(seen["recipients"], json!(["zoe@example.com", "cc@example.com", "bcc@example.com"]));
        let id = format!("<{}@example.com>", node.jobs().await[0].id);
        let headers =
            ["from", "to", "subject", "reply-to", "bcc", "message-id"].map(|name| &seen["headers"][name]);
        let expected = json!([
            "Shop <shop@example.com>",
            "Zoë <zoe@example.com>",
            "Grüße ✓",
            "help@example.com",
            null,
            id
        ]);
        assert_eq!(json!(headers), expected);
        let parts = json!([
            {"type": "text/plain", "name": null, "content": "Hallo Zoë\r\n.\r\nEnde"},
            {"type": "text/html", "name": null, "content": "<p>Zoë</p>"},
            {"type": "application/pdf", "name": "Prüfung \"1\".pdf", "content": bytes},
        ]);
        assert_eq!(seen["parts"], parts);
    }
}

#[tokio::test]
async fn aiosmtpd_gets_no_header_from_users_text() {
    let mut smtpd = Smtpd::start("none");
    let node = Node::start(&Site::memory(), server(&clock()), &settings(&smtpd, "security = 'none'")).await;
    let (text, to) = ("Hi\r\nX-Added: 1\n\n\r.\r\0", "ada@example.com");
    assert_eq!(node.mail(Mail::new(to, text, text).attach(text, "image/png", "")).await, SENT);
    let seen = received(&mut smtpd);
    assert_eq!((&seen["headers"]["x-added"], &seen["recipients"]), (&Value::Null, &json!([to])));
    assert_eq!([&seen["headers"]["subject"], &seen["parts"][1]["name"]], ["Hi X-Added: 1 ."; 2]);

    let (mailer, plain) = (Mailer::of(node.client.site()), Mail::new(to, "", ""));
    for bad in
        ["ada@example.com\r\nX-Added: 1", "ada@example.com, bob@example.com", "\"a\nb\" <a@example.com>", ""]
    {
        let mails = [
            Mail::new(bad, "", ""),
            plain.clone().cc(bad),
            plain.clone().sender(bad),
            plain.clone().attach("a", bad, ""),
        ];
        for mail in mails {
            assert_eq!(mailer.send(&node.db, mail).await.unwrap_err().status(), 422, "{bad:?}");
        }
    }
    assert_eq!(node.jobs().await.len(), 1);
}

#[tokio::test]
async fn aiosmtpd_refusals_are_retried_unless_they_are_final() {
    let (mut smtpd, clock) = (Smtpd::start("none"), clock());
    let node = Node::start(&Site::memory(), server(&clock), &settings(&smtpd, "security = 'none'")).await;
    let (state, error) = node.mail(Mail::new("nobody@example.com", "", "")).await;
    assert!(state == JobState::Failed && error.contains("no such mailbox"), "{error}");
    let (state, error) = node.mail(Mail::new("busy@example.com", "", "")).await;
    assert!(state == JobState::Scheduled && error.contains("try again"), "{error}");
    clock.advance(HOUR);
    assert_eq!((node.run_due().await, node.jobs().await[0].state), (1, JobState::Done));
    assert_eq!(received(&mut smtpd)["recipients"], json!(["busy@example.com"]));
}

#[tokio::test]
async fn aiosmtpd_gets_nothing_without_trust_encryption_or_the_password() {
    let (plain, secure) = (Smtpd::start("none"), Smtpd::start("starttls"));
    let cases = [
        (settings(&plain, ""), "STARTTLS"),
        (settings(&secure, ""), "certificate"),
        (settings(&secure, &signing_in(&secure, "starttls", "wrong")), "535"),
    ];
    for (settings, cause) in cases {
        let node = Node::start(&Site::memory(), server(&clock()), &settings).await;
        let (state, error) = node.mail(Mail::new("ada@example.com", "", "")).await;
        assert!(state == JobState::Scheduled && error.contains(cause), "{error}");
    }
}

#[tokio::test]
async fn a_node_without_a_mail_server_leaves_the_mail_of_others() -> Result<()> {
    let (site, settings) =
        (Site::sqlite(), format!("{BY_HAND}mail.host = '127.0.0.1'\nmail.from = 'a@example.com'"));
    let sender = Node::start(&site, server(&clock()), &settings).await;
    Mailer::of(sender.client.site()).send(&sender.db, Mail::new("ada@example.com", "", "")).await?;
    let bare = Node::start(&site, server(&clock()), BY_HAND).await;
    assert_eq!(bare.run_due().await, 0);
    assert_eq!(bare.mail(Mail::new("ada@example.com", "", "")).await, SENT);
    Ok(())
}

#[tokio::test]
async fn a_mail_has_a_largest_size() {
    let outbox = Outbox::default();
    let node = Node::start(&Site::memory(), capturing(server(&clock()), &outbox), BY_HAND).await;
    let mail = |size| Mail::new("ada@example.com", "", "").attach("a", "image/png", vec![7; size]);
    assert_eq!(
        Mailer::of(node.client.site()).send(&node.db, mail(8_000_001)).await.unwrap_err().status(),
        413
    );
    assert_eq!(node.mail(mail(8_000_000)).await, SENT);
    assert!(outbox.next().await == mail(8_000_000));
}

#[tokio::test]
async fn templates_are_translated_and_sent_without_the_app() {
    async fn greet(
        State(site): State<drey::web::Site>,
        mailer: Mailer,
        name: String,
    ) -> drey::web::Result<()> {
        let mail =
            Mail::render(&site, "ada@example.com", "hi.txt", json!({"name": name}), &site.locale("de"))?;
        mailer.send(site.db(), mail).await
    }
    let greeting = || {
        Server::new().routes(Routes::new().route("/", post(greet))).setup(|app| {
            let text = "{% block subject %} {{ t('hi') }} {% endblock %}{% block text %}\n{{ name }}\n{% endblock %}";
            app.template("hi.txt", text).template("hi.html", "<p>{{ t('hi') }} {{ name }}</p>");
            app.translations("en", "hi = Hello").translations("de", "hi = Hallo");
        })
    };
    let outbox = Outbox::default();
    for server in [greeting(), capturing(greeting(), &outbox)] {
        TestClient::new(server).await.unwrap().post("/").body("text/plain", "<Ada>").await.expect(200);
    }
    let expected = Mail::new("ada@example.com", "Hallo", "<Ada>").html("<p>Hallo &lt;Ada&gt;</p>");
    assert_eq!((outbox.try_next(), outbox.try_next()), (Some(expected), None));
}

#[tokio::test]
async fn bad_settings_stop_the_start() {
    let settings = "[mail]\nhost = 'smtp://example.com'\nsecurity = 'none'\npassword = 'hunter2'\nca_file = 'absent.pem'";
    let found = faults(server(&clock()), settings).await;
    assert_mentions(&found, &["only a host name", "`mail.from`", "go together", "unencrypted", "absent.pem"]);
    assert!(!found.contains("hunter2"));
    assert_mentions(&faults(server(&clock()), "mail.from = 'shop'").await, &["`mail.from`", "\"shop\""]);
}
