//! The functions and filters that every template has.

use minijinja::value::{Kwargs, Serde, merge_maps};
use minijinja::{AutoEscape, Environment, Error, ErrorKind, Output, State, Value};

use super::formats::{self, Digits, Part};
use super::{Markup, Rendering, navigation};
use crate::Problem;

type Result<T> = std::result::Result<T, Error>;

pub(super) fn environment() -> Environment<'static> {
    let mut environment = Environment::new();
    environment.set_auto_escape_callback(|name| {
        if name.ends_with(".txt") { AutoEscape::None } else { AutoEscape::Html }
    });
    environment.set_formatter(print);
    environment.add_function("url", url);
    environment.add_function("under_base", |state: &State, path: &str| {
        Rendering::of(state).map(|rendering| rendering.link(path))
    });
    environment.add_function("static", static_url);
    environment.add_function("t", translate);
    environment.add_function("icon", icon);
    environment.add_function("may", may);
    environment.add_function("flashes", flashes);
    environment.add_function("navigation", |state: &State, menu: Option<&str>| -> Result<Value> {
        Ok(Serde(navigation::entries(&*Rendering::of(state)?, menu.unwrap_or(navigation::MAIN))).into())
    });
    environment.add_filter("number", number);
    for (name, part) in [("date", Part::Date), ("time", Part::Time), ("datetime", Part::Both)] {
        environment.add_filter(
            name,
            move |state: &State, value: Value, style: Option<&str>, options: Kwargs| {
                time(state, &value, part, style, &options)
            },
        );
    }
    environment
}

fn template_error(cause: impl Into<String>) -> Error {
    Error::new(ErrorKind::InvalidOperation, cause.into())
}

fn from_problem(problem: Problem) -> Error {
    template_error(problem.cause())
}

fn is_absent(value: &Value) -> bool {
    value.is_none() || value.is_undefined()
}

/// Formats a value. Unlike minijinja's formatter, it prints nothing for `None`, booleans in lower case, and `/`
/// unescaped.
fn print(output: &mut Output, state: &mut State, value: &Value) -> Result<()> {
    if is_absent(value) {
        Ok(())
    } else if value.kind() == minijinja::value::ValueKind::Bool {
        Ok(write!(output, "{}", value.is_true())?)
    } else if let Some(text) =
        value.as_str().filter(|_| !value.is_safe() && *state.auto_escape() == AutoEscape::Html)
    {
        Ok(output.write_str(&Markup::escape(text).0)?)
    } else {
        minijinja::escape_formatter(output, state, value)
    }
}

/// Merges the arguments, which may come as a map, by name, or both.
fn arguments(map: Option<Value>, named: Kwargs) -> Value {
    merge_maps(map.into_iter().chain([Value::from(named)]))
}

fn url(state: &State, name: &str, map: Option<Value>, named: Kwargs) -> Result<String> {
    let rendering = Rendering::of(state)?;
    Ok(rendering.link(&rendering.site().url(name, arguments(map, named)).map_err(from_problem)?))
}

fn static_url(state: &State, name: &str) -> Result<String> {
    let rendering = Rendering::of(state)?;
    Ok(rendering.link(&rendering.resources.assets.url(rendering.site(), name).map_err(from_problem)?))
}

fn translate(state: &State, id: &str, map: Option<Value>, named: Kwargs) -> Result<String> {
    Ok(Rendering::of(state)?.locale().text_with(id, &arguments(map, named)))
}

fn may(state: &State, right: &str) -> Result<bool> {
    Ok(Rendering::of(state)?.identity().is_some_and(|identity| identity.may(right)))
}

fn flashes(state: &State) -> Result<Value> {
    Ok(Serde(Rendering::of(state)?.visit().map(|visit| visit.show_flashes()).unwrap_or_default()).into())
}

/// Inlines the static file `icons/NAME.svg`. Screen readers skip it unless it has a label.
fn icon(state: &State, name: &str, options: Kwargs) -> Result<Value> {
    let label: Option<&str> = options.get("label")?;
    let class: Option<&str> = options.get("class")?;
    options.assert_all_used()?;
    let rendering = Rendering::of(state)?;
    let file = format!("icons/{name}.svg");
    let source = rendering.resources.assets.text(&file).map_err(from_problem)?;
    let svg = &source[source.find("<svg").ok_or_else(|| template_error(format!("{file} has no <svg>")))?..];
    let meaning = match label {
        Some(label) => format!(r#"role="img" aria-label="{}""#, Markup::escape(label).0),
        None => r#"aria-hidden="true""#.to_owned(),
    };
    let class = Markup::escape(&class.map_or("icon".to_owned(), |class| format!("icon {class}"))).0;
    Ok(Markup(format!(r#"<span class="{class}" {meaning}>{}</span>"#, svg.trim_end())).into())
}

fn number(state: &State, value: Value, digits: Option<usize>) -> Result<String> {
    if is_absent(&value) {
        return Ok(String::new());
    }
    let rendering = Rendering::of(state)?;
    formats::number(rendering.locale().language(), &value.to_string(), Digits::exactly(digits))
        .map_err(template_error)
}

fn time(state: &State, value: &Value, part: Part, style: Option<&str>, options: &Kwargs) -> Result<String> {
    let zone =
        options.get::<Option<&str>>("zone")?.map(formats::time_zone).transpose().map_err(template_error)?;
    options.assert_all_used()?;
    if is_absent(value) {
        return Ok(String::new());
    }
    let rendering = Rendering::of(state)?;
    let locale = rendering.locale();
    let style = style.unwrap_or("medium");
    let zone = zone.as_ref().unwrap_or(&locale.catalog.zone);
    formats::time(locale.language(), &value.to_string(), zone, part, style).map_err(template_error)
}
