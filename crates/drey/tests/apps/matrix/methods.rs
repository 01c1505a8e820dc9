//! Nobody here has a passkey, an authenticator or a provider; the tests of each cover users who do.

use serde_json::{Value, json};

use super::{Row, row};
use crate::world::PASSWORD;

const NONE: Value = Value::Null;

pub fn rows() -> Vec<Row> {
    let users = |status| [401, status, status, status, status];
    let answer = json!({"ticket": "guess", "credential": {"id": "a"}});
    vec![
        row("GET /auth/confirm", NONE, users(200), &[]),
        row("POST /auth/confirm", json!({"password": PASSWORD}), users(204), &["sessions"]),
        row("POST /auth/jwt", NONE, users(200), &[]),
        row("GET /auth/passkeys", NONE, users(200), &[]),
        row("POST /auth/passkeys/options", NONE, users(200), &[]),
        row("POST /auth/passkeys", answer.clone(), users(400), &[]),
        row("POST /auth/passkeys/<key>", NONE, users(404), &[]),
        row("DELETE /auth/passkeys/<key>", NONE, users(404), &[]),
        row("POST /auth/login/passkey/options", NONE, [200; 5], &[]),
        row("POST /auth/login/passkey", answer, [401; 5], &[]),
        row("GET /auth/code", NONE, [200; 5], &[]),
        row("POST /auth/code", json!({"challenge": "guess", "code": "123456"}), [401; 5], &[]),
        row("GET /auth/recover", NONE, [200; 5], &[]),
        row("POST /auth/recover", json!({"email": "ada@example.com", "code": "guess"}), [401; 5], &[]),
        row("GET /auth/authenticator", NONE, users(200), &[]),
        row("POST /auth/authenticator/setup", NONE, users(200), &["credentials"]),
        row("POST /auth/authenticator", json!({"code": "123456"}), users(409), &[]),
        row("DELETE /auth/authenticator", NONE, users(404), &[]),
        row("POST /auth/authenticator/remove", NONE, users(404), &[]),
        row("DELETE /auth/users/<ada>/authenticator", NONE, [401, 403, 403, 403, 204], &[]),
        row("GET /auth/recovery", NONE, users(200), &[]),
        row("POST /auth/recovery", NONE, users(409), &[]),
        row("GET /auth/providers", NONE, users(200), &[]),
        row("GET /auth/providers/none/login", NONE, [404; 5], &[]),
        row("GET /auth/providers/none/callback?code=a&state=b", NONE, [404; 5], &[]),
        row("POST /auth/providers/none/link", NONE, users(404), &[]),
        row("POST /auth/providers/none/unlink", NONE, users(404), &[]),
        row("DELETE /auth/providers/none", NONE, users(404), &[]),
    ]
}
