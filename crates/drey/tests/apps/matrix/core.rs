use serde_json::{Value, json};

use super::{Row, row};
use crate::world::PASSWORD;

const NONE: Value = Value::Null;

pub fn rows() -> Vec<Row> {
    let users = |status| [401, status, status, status, status];
    let admins = |status| [401, 403, 403, 403, status];
    let (password, email) = (json!({"password": PASSWORD}), json!({"email": "new@example.com"}));
    let new = json!({"email": "new@example.com", "password": PASSWORD});
    vec![
        row("GET /healthz", NONE, [200; 5], &[]),
        row("GET /readyz", NONE, [200; 5], &[]),
        row("GET /static/auth/auth.css", NONE, [200; 5], &[]),
        row("GET /api/notes", NONE, users(200), &[]),
        row("GET /api/other", NONE, admins(200), &[]),
        row("GET /api/_auth.users", NONE, [404; 5], &[]),
        row("GET /api/notes?sort=secret", NONE, admins(200), &[]),
        row("POST /api/notes", json!({}), users(201), &["notes"]),
        row("GET /api/notes/1", NONE, [404, 200, 404, 200, 200], &[]),
        row("PUT /api/notes/1", json!({"text": "b"}), [404, 200, 404, 403, 200], &["notes"]),
        row("PATCH /api/notes/1", json!({"text": "b"}), [404, 200, 404, 403, 200], &["notes"]),
        row("DELETE /api/notes/1", NONE, [404, 204, 404, 403, 204], &["notes"]),
        row("POST /api/_aggregate/notes", json!([]), users(200), &[]),
        row(
            "POST /api/_batch",
            json!([{"op": "delete", "collection": "notes", "id": 1}]),
            [404, 200, 404, 403, 200],
            &["notes"],
        ),
        row("GET /api/_changes/notes", NONE, users(200), &[]),
        row("GET /api/_changes/_topics", NONE, [404; 5], &[]),
        row("GET /api/_topics/chat", NONE, users(200), &[]),
        row("GET /api/_wamp", NONE, [400; 5], &[]),
        row("POST /api/_method/add", json!({"a": 1, "b": 2}), users(200), &[]),
        row("POST /api/_method/closed", json!({"a": 1, "b": 2}), admins(200), &[]),
        row("GET /auth/login", NONE, [200; 5], &[]),
        row(
            "POST /auth/login",
            json!({"email": "bob@example.com", "password": PASSWORD}),
            [200; 5],
            &["sessions"],
        ),
        row("POST /auth/logout", NONE, users(204), &["sessions"]),
        row("GET /auth/register", NONE, [200; 5], &[]),
        row("POST /auth/register", new.clone(), [200; 5], &["users", "sessions"]),
        row("GET /auth/setup?token=guess", NONE, [403; 5], &[]),
        row("POST /auth/setup", new.clone(), [403; 5], &[]),
        row("GET /auth/forgot", NONE, [200; 5], &[]),
        row("POST /auth/forgot", json!({"email": "a@example.com"}), [202; 5], &[]),
        row("GET /auth/reset", NONE, [200; 5], &[]),
        row("POST /auth/reset", json!({"token": "guess", "password": PASSWORD}), [400; 5], &[]),
        row("GET /auth/resend", NONE, [200; 5], &[]),
        row("POST /auth/resend", json!({"email": "b@example.com"}), [202; 5], &[]),
        row("GET /auth/verify", NONE, [200; 5], &[]),
        row("POST /auth/verify", json!({"token": "guess"}), [400; 5], &[]),
        row("GET /auth/me", NONE, users(200), &[]),
        row("PATCH /auth/me", json!({"name": "N"}), users(200), &["users"]),
        row("GET /auth/account", NONE, users(200), &[]),
        row("POST /auth/account", json!({"name": "N"}), users(200), &["users"]),
        row("GET /auth/password", NONE, users(200), &[]),
        row(
            "POST /auth/password",
            json!({"current_password": PASSWORD, "password": PASSWORD}),
            users(204),
            &["users", "sessions"],
        ),
        row("GET /auth/email", NONE, users(200), &[]),
        row("POST /auth/email", new, users(202), &[]),
        row("GET /auth/delete", NONE, users(200), &[]),
        row("POST /auth/delete", password, users(204), &["users", "sessions", "credentials"]),
        row("GET /auth/sessions", NONE, users(200), &[]),
        row("POST /auth/sessions/<session>", NONE, [401, 204, 404, 404, 404], &["sessions"]),
        row("DELETE /auth/sessions/<session>", NONE, [401, 204, 404, 404, 404], &["sessions"]),
        row("GET /auth/keys", NONE, users(200), &[]),
        row("POST /auth/keys", json!({"name": "k", "scopes": ["*"]}), users(201), &["credentials"]),
        row("POST /auth/keys/<key>", NONE, [401, 204, 404, 404, 404], &["credentials"]),
        row("DELETE /auth/keys/<key>", NONE, [401, 204, 404, 404, 404], &["credentials"]),
        row("GET /auth/users", NONE, admins(200), &[]),
        row("POST /auth/users", email.clone(), admins(201), &["users"]),
        row("GET /auth/users/<ada>", NONE, admins(200), &[]),
        row("PATCH /auth/users/<ada>", json!({"roles": ["admin"]}), admins(200), &["users"]),
        row("DELETE /auth/users/<ada>", NONE, admins(204), &["users", "sessions", "credentials"]),
        row("DELETE /auth/users/<ada>/sessions", NONE, admins(204), &["sessions"]),
        row("POST /auth/invitations", email, admins(201), &[]),
        row("GET /auth/audit", NONE, admins(200), &[]),
    ]
}
