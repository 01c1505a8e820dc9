//! The parameters `filter`, `sort` and `page`, and the links between pages.

use drey_db::{Filter, Sort, field};
use drey_web::{Problem, Result, Visit};
use serde_json::{Value, json};

use super::resource::{ResourceType, root_url};
use crate::access::{Listing, Query, declares};
use crate::http::api::list::MAX_LIMIT;
use crate::http::api::parameters::{Parameters, encode};

pub(super) const RESOURCE_PARAMETERS: &[&str] = &["include", "fields[*]"];
pub(super) const LIST_PARAMETERS: &[&str] = &[
    "include",
    "fields[*]",
    "sort",
    "filter",
    "filter[*]",
    "page[size]",
    "page[limit]",
    "page[after]",
    "page[number]",
    "page[offset]",
    "page[total]",
];
const SEARCH: &str = "filter[_search]";
const POSITION_PARAMETERS: [&str; 3] = ["page[after]", "page[number]", "page[offset]"];
const MAX_OFFSET: u64 = 1 << 50;

fn stored_name(path: &str) -> &str {
    if path == "id" { "_id" } else { path }
}

/// Parses `filter[PATH]` or `filter[PATH][OPERATOR]`.
fn condition(kind: &ResourceType, parameter: &str, text: &str) -> Result<Filter> {
    let refusal =
        |cause: &str| Problem::bad_request(format!("`{parameter}`: {cause}")).with("parameter", parameter);
    let inner = &parameter["filter[".len()..parameter.len() - 1];
    let (path, operator) = inner.split_once("][").unwrap_or((inner, "eq"));
    let path = stored_name(path);
    let holds_ids = path == "_id" || kind.relationship(path).is_ok();
    // A URL has no types, so `7` matches both the number and the string.
    let typed = |text: &str| {
        serde_json::from_str(text)
            .ok()
            .filter(|value: &Value| value.is_number() || value.is_boolean() || value.is_null())
    };
    let possible_values = |is_list: bool| {
        let texts = if is_list { text.split(',').collect() } else { vec![text] };
        texts
            .into_iter()
            .flat_map(|text| typed(text).into_iter().chain([text.into()]))
            .collect::<Vec<Value>>()
    };
    let is_text = !holds_ids && declares(kind.collection.schema(), path, "string");
    let bound = || typed(text).filter(|value| value.is_number() && !is_text).unwrap_or_else(|| text.into());
    Ok(match operator {
        _ if path.starts_with('$') => {
            return Err(refusal("expected a field; give operators as `filter=JSON`"));
        }
        "eq" | "in" => field(path).is_in(possible_values(holds_ids || operator == "in")),
        "ne" | "nin" => !field(path).is_in(possible_values(holds_ids || operator == "nin")),
        "gt" => field(path).gt(bound()),
        "gte" => field(path).gte(bound()),
        "lt" => field(path).lt(bound()),
        "lte" => field(path).lte(bound()),
        "exists" => field(path).exists(text.parse().map_err(|_| refusal("expected true or false"))?),
        _ => return Err(refusal("the operators are eq, ne, in, nin, gt, gte, lt, lte and exists")),
    })
}

pub(super) fn read(kind: &ResourceType, parameters: &Parameters) -> Result<Query> {
    let mut filters = vec![parameters.filter()?];
    for (name, text) in parameters.iter().filter(|(name, _)| name.starts_with("filter[") && *name != SEARCH) {
        filters.push(condition(kind, name, text)?);
    }
    let mut query = Query { filter: Filter::and(filters), ..Query::default() };
    for key in parameters.text("sort").into_iter().flat_map(|keys| keys.split(',')).map(str::trim) {
        query.sort = query.sort.then(match key.strip_prefix('-') {
            Some(path) => Sort::new().desc(stored_name(path)),
            None => Sort::new().asc(stored_name(key)),
        });
    }
    for exclusive in [&POSITION_PARAMETERS[..], &["page[size]", "page[limit]"]] {
        if let [one, other, ..] =
            exclusive.iter().filter(|name| parameters.text(name).is_some()).collect::<Vec<_>>()[..]
        {
            return Err(Problem::bad_request(format!("give `{one}` or `{other}`, not both"))
                .with("parameter", *other));
        }
    }
    let size = parameters.number("page[size]", MAX_LIMIT)?.or(parameters.number("page[limit]", MAX_LIMIT)?);
    query.limit = size.unwrap_or(query.limit);
    let skip = match parameters.number("page[number]", MAX_OFFSET)? {
        Some(0) => {
            return Err(Problem::bad_request("`page[number]` starts at 1").with("parameter", "page[number]"));
        }
        Some(number) => Some((number - 1) * query.limit),
        None => parameters.number("page[offset]", MAX_OFFSET)?,
    };
    (query.skip, query.count) = (skip.unwrap_or_default(), parameters.flag("page[total]")? || skip.is_some());
    query.after = parameters.text("page[after]").map(str::to_owned);
    query.search = parameters.text(SEARCH).map(str::to_owned);
    Ok(query)
}

fn url<'a>(visit: &Visit, parameters: impl Iterator<Item = (&'a str, &'a str)>) -> String {
    let pairs: Vec<_> =
        parameters.map(|(name, value)| format!("{}={}", encode(name), encode(value))).collect();
    format!(
        "{}{}{}{}",
        root_url(visit),
        visit.uri().path(),
        if pairs.is_empty() { "" } else { "?" },
        pairs.join("&")
    )
}

pub(super) fn self_link(visit: &Visit, parameters: &Parameters) -> Value {
    json!({"links": {"self": url(visit, parameters.iter())}})
}

/// Returns the `links` and `meta` of a page. The links use the same style of paging as the request.
pub(super) fn links_and_meta(
    visit: &Visit,
    parameters: &Parameters,
    query: &Query,
    listing: &Listing,
) -> Value {
    let others = || parameters.iter().filter(|(name, _)| !POSITION_PARAMETERS.contains(name));
    let with = |name: &str, value: &str| {
        let mut pairs: Vec<_> = others().collect();
        pairs.push((name, value));
        url(visit, pairs.into_iter())
    };
    let mut document = self_link(visit, parameters);
    let links = &mut document["links"];
    match POSITION_PARAMETERS[1..].iter().find(|name| parameters.text(name).is_some()) {
        Some(&name) if query.limit > 0 => {
            let size = query.limit;
            let skip = query.skip;
            let at = |skip: u64| {
                with(name, &if name == "page[number]" { skip / size + 1 } else { skip }.to_string())
            };
            links["first"] = at(0).into();
            links["prev"] = (skip > 0).then(|| at(skip.saturating_sub(size))).into();
            links["next"] = listing.next.as_ref().map(|_| at(skip + size)).into();
            links["last"] = listing.total.map(|total| at(total.saturating_sub(1) / size * size)).into();
        }
        _ => {
            links["first"] = url(visit, others()).into();
            links["next"] = listing.next.as_ref().map(|cursor| with("page[after]", cursor)).into();
        }
    }
    if let Some(total) = listing.total {
        document["meta"] = json!({"total": total});
    }
    document
}
