//! Parses dates and times as people write them.

use drey_query::compiled::format_time;
use jiff::civil::{Date, Time};
use jiff::tz::{Offset, TimeZone};

use crate::transfer::DateOrder;

const MONTHS: [&str; 12] = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
];

#[derive(Clone, Copy, PartialEq)]
pub(super) struct DateAndTime {
    date: Date,
    time: Option<(Time, Option<Offset>)>,
}

fn number<T: std::str::FromStr>(text: &str, digits: std::ops::RangeInclusive<usize>) -> Option<T> {
    (digits.contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_digit()))
        .then(|| text.parse().ok())?
}

fn named_month(text: &str) -> Option<i8> {
    let name = text.to_ascii_lowercase();
    MONTHS
        .iter()
        .zip(1..)
        .find(|(month, _)| name.len() >= 3 && month.starts_with(&name))
        .map(|(_, number)| number)
}

fn date(text: &str, order: DateOrder) -> Option<Date> {
    let parts: Vec<_> = text.split(['-', '/', '.', ' ', ',']).filter(|part| !part.is_empty()).collect();
    let [first, second, third] = parts[..] else { return None };
    let short = |text| number::<i8>(text, 1..=2);
    let is_named = named_month(first).or(named_month(second)).is_some();
    let (year, month, day) = match order {
        _ if !text.starts_with(|c: char| c.is_ascii_alphanumeric()) => return None,
        _ if !is_named && !['-', '/', '.'].iter().any(|sign| text.matches(*sign).count() == 2) => {
            return None;
        }
        // `2024.1.2` may be a version.
        _ if first.len() == 4 && text.contains('.') && text.len() < 10 => return None,
        _ if number::<i16>(first, 4..=4).is_some() => (first, second, third),
        _ if named_month(first).is_some() => (third, first, second),
        // Dates with dots never have the month first.
        DateOrder::MonthFirst if !is_named && !text.contains('.') => (third, first, second),
        _ => (third, second, first),
    };
    Date::new(
        number(year, 4..=4).filter(|year| *year >= 1000)?,
        short(month).or(named_month(month))?,
        short(day)?,
    )
    .ok()
}

fn offset(text: &str) -> Option<Offset> {
    if ["Z", "UTC", "GMT"].iter().any(|name| text.eq_ignore_ascii_case(name)) {
        return Some(Offset::UTC);
    }
    let digits = text.strip_prefix(['+', '-'])?.replacen(':', "", 1);
    let hours_and_minutes =
        number::<i32>(&digits, 4..=4).or(number::<i32>(&digits, 2..=2).map(|hours| hours * 100))?;
    let seconds =
        hours_and_minutes / 100 * 3600 + Some(hours_and_minutes % 100).filter(|minutes| *minutes < 60)? * 60;
    Offset::from_seconds(if text.starts_with('-') { -seconds } else { seconds }).ok()
}

fn time(text: &str) -> Option<(Time, Option<Offset>)> {
    let (clock, rest) =
        text.split_at(text.find(|c: char| !c.is_ascii_digit() && !":.,".contains(c)).unwrap_or(text.len()));
    let (hour, minutes) = clock.split_once(':')?;
    let hour = number::<i8>(hour, 1..=2)?;
    let rest = rest.trim().to_ascii_uppercase();
    let (hour, zone) = match (rest.strip_prefix("AM"), rest.strip_prefix("PM")) {
        (None, None) => (hour, &*rest),
        _ if !(1..=12).contains(&hour) => return None,
        (Some(zone), _) => (hour % 12, zone.trim()),
        (_, Some(zone)) => (hour % 12 + 12, zone.trim()),
    };
    Some((
        format!("{hour:02}:{minutes}").parse().ok()?,
        if zone.is_empty() { None } else { Some(offset(zone)?) },
    ))
}

pub(super) fn time_zone(name: &str) -> Option<TimeZone> {
    offset(name).map(TimeZone::fixed).or_else(|| TimeZone::get(name).ok())
}

impl DateAndTime {
    pub fn parse(text: &str, order: DateOrder) -> Option<Self> {
        if !(8..=50).contains(&text.len()) {
            return None;
        }
        let Some(colon) = text.find(':') else { return Some(Self { date: date(text, order)?, time: None }) };
        let gap = text[..colon].rfind([' ', 'T', 't'])?;
        Some(Self { date: date(&text[..gap], order)?, time: Some(time(&text[gap + 1..])?) })
    }

    pub fn has_time(self) -> bool {
        self.time.is_some()
    }

    pub fn lacks_zone(self) -> bool {
        self.time.is_some_and(|(_, offset)| offset.is_none())
    }

    /// Returns a date as `2026-01-02`, unless its column also has times. Returns a time in its stored form.
    pub fn stored(self, zone: Option<&TimeZone>, among_times: bool) -> Result<String, &'static str> {
        let (time, zone) = match self.time {
            None if !among_times => return Ok(self.date.to_string()),
            None => (Time::midnight(), zone.cloned().unwrap_or(TimeZone::UTC)),
            Some((time, Some(offset))) => (time, TimeZone::fixed(offset)),
            Some((time, None)) => (time, zone.cloned().ok_or("has no time zone; give one with --timezone")?),
        };
        let local = zone.to_ambiguous_timestamp(self.date.to_datetime(time));
        if local.is_ambiguous() {
            return Err("is skipped or repeated when the clocks change; write it with its offset");
        }
        // The last day of 9999, which often means "never", is beyond the range of a timestamp.
        let as_if_utc = || {
            let since_1970 = self.date.to_datetime(time).duration_since(jiff::civil::date(1970, 1, 1).into());
            i64::try_from(since_1970.as_micros()).ok()
        };
        local
            .unambiguous()
            .ok()
            .map(|timestamp| timestamp.as_microsecond())
            .or_else(as_if_utc)
            .and_then(format_time)
            .ok_or("is out of range")
    }
}
