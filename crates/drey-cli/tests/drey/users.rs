use serde_json::json;

use crate::server::Server;
use crate::workdir::Workdir;

const ADA: &str = r#"{"email":"ada@example.com","password":"correct horse"}"#;

#[test]
fn an_admin_from_the_command_line_can_sign_in() {
    let dir = Workdir::new();
    let create = ["user", "create", "Ada@example.com", "--role", "admin", "--password-stdin"];
    dir.pipe(&create, "short\n").fails(&["at least 8 characters"]);
    assert_eq!(dir.pipe(&create, "correct horse\r\n").json()["roles"], json!(["admin"]));
    dir.pipe(&create, "correct horse").fails(&["ada@example.com"]);
    let link = dir.run(&["user", "create", "bob@example.com"]).json()["set_password_at"].to_string();
    let server = Server::start(&dir, "");
    let token = link.trim_matches('"').split_once("token=").unwrap().1;
    server
        .anonymous("POST /auth/reset", &json!({"token": token, "password": "a new password"}).to_string())
        .is(204);

    let bearer =
        format!("Bearer {}", server.anonymous("POST /auth/login", ADA).is(200)["token"].as_str().unwrap());
    let list = || server.send("GET /api/notes", &[("authorization", &bearer)], "");
    list().is(200);
    dir.run(&["user", "roles", "ada@example.com", "editor"]).succeeds();
    list().is(403);
    dir.run(&["user", "disable", "ada@example.com"]).succeeds();
    list().is(401);
    dir.run(&["user", "delete", "bob@example.com"]).succeeds();
    assert_eq!(dir.run(&["user", "list"]).lines().len(), 1);
    assert!(!server.stop().contains("/auth/setup"));
}

#[test]
fn the_first_start_prints_a_link_that_makes_one_admin() {
    let dir = Workdir::new();
    let with_link = || {
        let server = Server::start(&dir, "");
        let line = server.wait_for("/auth/setup");
        let token = line
            .trim()
            .strip_prefix(&format!("http://{}/auth/setup?token=", server.address))
            .unwrap()
            .to_owned();
        (server, token)
    };
    let ((_, earlier), (server, token)) = (with_link(), with_link());
    let setup = |email, token| {
        server.anonymous(
            "POST /auth/setup",
            &json!({"email": email, "password": "correct horse", "token": token}).to_string(),
        )
    };
    assert_eq!(setup("ada@example.com", &token).is(200)["user"]["roles"], json!(["admin"]));
    setup("eve@example.com", &token).is(403);
    setup("eve@example.com", &earlier).is(403);
    server.anonymous("POST /auth/forgot", r#"{"email":"ada@example.com"}"#).is(202);
    server.wait_for("/auth/reset?token=");
}

#[test]
fn the_front_page_leads_to_the_admin_unless_something_is_there() {
    let dir = Workdir::new();
    let server = Server::start(&dir, "");
    assert_eq!(server.anonymous("GET /", "").header("location"), "/admin");
    server.anonymous("GET /other", "").is(404);
    let link = server.wait_for("/auth/setup");
    let form =
        format!("email=a@example.com&password=correct+horse&{}", link.trim().split_once('?').unwrap().1);
    let headers = [("accept", "text/html"), ("content-type", "application/x-www-form-urlencoded")];
    assert_eq!(server.send("POST /auth/setup", &headers, &form).header("location"), "/admin");
    server.stop();
    let front = tempfile::tempdir().unwrap();
    std::fs::write(front.path().join("index.html"), "{}").unwrap();
    let server = Server::start(&dir, &format!("pages.single_page_app = {:?}", front.path()));
    assert_eq!(server.anonymous("GET /", "").status, 200);
}
