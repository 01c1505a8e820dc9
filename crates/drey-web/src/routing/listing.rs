//! Lists the routes of an axum router. It exposes them only through `Debug`, so a test pins that format.

use std::sync::LazyLock;

use axum::Router;
use regex::Regex;

/// Returns each path with its methods, in the order in which they were added.
pub(super) fn paths<S>(router: &Router<S>) -> Vec<(String, Vec<String>)> {
    static PATTERNS: LazyLock<Option<[Regex; 2]>> = LazyLock::new(|| {
        let path = Regex::new(r#"RouteId\((\d+)\): ("(?:[^"\\]|\\.)*")"#).ok()?;
        Some([
            path,
            Regex::new(r"\b(get|head|delete|options|patch|post|put|trace|connect): (?:Route|BoxedHandler)")
                .ok()?,
        ])
    });
    let (text, Some([path, method])) = (format!("{router:?}"), &*PATTERNS) else { return Vec::new() };
    let text = text.split_once("fallback_router").map_or(&*text, |(own, _)| own);
    let mut found = Vec::new();
    for route in path.captures_iter(text) {
        let handlers = text
            .split("RouteId(")
            .find_map(|part| part.strip_prefix(&format!("{}): MethodRouter", &route[1])));
        let methods =
            method.captures_iter(handlers.unwrap_or_default()).map(|method| method[1].to_uppercase());
        let path = serde_json::from_str::<String>(&route[2])
            .unwrap_or_else(|_| route[2].trim_matches('"').to_owned());
        found.push((
            route[1].parse::<u32>().unwrap_or_default(),
            path.replace("__private__axum_nest_tail_param", "rest"),
            methods.collect(),
        ));
    }
    found.sort();
    found.into_iter().map(|(_, path, methods)| (path, methods)).collect()
}
