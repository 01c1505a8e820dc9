//! Merges the routes of all apps, and selects those for a request's host.

use axum::Router;
use axum::extract::{FromRequestParts, Request};
use axum::http::request::Parts;
use axum::http::{Method, StatusCode, Uri};
use axum::response::Response;
use axum::routing::future::RouteFuture;
use tower::Service;

use super::pattern::Pattern;
use super::{Route, Routes, Urls, change, listing};
use crate::{Problem, Result, Setup, Site, Visit};

/// Extracts the name that `*` stands for in the [host](Routes::host) of a route.
///
/// ```
/// use drey::prelude::*;
/// use drey::web::Subdomain;
/// use drey::web::axum::routing::get;
/// use drey::web::testing::TestClient;
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let shops = Routes::new().route("/", get(async |Subdomain(shop): Subdomain| shop)).host("*.example.com");
/// let client = TestClient::new(Server::new().routes(shops)).await?;
/// assert_eq!(client.get("/").header("host", "tea.example.com").await.text(), "tea");
/// # Ok(()) }
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Subdomain(pub String);

impl<S: Sync> FromRequestParts<S> for Subdomain {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        parts.extensions.get().cloned().ok_or_else(|| Problem::internal("this route has no host with a `*`"))
    }
}

#[derive(Clone)]
pub(crate) struct Dispatch<S = ()> {
    /// Exact hosts come before those with a wildcard.
    hosts: std::sync::Arc<[(String, Router<S>)]>,
    common: Router<S>,
}

/// Adds a fallback, unless an app has given one.
fn with_fallback(router: Router<Site>, fallback: impl FnOnce(Router<Site>) -> Router<Site>) -> Router<Site> {
    if format!("{router:?}").contains("default_fallback: true") { fallback(router) } else { router }
}

pub(crate) fn assemble(setup: &mut Setup) -> (Urls, Dispatch<Site>) {
    let faults = &mut setup.config.faults;
    let mut urls =
        Urls::under(setup.core.public_url.as_deref()).map_err(|fault| faults.push(fault)).unwrap_or_default();
    let mut routers = std::collections::BTreeMap::<Option<String>, Router<Site>>::new();
    for (app, Routes { router, names, host, faults: mut own }) in std::mem::take(&mut setup.routes) {
        let mut named = Vec::new();
        for (name, pattern) in
            names.into_iter().filter_map(|(name, path)| Some((name, Pattern::parse(&path).ok()?)))
        {
            named.push((pattern.without_constraints(), name.clone()));
            own.extend(
                urls.named
                    .insert(name.clone(), (pattern, host.clone()))
                    .map(|_| format!("two routes are named `{name}`")),
            );
        }
        for (path, methods) in listing::paths(&router) {
            let shares = |other: &&Route| {
                other.host == host
                    && other.path == path
                    && other.methods.iter().any(|method| methods.contains(method))
            };
            own.extend(
                urls.routes
                    .iter()
                    .find(shares)
                    .map(|other| format!("the app `{}` has the route `{path}` too", other.app)),
            );
            let name = named.iter().find(|(named, _)| *named == path).map(|(_, name)| name.clone());
            urls.routes.push(Route { methods, path, name, host: host.clone(), app });
        }
        if let Some(host) =
            host.as_deref().filter(|host| host.strip_prefix("*.").unwrap_or(host).contains(['*', ':', '/']))
        {
            own.push(format!("{host:?} is no host such as example.com or *.example.com"));
        } else if own.is_empty() {
            change(routers.entry(host).or_default(), &mut own, |all| all.merge(router));
        }
        faults.extend(own.iter().map(|fault| format!("the routes of the app `{app}`: {fault}")));
    }
    let wrong_method = async |method: Method| {
        Problem::new(StatusCode::METHOD_NOT_ALLOWED, format!("this route does not take {method}"))
    };
    let layers = std::mem::take(&mut setup.layers);
    let wrap = |router: Router<Site>| {
        layers
            .iter()
            .rev()
            .fold(router.method_not_allowed_fallback(wrong_method), |router, layer| layer(router))
    };
    let common = wrap(with_fallback(routers.remove(&None).unwrap_or_default(), |router| {
        router.fallback(async |uri: Uri| Problem::no_route(&uri))
    }));
    // The order is reversed so that wildcards come last, since `*` sorts before any name.
    let hosts =
        routers.into_iter().rev().map(|(host, router)| (host.unwrap_or_default(), wrap(router))).collect();
    (urls, Dispatch { hosts, common })
}

impl Dispatch<Site> {
    pub fn with_state(self, site: Site) -> Dispatch {
        let common: Router = self.common.with_state(site.clone());
        let own = |(host, router): &(String, Router<Site>)| {
            (
                host.clone(),
                with_fallback(router.clone(), |router| router.fallback_service(common.clone()))
                    .with_state(site.clone()),
            )
        };
        Dispatch { hosts: self.hosts.iter().map(own).collect(), common }
    }
}

impl Dispatch {
    /// Runs the apps' layers and the handler.
    pub fn call(&self, visit: &Visit, mut request: Request) -> impl Future<Output = Response> + use<> {
        let mut router = &self.common;
        if !self.hosts.is_empty() {
            let host =
                visit.host().split(':').next().unwrap_or_default().trim_end_matches('.').to_ascii_lowercase();
            let (first, rest) = host.split_once('.').unwrap_or_default();
            if let Some((pattern, own)) = self
                .hosts
                .iter()
                .find(|(pattern, _)| *pattern == host || pattern.strip_prefix("*.") == Some(rest))
            {
                pattern
                    .starts_with('*')
                    .then(|| request.extensions_mut().insert(Subdomain(first.to_owned())));
                router = own;
            }
        }
        let running: RouteFuture<_> = router.clone().call(request);
        futures_util::FutureExt::map(running, |response| response.unwrap_or_else(|never| match never {}))
    }
}
