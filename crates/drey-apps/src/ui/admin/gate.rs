//! Controls access to the admin, and adds the layout that all its pages share.

use std::ops::Deref;

use axum::extract::{FromRequestParts, Request};
use axum::http::request::Parts;
use axum::http::{HeaderValue, Method, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Redirect, Response};
use drey_web::{Page, Problem, Result, Visit};
use serde_json::{Value, json};

use super::Settings;
use crate::access::{Access, Operation};

/// Extracts an admin, or a user with one of the roles in `admin.staff`. It derefs to their [`Access`].
///
/// ```
/// use drey::apps::admin::Staff;
/// use drey::prelude::*;
/// use drey::web::axum::routing::get;
///
/// async fn overview(staff: Staff) -> drey::web::Result<Page> {
///     Ok(Page::new("overview.html").with("collections", staff.collections().await?))
/// }
///
/// fn setup(app: &mut Setup) {
///     app.admin_page("Overview", "/overview", get(overview));
/// }
/// ```
#[derive(Clone, Debug)]
pub struct Staff(Access);

/// Extracts an admin, and rejects other staff. It derefs to their [`Access`].
///
/// ```
/// use drey::apps::admin::AdminOnly;
/// use drey::prelude::*;
/// use drey::web::axum::routing::get;
///
/// async fn salaries(_admin: AdminOnly) -> Page {
///     Page::new("salaries.html")
/// }
///
/// fn setup(app: &mut Setup) {
///     app.admin_page("Salaries", "/salaries", get(salaries));
/// }
/// ```
#[derive(Clone, Debug)]
pub struct AdminOnly(Access);

impl Staff {
    async fn of(visit: &Visit) -> Result<Self> {
        let settings =
            visit.site().service::<Settings>().map_err(|_| Problem::not_found("this server has no admin"))?;
        let Some(caller) = visit.identity().await? else {
            return Err(Problem::new(StatusCode::UNAUTHORIZED, "sign in first"));
        };
        if !caller.may("admin") && !settings.staff.iter().any(|role| caller.may(role)) {
            return Err(Problem::new(StatusCode::FORBIDDEN, visit.locale().text("admin-staff-only", ())));
        }
        Access::of(visit).await.map(Self)
    }

    /// Returns whether the caller is an admin.
    pub fn is_admin(&self) -> bool {
        self.identity().is_some_and(|caller| caller.may("admin"))
    }

    /// Returns the names of the collections that the caller may read.
    pub async fn collections(&self) -> Result<Vec<String>> {
        let outlines = self.outlines().await?.into_iter();
        Ok(outlines
            .filter(|outline| outline.operations.contains(&Operation::Read))
            .map(|outline| outline.name)
            .collect())
    }

    /// Adds the sidebar to a page, and turns a client error into such a page.
    async fn add_layout(&self, mut response: Response) -> Result<Response> {
        let status = response.status();
        let extensions = response.extensions_mut();
        let page = match extensions.remove::<Page>() {
            Some(page) => page,
            None if status.is_client_error() && self.visit().wants_html() => {
                let Some(problem) = extensions.remove::<Problem>() else { return Ok(response) };
                response.headers_mut().remove(header::CONTENT_TYPE);
                Page::new("admin/error.html").with("problem", self.problem_json(&problem))
            }
            None => return Ok(response),
        };
        let path = percent_encoding::percent_decode_str(self.visit().uri().path()).decode_utf8_lossy();
        let here = path.strip_prefix("/admin/data/").and_then(|rest| rest.split('/').next());
        let layout =
            json!({"collections": self.collections().await?, "here": here, "is_home": path == "/admin"});
        response.extensions_mut().insert(page.with("admin", layout));
        Ok(response)
    }

    fn problem_json(&self, problem: &Problem) -> Value {
        let status = problem.status().as_u16();
        let locale = self.visit().locale();
        let specific = Some(format!("drey-error-{status}")).filter(|id| locale.has(id));
        let title = locale.text(specific.as_deref().unwrap_or("drey-error-4xx"), ());
        json!({"status": status, "title": title, "detail": problem.detail()})
    }
}

pub(super) async fn guard(visit: Visit, request: Request, next: Next) -> Result<Response> {
    let staff = match Staff::of(&visit).await {
        Err(refusal)
            if refusal.status() == StatusCode::UNAUTHORIZED
                && !visit.headers().contains_key(header::AUTHORIZATION) =>
        {
            // Posted data is lost during the sign-in, so only a GET request can be returned to.
            let here = visit.uri().path_and_query().filter(|_| visit.method() == Method::GET);
            let back = json!({"next": here.map_or("/admin", |path| path.as_str())});
            return Ok(Redirect::to(&visit.site().url("auth.login", back)?).into_response());
        }
        staff => staff?,
    };
    let mut response = staff.add_layout(next.run(request).await).await?;
    response
        .headers_mut()
        .entry(header::CACHE_CONTROL)
        .or_insert(HeaderValue::from_static("private, no-cache"));
    Ok(response)
}

impl Deref for Staff {
    type Target = Access;

    fn deref(&self) -> &Access {
        &self.0
    }
}

impl Deref for AdminOnly {
    type Target = Access;

    fn deref(&self) -> &Access {
        &self.0
    }
}

impl<S: Sync> FromRequestParts<S> for Staff {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        Self::of(Visit::of(&parts.extensions)?).await
    }
}

impl<S: Sync> FromRequestParts<S> for AdminOnly {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self> {
        let staff = Staff::from_request_parts(parts, state).await?;
        if staff.is_admin() {
            return Ok(Self(staff.0));
        }
        Err(Problem::new(StatusCode::FORBIDDEN, staff.visit().locale().text("admin-admins-only", ())))
    }
}
