//! The messages of every language.

use std::collections::BTreeMap;
use std::convert::Infallible;

use fluent_bundle::concurrent::FluentBundle;
use fluent_bundle::memoizer::MemoizerKind;
use fluent_bundle::{FluentArgs, FluentResource, FluentValue};
use intl_memoizer::Memoizable;
use jiff::tz::TimeZone;
use unic_langid::LanguageIdentifier;

use super::Settings;
use super::folder::File;
use super::formats::{self, Digits};

type Bundle = FluentBundle<FluentResource>;

pub(super) struct Catalog {
    bundles: BTreeMap<String, Bundle>,
    /// The languages that a visitor can choose. The default is first.
    pub offered: Vec<String>,
    pub zone: TimeZone,
}

/// Parses a language tag. `pt_br` is accepted for `pt-BR`.
fn parse(tag: &str) -> Option<LanguageIdentifier> {
    tag.parse().ok().filter(|id: &LanguageIdentifier| matches!(id.language.as_str().len(), 2 | 3))
}

/// Returns a tag and its fallbacks, such as `zh-Hant-TW`, `zh-Hant`, `zh`.
fn fallback_tags(tag: &str) -> impl Iterator<Item = &str> {
    std::iter::successors(Some(tag), |tag| Some(tag.rsplit_once('-')?.0))
}

impl Catalog {
    pub fn new(files: &[File], settings: &Settings, zone: TimeZone, faults: &mut Vec<String>) -> Self {
        let mut bundles = BTreeMap::new();
        for file in files.iter().filter(|file| file.name.to_ascii_lowercase().ends_with(".ftl")) {
            if let Err(fault) = add(&mut bundles, file) {
                faults.push(fault);
            }
        }
        let mut named = |key: &str, tag: &String| {
            let parsed = parse(tag).map(|id| id.to_string());
            faults.extend(
                parsed
                    .is_none()
                    .then(|| format!("`pages.{key}`: {tag:?} is no language such as de or pt-BR")),
            );
            parsed
        };
        let mut offered = vec![named("language", &settings.language).unwrap_or_else(|| "en".to_owned())];
        let others: Vec<_> = match &*settings.languages {
            [] => bundles.keys().cloned().collect(),
            listed => listed.iter().filter_map(|tag| named("languages", tag)).collect(),
        };
        if !settings.languages.is_empty() && !others.contains(&offered[0]) {
            faults
                .push(format!("`pages.languages` lacks {}; add it, or change `pages.language`", offered[0]));
        }
        for tag in others {
            if !offered.contains(&tag) {
                offered.push(tag);
            }
        }
        Self { bundles, offered, zone }
    }

    /// Returns the offered tag that best matches `wanted`, if any has the same base language.
    pub fn nearest(&self, wanted: &str) -> Option<&str> {
        let wanted = parse(wanted)?.to_string();
        let offered = || self.offered.iter().map(String::as_str);
        let wider = fallback_tags(&wanted).find_map(|tag| offered().find(|own| *own == tag));
        wider.or_else(|| {
            fallback_tags(&wanted)
                .find_map(|tag| offered().find(|own| fallback_tags(own).any(|fallback| fallback == tag)))
        })
    }

    fn bundles<'a>(&'a self, language: &'a str) -> impl Iterator<Item = &'a Bundle> {
        fallback_tags(language)
            .chain(fallback_tags(&self.offered[0]))
            .chain(["en"])
            .filter_map(|tag| self.bundles.get(tag))
    }

    pub fn has(&self, language: &str, id: &str) -> bool {
        self.bundles(language).any(|bundle| pattern(bundle, id).is_some())
    }

    pub fn text(&self, language: &str, id: &str, arguments: &FluentArgs) -> Option<String> {
        let (bundle, format) =
            self.bundles(language).find_map(|bundle| Some((bundle, pattern(bundle, id)?)))?;
        let mut errors = Vec::new();
        let text = bundle.format_pattern(format, Some(arguments), &mut errors).into_owned();
        errors.iter().for_each(|error| tracing::warn!("the message `{id}` in {language}: {error}"));
        Some(text)
    }
}

/// Looks up a message. `id` may be `message.attribute`.
fn pattern<'a>(bundle: &'a Bundle, id: &str) -> Option<&'a fluent_syntax::ast::Pattern<&'a str>> {
    match id.split_once('.') {
        Some((id, attribute)) => Some(bundle.get_message(id)?.get_attribute(attribute)?.value()),
        None => bundle.get_message(id)?.value(),
    }
}

fn add(bundles: &mut BTreeMap<String, Bundle>, file: &File) -> Result<(), String> {
    let language = file.name.split(['/', '.']).next().and_then(parse).ok_or_else(|| {
        format!("the name of {} must start with its language, as in de.ftl or pt-BR/shop.ftl", file.label)
    })?;
    let resource = FluentResource::try_new(file.text()?).map_err(|(resource, errors)| {
        let faults = errors.iter().map(|error| {
            let before = resource.source().bytes().take(error.pos.start);
            let line = before.filter(|byte| *byte == b'\n').count() + 1;
            format!("the translations {}, line {line}: {error}", file.label)
        });
        faults.collect::<Vec<_>>().join("\n")
    })?;
    let bundle = bundles.entry(language.to_string()).or_insert_with(|| {
        let mut bundle = Bundle::new_concurrent(vec![language]);
        // Unicode's invisible isolation marks would end up in JSON, mail subjects and attributes.
        bundle.set_use_isolating(false);
        bundle.set_formatter(Some(format_number));
        bundle.add_builtins().expect("a new bundle has no functions");
        bundle
    });
    bundle.add_resource_overriding(resource);
    Ok(())
}

/// Fluent tells a formatter the language only through a memoized value like this one.
struct Language(String);

impl Memoizable for Language {
    type Args = ();
    type Error = Infallible;

    fn construct(language: LanguageIdentifier, (): ()) -> Result<Self, Infallible> {
        Ok(Self(language.to_string()))
    }
}

fn format_number<M: MemoizerKind>(value: &FluentValue, memoizer: &M) -> Option<String> {
    let FluentValue::Number(number) = value else { return None };
    let min_fraction = number.options.minimum_fraction_digits.unwrap_or(0);
    let max_fraction =
        number.options.maximum_fraction_digits.unwrap_or(Digits::DEFAULT.max_fraction).max(min_fraction);
    let digits = Digits { min_fraction, max_fraction, is_grouped: number.options.use_grouping };
    let format = |Language(language): &Language| formats::number(language, &number.value.to_string(), digits);
    memoizer.with_try_get_threadsafe((), format).ok()?.ok()
}
