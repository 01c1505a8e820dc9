//! Formats numbers and times for a language, using the Unicode CLDR.

use fixed_decimal::{Decimal, SignedRoundingMode, UnsignedRoundingMode};
use icu_datetime::fieldsets::{T, YMD};
use icu_datetime::input::{Date, DateTime, Time};
use icu_datetime::options::{Length, TimePrecision};
use icu_datetime::{FixedCalendarDateTimeFormatter, NoCalendarFormatter};
use icu_decimal::DecimalFormatter;
use icu_decimal::options::GroupingStrategy;
use icu_locale_core::Locale;
use jiff::tz::TimeZone;
use jiff::{Timestamp, civil};

/// How many digits follow the decimal point.
#[derive(Clone, Copy)]
pub(super) struct Digits {
    pub min_fraction: usize,
    pub max_fraction: usize,
    pub is_grouped: bool,
}

impl Digits {
    pub const DEFAULT: Self = Self { min_fraction: 0, max_fraction: 3, is_grouped: true };
    const LIMIT: usize = 100;

    pub fn exactly(digits: Option<usize>) -> Self {
        digits.map_or(Self::DEFAULT, |digits| Self {
            min_fraction: digits,
            max_fraction: digits,
            is_grouped: true,
        })
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Part {
    Date,
    Time,
    Both,
}

fn locale(language: &str) -> Locale {
    language.parse().unwrap_or(Locale::UNKNOWN)
}

fn text(error: impl ToString) -> String {
    error.to_string()
}

/// Formats a number that is given as text, so that an integer of any size stays exact.
pub(super) fn number(language: &str, plain: &str, digits: Digits) -> Result<String, String> {
    let mut number: Decimal = plain.parse().map_err(|_| format!("{plain:?} is not a number"))?;
    if digits.max_fraction > Digits::LIMIT {
        return Err(format!("a number has at most {} digits after the point", Digits::LIMIT));
    }
    number.round_with_mode(
        -(digits.max_fraction as i16),
        SignedRoundingMode::Unsigned(UnsignedRoundingMode::HalfExpand),
    );
    number.absolute.trim_end();
    number.absolute.pad_end(-(digits.min_fraction as i16));
    if number.absolute.is_zero() {
        number.sign = fixed_decimal::Sign::None;
    }
    let grouping = if digits.is_grouped { GroupingStrategy::Auto } else { GroupingStrategy::Never };
    let formatter = DecimalFormatter::try_new(locale(language).into(), grouping.into()).map_err(text)?;
    Ok(formatter.format(&number).to_string())
}

pub(super) fn time_zone(name: &str) -> Result<TimeZone, String> {
    if name == "UTC" {
        return Ok(TimeZone::UTC);
    }
    TimeZone::get(name).map_err(|_| format!("{name:?} is no time zone such as Europe/Berlin"))
}

/// Converts an instant to the local time in `zone`. A date or time without an offset is returned unchanged.
fn local_time(given: &str, zone: &TimeZone, part: Part) -> Result<civil::DateTime, String> {
    let read = given.parse::<Timestamp>().map(|instant| zone.to_datetime(instant)).or_else(|_| given.parse());
    let time_alone = || given.parse::<civil::Time>().ok().filter(|_| part == Part::Time);
    read.ok()
        .or_else(|| Some(time_alone()?.on(2000, 1, 1)))
        .ok_or_else(|| format!("{given:?} is no time such as 2026-01-02 or 2026-01-02T03:04:05Z"))
}

pub(super) fn time(
    language: &str,
    given: &str,
    zone: &TimeZone,
    part: Part,
    style: &str,
) -> Result<String, String> {
    let length = match style {
        "short" => Length::Short,
        "medium" => Length::Medium,
        "long" => Length::Long,
        _ => return Err(format!("there is no style {style:?}; there are short, medium and long")),
    };
    let precision = if length == Length::Long { TimePrecision::Second } else { TimePrecision::Minute };
    let local = local_time(given, zone, part)?;
    let preferences = locale(language).into();
    let date =
        Date::try_new_gregorian(local.year().into(), local.month() as u8, local.day() as u8).map_err(text)?;
    let time =
        Time::try_new(local.hour() as u8, local.minute() as u8, local.second() as u8, 0).map_err(text)?;
    let day = YMD::for_length(length);
    match part {
        Part::Date => FixedCalendarDateTimeFormatter::try_new(preferences, day)
            .map(|formatter| formatter.format(&date).to_string()),
        Part::Time => {
            NoCalendarFormatter::try_new(preferences, T::for_length(length).with_time_precision(precision))
                .map(|formatter| formatter.format(&time).to_string())
        }
        Part::Both => FixedCalendarDateTimeFormatter::try_new(preferences, day.with_time(precision))
            .map(|formatter| formatter.format(&DateTime { date, time }).to_string()),
    }
    .map_err(text)
}
