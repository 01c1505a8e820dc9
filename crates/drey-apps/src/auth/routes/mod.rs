//! The routes under `/auth`. Each accepts JSON or a form, and returns JSON or a page, as the client prefers.

mod account;
mod administration;
mod devices;
mod passkeys;
mod providers;
mod recovery;
mod registration;
mod second_factor;
mod sign_in;

use axum::Json;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Redirect, Response};
use axum::routing::{delete, get, post};
use drey_db::model::Describe;
use drey_web::forms::Form;
use drey_web::{Flash, MenuItem, Page, Problem, Result, Routes, Setup, Visit};
pub(super) use registration::announce_first_admin;
use serde_json::{Value, json};

use super::identify::SignedIn;
use super::settings::{Registration, Settings};
use super::{Accounts, User};
use crate::support::clock;

/// For this long after a sign-in or a confirmation, a session need not confirm the password again.
const FRESH_MILLIS: u64 = 10 * 60 * 1000;

pub(super) fn setup(app: &mut Setup, settings: &Settings) {
    let routes = Routes::new()
        .named("auth.login", "/login", get(show::<sign_in::Login>).post(sign_in::login))
        .named("auth.logout", "/logout", post(sign_in::logout))
        .named("auth.register", "/register", get(registration::page).post(registration::register))
        .named("auth.setup", "/setup", get(registration::first_admin_page).post(registration::first_admin))
        .named("auth.forgot", "/forgot", get(show::<recovery::Address>).post(recovery::forgot))
        .named("auth.reset", "/reset", get(show::<recovery::Reset>).post(recovery::reset))
        .named("auth.resend", "/resend", get(show::<recovery::Address>).post(recovery::resend))
        .named("auth.verify", "/verify", get(show::<recovery::Verify>).post(recovery::verify))
        .route("/me", get(account::me).patch(account::change_profile))
        .named("auth.account", "/account", get(account::page).post(account::change_profile))
        .named(
            "auth.password",
            "/password",
            get(show_signed::<account::NewPassword>).post(account::change_password),
        )
        .named("auth.email", "/email", get(show_signed::<account::NewEmail>).post(account::change_email))
        .named("auth.delete", "/delete", get(show_signed::<account::Confirmation>).post(account::delete))
        .named("auth.sessions", "/sessions", get(devices::sessions))
        .named("auth.end_session", "/sessions/{id}", delete(devices::end_session).post(devices::end_session))
        .named("auth.keys", "/keys", get(devices::keys).post(devices::create_key))
        .named("auth.revoke_key", "/keys/{id}", delete(devices::revoke_key).post(devices::revoke_key))
        .named("auth.confirm", "/confirm", get(show_signed::<account::Confirmation>).post(account::confirm))
        .route("/jwt", post(async |signed: SignedIn| signed.issue_jwt().map(Json)))
        .group("", passkeys::routes())
        .group("", second_factor::routes())
        .group("", providers::routes())
        .group("", administration::routes())
        .layer(axum::middleware::map_response(async |mut response: Response| {
            response
                .headers_mut()
                .insert(header::CACHE_CONTROL, header::HeaderValue::from_static("no-store"));
            response
        }));
    app.routes(Routes::new().group("/auth", routes)).sign_in_at("/auth/login");
    let pages = [
        (0, "account"),
        (10, "password"),
        (20, "email"),
        (30, "passkeys"),
        (35, "authenticator"),
        (40, "recovery"),
        (45, "providers"),
        (50, "sessions"),
        (60, "keys"),
        (90, "delete"),
    ];
    for (order, name) in
        pages.into_iter().filter(|(_, name)| *name != "providers" || !settings.providers.is_empty())
    {
        app.navigation(
            MenuItem::new(&format!("auth-{name}-title"), &format!("/auth/{name}"))
                .menu("auth")
                .order(order)
                .signed_in(),
        );
    }
    if settings.registration == Registration::Open {
        app.navigation(MenuItem::new("auth-register-title", "/auth/register").menu("account").signed_out());
    }
}

fn parameter(visit: &Visit, name: &str) -> Option<String> {
    let mut pairs = form_urlencoded::parse(visit.uri().query().unwrap_or_default().as_bytes());
    pairs.find(|(key, value)| key == name && !value.is_empty()).map(|(_, value)| value.into_owned())
}

/// Returns the page for the template `auth/NAME.html`, or else the generic form page.
pub(super) fn auth_page(visit: &Visit, name: &str) -> Page {
    let specific = format!("auth/{name}.html");
    let page = Page::new(if visit.site().has_template(&specific) { &specific } else { "auth/form.html" });
    let page = page.with("name", name).with("next", parameter(visit, "next"));
    let Ok(accounts) = Accounts::of(visit.site()) else { return page };
    let providers = accounts
        .settings()
        .providers
        .iter()
        .map(|(name, provider)| json!({"name": name, "title": provider.title}));
    page.with("registration_is_open", accounts.settings().registration == Registration::Open)
        .with("has_passkeys", super::passkeys::origin(visit).is_some())
        .with("providers", providers.collect::<Vec<_>>())
}

/// Returns the page that is named after the last segment of the request's path.
pub(super) fn route_page(visit: &Visit) -> Page {
    auth_page(visit, visit.uri().path().rsplit('/').next().unwrap_or_default())
}

/// Shows a form and changes nothing, so that a scanner that follows a mailed link does not use up its token.
async fn show<T: Describe>(visit: Visit) -> Result<Page> {
    Ok(route_page(&visit)
        .with("form", Form::<T>::blank(&visit)?.showing("token", parameter(&visit, "token"))))
}

async fn show_signed<T: Describe>(signed: SignedIn) -> Result<Page> {
    show::<T>(signed.visit).await
}

/// Redirects a browser to `path` with a success message, and returns `answer` to any other client.
pub(super) fn done(visit: &Visit, message: &str, path: &str, answer: impl IntoResponse) -> Response {
    if !visit.wants_html() {
        return answer.into_response();
    }
    visit.flash(Flash::Success, visit.locale().text(message, ()));
    Redirect::to(path).into_response()
}

/// Responds to an action that a mailed link must complete. Every client is told to check for the mail.
fn accepted(visit: &Visit, message: &str, path: &str) -> Response {
    let answer = Json(json!({"detail": visit.locale().text(message, ())}));
    done(visit, message, path, (StatusCode::ACCEPTED, answer))
}

/// Redirects a browser to `path` with the message of a client error, for routes that have no form to show it on.
pub(super) fn redirect_on_error(visit: &Visit, path: &str, outcome: Result<Response>) -> Result<Response> {
    match outcome {
        Err(problem) if visit.wants_html() && problem.status().is_client_error() => {
            visit.flash(Flash::Error, problem.detail());
            Ok(Redirect::to(path).into_response())
        }
        outcome => outcome,
    }
}

/// Returns `next` if it is a path on this site, or else the account page.
pub(super) fn destination(next: Option<&str>) -> &str {
    // A browser reads a backslash as a slash, and drops tabs and line breaks.
    let is_local = |path: &&str| {
        path.starts_with('/')
            && !path.starts_with("//")
            && path.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'\\')
    };
    next.filter(is_local).unwrap_or("/auth/account")
}

impl Accounts {
    /// [Begins a session](Self::begin_session) and responds as `/auth/login` does: with the token and the user, or for
    /// a browser with a redirect to the request's `?next=`. A user with a second factor is asked for their code first.
    pub async fn sign_in(&self, visit: &Visit, user: &User, method: &str) -> Result<Response> {
        self.sign_in_to(visit, user, method, parameter(visit, "next").as_deref()).await
    }

    async fn sign_in_to(
        &self,
        visit: &Visit,
        user: &User,
        method: &str,
        next: Option<&str>,
    ) -> Result<Response> {
        if self.identity(user).is_some() && self.has_second_factor(&user.id).await? {
            second_factor::challenge(self, visit, user, method, next).await
        } else {
            self.complete_sign_in(visit, user, method, next).await
        }
    }

    /// Signs in a user who has passed all checks.
    async fn complete_sign_in(
        &self,
        visit: &Visit,
        user: &User,
        method: &str,
        next: Option<&str>,
    ) -> Result<Response> {
        let token = self.begin_session(visit, user, method).await?;
        Ok(if visit.wants_html() {
            Redirect::to(destination(next)).into_response()
        } else {
            Json(json!({"token": token, "user": self.visible_json(user)})).into_response()
        })
    }
}

impl SignedIn {
    pub(super) fn is_fresh(&self) -> bool {
        clock::now().saturating_sub(self.session.confirmed) < FRESH_MILLIS
    }

    /// Returns a page whose buttons need a recently authenticated session.
    fn page_with_freshness(&self, name: &str) -> Page {
        let page = auth_page(&self.visit, name);
        page.with("is_fresh", self.is_fresh()).with("has_password", self.user.password.is_some())
    }

    fn listing(&self, name: &str, items: &[Value]) -> Response {
        if self.visit.wants_html() {
            self.page_with_freshness(name).with("items", items).into_response()
        } else {
            Json(json!({"items": items})).into_response()
        }
    }

    /// Checks the password, in case someone else is using the session. A user without one must have signed in recently.
    pub(super) async fn confirm<T: Describe>(
        &self,
        form: &mut Form<T>,
        field: &str,
        password: Option<&str>,
    ) -> Result<()> {
        match (&self.user.password, password) {
            (None, _) if self.is_fresh() => Ok(()),
            (None, _) => Err(Problem::new(StatusCode::FORBIDDEN, self.accounts.text("auth-sign-in-again"))),
            (Some(_), None) => Err(form.refuse(field, "form-required")),
            (Some(_), Some(password)) => {
                match self.accounts.check_password(&self.visit, &self.user.email, password).await? {
                    Some(_) => Ok(()),
                    None => Err(form.refuse(field, "auth-wrong")),
                }
            }
        }
    }
}
