//! The caller's identity, and the extractors and layers that require one.

use std::marker::PhantomData;
use std::sync::Arc;
use std::task::{Context, Poll};

use axum::extract::{FromRequestParts, OptionalFromRequestParts, Request};
use axum::http::request::Parts;
use axum::http::{Method, StatusCode, header};
use axum::response::{IntoResponse, Response};
use futures_util::future::BoxFuture;

use crate::{Problem, Result, Setup, Visit};

/// The caller of a request, as an app has [identified](crate::Setup::identify) them.
///
/// As an extractor it accepts only callers with an identity. Any other caller gets a 401, or in a browser the sign-in
/// page. `Option<Identity>` accepts all callers.
///
/// ```
/// use drey::prelude::*;
/// use drey::web::axum::routing::get;
/// use drey::web::testing::TestClient;
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// async fn greet(user: Identity) -> String {
///     format!("Hello, {}", user.name)
/// }
///
/// let server = Server::new().routes(Routes::new().route("/", get(greet)));
/// let client = TestClient::new(server).await?;
/// client.get("/").await.expect(401);
/// # Ok(()) }
/// ```
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize)]
#[non_exhaustive]
pub struct Identity {
    /// The unique id of the caller.
    pub id: String,
    /// The name to show on a page.
    pub name: String,
    /// The caller's roles and permissions. `admin` includes all others.
    pub rights: Vec<String>,
    /// The scopes that limit the caller, if any. See [`scoped`](Self::scoped).
    pub scopes: Option<Vec<String>>,
}

impl Identity {
    /// The id of whoever has the admin token.
    pub const ADMIN_TOKEN: &str = "admin";

    /// Creates an identity with these rights.
    pub fn new(
        id: impl Into<String>,
        name: impl Into<String>,
        rights: impl IntoIterator<Item = impl Into<String>>,
    ) -> Self {
        Self {
            id: id.into(),
            name: name.into(),
            rights: rights.into_iter().map(Into::into).collect(),
            scopes: None,
        }
    }

    /// Limits the caller to these scopes. A scope is an operation on a collection (`notes:read`, `notes:*`, `*:read`),
    /// a right, `user` for routes that need only an identity, or `*` for everything.
    pub fn scoped(self, scopes: Vec<String>) -> Self {
        Self { scopes: Some(scopes), ..self }
    }

    /// Returns whether the caller has `right` or is an admin, regardless of their scopes.
    pub fn holds(&self, right: &str) -> bool {
        self.rights.iter().any(|own| own == right || own == "admin")
    }

    /// Returns whether the caller [holds](Self::holds) `right`, and their scopes let them use it.
    ///
    /// ```
    /// use drey::prelude::*;
    ///
    /// let editor = Identity::new("7", "Ada", ["publish"]);
    /// assert!(editor.may("publish"));
    ///
    /// // An API key of the same user that is only for reading notes.
    /// let key = editor.scoped(vec!["notes:read".to_owned()]);
    /// assert!(key.holds("publish") && !key.may("publish"));
    /// ```
    pub fn may(&self, right: &str) -> bool {
        self.holds(right) && self.reaches(right)
    }

    /// Returns whether the caller's scopes include `scope`. It is true for a caller without scopes.
    pub fn reaches(&self, scope: &str) -> bool {
        let covers = |own: &String| match (own.split_once(':'), scope.split_once(':')) {
            (Some((collection, operation)), Some((wanted, action))) => {
                [wanted, "*"].contains(&collection) && [action, "*"].contains(&operation)
            }
            _ => own == "*" || own == scope,
        };
        self.scopes.as_ref().is_none_or(|scopes| scopes.iter().any(covers))
    }
}

/// The path of the sign-in page.
struct SignInPage(String);

impl Setup {
    /// Sends a browser to `path` when it opens a page that needs an identity, with that page in `?next=`.
    pub fn sign_in_at(&mut self, path: &str) -> &mut Self {
        self.provide(SignInPage(path.to_owned()))
    }
}

pub(crate) fn check(setup: &mut Setup) {
    if setup
        .core
        .admin_token
        .as_ref()
        .is_some_and(|token| !token.expose().bytes().all(|byte| byte.is_ascii_graphic()))
    {
        setup.fault("DREY_ADMIN_TOKEN may hold only printable ASCII, without spaces");
    }
}

impl Visit {
    /// Returns the token in `Authorization: Bearer`.
    pub fn bearer(&self) -> Option<&str> {
        let (scheme, token) = self.header(header::AUTHORIZATION)?.split_once(' ')?;
        scheme.eq_ignore_ascii_case("bearer").then(|| token.trim())
    }

    /// Returns the caller's identity, if any app can identify them.
    pub async fn identity(&self) -> Result<Option<&Identity>> {
        self.0.identity.get_or_try_init(|| self.identify()).await.map(Option::as_ref)
    }

    /// Returns the caller's identity if it has already been looked up.
    pub fn known_identity(&self) -> Option<&Identity> {
        self.0.identity.get()?.as_ref()
    }

    /// Identifies the caller again, as if the request arrived now. A stream should do that from time to time, and after
    /// [`Site::next_rights_change`](crate::Site::next_rights_change).
    pub async fn identify_again(&self) -> Result<Option<Identity>> {
        self.copy_with_headers(self.headers().clone()).identify().await
    }

    async fn identify(&self) -> Result<Option<Identity>> {
        if let Some((admin, given)) =
            self.site().0.core.admin_token.as_ref().zip(self.bearer().filter(|token| !token.is_empty()))
            && aws_lc_rs::constant_time::verify_slices_are_equal(admin.expose().as_bytes(), given.as_bytes())
                .is_ok()
        {
            return Ok(Some(Identity::new(Identity::ADMIN_TOKEN, "admin", ["admin"])));
        }
        for identifier in &self.site().0.parts.identifiers {
            if let Some(identity) = identifier(self.clone()).await? {
                return Ok(Some(identity));
            }
        }
        Ok(None)
    }

    /// Returns the caller if they have `right`, or with `None` if they have any identity. Otherwise it is a 401 or a
    /// 403.
    pub async fn require(&self, right: Option<&str>) -> Result<&Identity> {
        let forbidden = |detail: String| Err(Problem::new(StatusCode::FORBIDDEN, detail));
        match (self.identity().await?, right) {
            (None, _) => Err(self.unknown_caller()),
            (Some(identity), Some(right)) if !identity.holds(right) => {
                forbidden(format!("this needs the right `{right}`"))
            }
            (Some(identity), right) if !identity.reaches(right.unwrap_or("user")) => {
                forbidden(format!("this needs a key with the scope `{}`", right.unwrap_or("user")))
            }
            (Some(identity), _) => Ok(identity),
        }
    }

    fn unknown_caller(&self) -> Problem {
        let has_tried = self.headers().contains_key(header::AUTHORIZATION);
        let problem = Problem::new(
            StatusCode::UNAUTHORIZED,
            if has_tried { "the credentials are not valid" } else { "sign in first" },
        );
        let Some(page) =
            self.site().service::<SignInPage>().ok().filter(|_| self.wants_html() && self.bearer().is_none())
        else {
            return problem;
        };
        // The body of a `POST` would be lost, so only a `GET` is resumed after signing in.
        let here = self.uri().path_and_query().filter(|_| self.method() == Method::GET);
        let next = here.map(|target| {
            format!(
                "?next={}",
                form_urlencoded::byte_serialize(target.as_str().as_bytes()).collect::<String>()
            )
        });
        problem.redirecting(format!("{}{}", page.0, next.unwrap_or_default()))
    }
}

impl<S: Sync> FromRequestParts<S> for Identity {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        Visit::of(&parts.extensions)?.require(None).await.cloned()
    }
}

impl<S: Sync> OptionalFromRequestParts<S> for Identity {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Option<Self>> {
        Ok(Visit::of(&parts.extensions)?
            .identity()
            .await?
            .filter(|identity| identity.reaches("user"))
            .cloned())
    }
}

/// A role or a permission, as a type for [`Has`].
///
/// ```
/// use drey::web::{Has, Right};
///
/// struct Publish;
///
/// impl Right for Publish {
///     const NAME: &'static str = "publish";
/// }
///
/// async fn drafts(_caller: Has<Publish>) -> &'static str {
///     "Only those who may publish see this."
/// }
/// ```
pub trait Right {
    /// The name of the role or permission.
    const NAME: &'static str;
}

/// Extracts a caller who has the right `R`.
///
/// ```
/// use drey::prelude::*;
/// use drey::web::axum::routing::get;
/// use drey::web::testing::TestClient;
/// use drey::web::{Has, Right};
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// struct Publish;
///
/// impl Right for Publish {
///     const NAME: &'static str = "publish";
/// }
///
/// let routes = Routes::new().route("/drafts", get(async |caller: Has<Publish>| caller.name.clone()));
/// let client = TestClient::new(Server::new().routes(routes)).await?;
/// client.get("/drafts").await.expect(401);
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
pub struct Has<R>(Identity, PhantomData<fn(R)>);

impl<R> std::ops::Deref for Has<R> {
    type Target = Identity;

    fn deref(&self) -> &Identity {
        &self.0
    }
}

impl<R: Right, S: Sync> FromRequestParts<S> for Has<R> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        Ok(Self(Visit::of(&parts.extensions)?.require(Some(R::NAME)).await?.clone(), PhantomData))
    }
}

/// A layer that requires the caller to be signed in, or to have a right.
///
/// ```
/// use drey::prelude::*;
/// use drey::web::Require;
/// use drey::web::axum::routing::get;
/// use drey::web::testing::TestClient;
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let staff = Routes::new().route("/reports", get(async || "figures")).layer(Require::right("editor"));
/// let routes = Routes::new().route("/", get(async || "Hello")).group("/staff", staff);
///
/// let client = TestClient::new(Server::new().routes(routes)).await?;
/// client.get("/").await.expect(200);
/// client.get("/staff/reports").await.expect(401);
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
pub struct Require(Option<Arc<str>>);

impl Require {
    /// Accepts any caller with an identity.
    pub fn signed_in() -> Self {
        Self(None)
    }

    /// Accepts callers with this role or permission, and admins.
    pub fn right(right: &str) -> Self {
        Self(Some(right.into()))
    }
}

#[derive(Clone, Debug)]
/// The service that [`Require`] wraps around a route.
///
/// Adding the layer creates this service, so a program rarely names it.
///
/// ```
/// use drey::prelude::*;
/// use drey::web::Require;
/// use drey::web::axum::routing::get;
///
/// let routes = Routes::new().route("/account", get(async || "Your account")).layer(Require::signed_in());
/// ```
pub struct Required<S>(Require, S);

impl<S> tower::Layer<S> for Require {
    type Service = Required<S>;

    fn layer(&self, inner: S) -> Required<S> {
        Required(self.clone(), inner)
    }
}

impl<S: tower::Service<Request, Response = Response, Future: Send> + Clone + Send + 'static>
    tower::Service<Request> for Required<S>
{
    type Response = Response;
    type Error = S::Error;
    type Future = BoxFuture<'static, Result<Response, S::Error>>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.1.poll_ready(context)
    }

    fn call(&mut self, request: Request) -> Self::Future {
        // Only the instance that was polled is known to be ready, so use that one and leave the clone behind.
        let Self(Require(right), mut inner) = std::mem::replace(self, self.clone());
        let visit = Visit::of(request.extensions()).cloned();
        Box::pin(async move {
            match async { visit?.require(right.as_deref()).await.map(drop) }.await {
                Ok(()) => inner.call(request).await,
                Err(problem) => Ok(problem.into_response()),
            }
        })
    }
}
