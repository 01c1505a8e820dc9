//! Parses numbers as people write them.

use std::borrow::Cow;

use serde_json::Value;

use crate::transfer::Decimal;

/// A longer run of digits is an account or card number, and a spreadsheet would have rounded it anyway.
const MAX_DIGITS: usize = 15;

fn is_digits(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

pub(super) fn looks_numeric(text: &str) -> bool {
    [Decimal::Point, Decimal::Comma].into_iter().any(|decimal| parse(text, decimal, true).is_some())
}

/// Returns whether `text` is a number with a currency or percent sign.
pub(super) fn has_unit(text: &str) -> bool {
    let is_unit = |c: char| "$€£¥₹%".contains(c);
    text.contains(is_unit) && looks_numeric(text.replacen(is_unit, "", 1).trim())
}

/// Returns `whole` without its thousands separators.
fn ungrouped(whole: &str, grouping: char, has_fraction: bool) -> Option<String> {
    let Some(sign) = whole.chars().find(|c| !c.is_ascii_digit()) else { return Some(whole.to_owned()) };
    let groups: Vec<_> = whole.split(sign).collect();
    // Plain spaces also group telephone numbers, and dots also group IP addresses.
    let is_address =
        sign == '.' && groups.len() == 4 && groups.iter().all(|group| group.parse::<u8>().is_ok());
    let groups_digits =
        sign == grouping || "'’\u{a0}\u{202f}\u{2009}".contains(sign) || (sign == ' ' && has_fraction);
    let is_regular = groups[0].len() <= 3
        && !groups[0].starts_with('0')
        && groups[1..].iter().all(|group| group.len() == 3);
    (groups_digits && is_regular && !is_address && groups.iter().all(|group| is_digits(group)))
        .then(|| groups.concat())
}

/// Parses a number. Unless the column `is_known` to be numeric, codes such as `007`, `+4930123`, `12E3` or a very long
/// run of digits are not numbers.
pub(super) fn parse(text: &str, decimal: Decimal, is_known: bool) -> Option<Value> {
    let (point, grouping) = if decimal == Decimal::Point { ('.', ',') } else { (',', '.') };
    let narrow = |c: char| {
        if ('！'..='９').contains(&c) { char::from_u32(c as u32 - 0xfee0).unwrap_or(c) } else { c }
    };
    let text: &str = &if text.is_ascii() { Cow::from(text) } else { text.chars().map(narrow).collect() };
    // Accountants write `(7)` or `7-`.
    let negated = text
        .strip_prefix(['-', '−'])
        .or(text.strip_suffix('-'))
        .or(text.strip_prefix('(').and_then(|rest| rest.strip_suffix(')')));
    let (sign, unsigned) =
        negated.map_or(("", text.strip_prefix('+').unwrap_or(text)), |unsigned| ("-", unsigned));
    let (mantissa, exponent) =
        unsigned.split_once(['e', 'E']).map_or((unsigned, None), |(a, b)| (a, Some(b)));
    let (whole, fraction) = mantissa.split_once(point).map_or((mantissa, None), |(a, b)| (a, Some(b)));
    let whole = ungrouped(whole, grouping, fraction.is_some())?;
    if fraction.map_or(whole.is_empty(), |fraction| !is_digits(fraction))
        || exponent.is_some_and(|exponent| !is_digits(exponent.strip_prefix(['+', '-']).unwrap_or(exponent)))
    {
        return None;
    }
    let is_code = (whole.len() > 1 && whole.starts_with('0'))
        || whole.len() > MAX_DIGITS
        || (fraction.is_none()
            && (exponent.is_some_and(is_digits) || (text.starts_with('+') && whole.len() > 5)));
    if is_code && !is_known {
        return None;
    } else if fraction.is_none() && exponent.is_none() {
        let integer = format!("{sign}{whole}");
        return integer
            .parse::<i64>()
            .map(Value::from)
            .or_else(|_| integer.parse::<u64>().map(Value::from))
            .ok();
    }
    let float = format!("{sign}0{whole}.{}e{}", fraction.unwrap_or("0"), exponent.unwrap_or("0"));
    float.parse::<f64>().ok().filter(|float| float.is_finite()).map(Value::from)
}
