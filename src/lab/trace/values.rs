//! Numbers in traces, as tools and spreadsheets write them. All text is lower case.

use crate::base::units::parse_size;
use crate::base::{KIB, MIB};

pub const MICROSECOND: i128 = 1000;
const MILLISECOND: i128 = 1_000_000;
pub const SECOND: i128 = 1_000_000_000;
/// The unit of Windows file times.
const TICK: i128 = 100;

/// Each unit's names, and its bytes or nanoseconds.
pub const BYTE_UNITS: [(&str, u64); 4] =
    [("b byte bytes", 1), ("sector sectors", 512), ("k kb kib", KIB), ("mb mib", MIB)];
pub const TIME_UNITS: [(&str, i128); 4] = [
    ("s sec secs seconds", SECOND),
    ("ms msec msecs millis milliseconds", MILLISECOND),
    ("us µs μs usec usecs micros microseconds", MICROSECOND),
    ("ns nsec nsecs nanos nanoseconds", 1),
];

pub fn unit_named<Unit: Copy>(name: &str, units: &[(&str, Unit)]) -> Option<Unit> {
    units.iter().find(|unit| unit.0.split(' ').any(|known| known == name)).map(|unit| unit.1)
}

pub fn is_digits(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

/// The digits of a number that is written in groups of three.
fn ungrouped(text: &str) -> Option<String> {
    let mark = text.chars().find(|&c| ",.' _\u{a0}\u{202f}\u{2019}".contains(c))?;
    let groups: Vec<&str> = text.split(mark).collect();
    let grouped = (1..=3).contains(&groups[0].len())
        && !text.starts_with('0')
        && groups.iter().all(|group| is_digits(group))
        && groups[1..].iter().all(|group| group.len() == 3);
    grouped.then(|| groups.concat())
}

fn ambiguous(what: &str, text: &str) -> String {
    format!(
        "the {what} {text:?} can be read in two ways\n  help: save numbers with a decimal point \
         and without thousands separators"
    )
}

/// Refuses a time such as `1,250`, for a file in which the comma need not be a decimal one.
pub fn check_comma(what: &str, text: &str, unit: i128) -> Result<(), String> {
    let unclear = unit > TICK && text.matches(',').count() == 1 && ungrouped(text).is_some();
    if unclear { Err(ambiguous(what, text)) } else { Ok(()) }
}

/// A count of `unit` bytes, or a size with a unit of its own, in bytes.
pub fn bytes(what: &str, text: &str, unit: u64) -> Result<u64, String> {
    let wrong = || format!("the {what} {text:?} is not a whole number");
    let scaled = |count: Option<u64>| count.and_then(|count| count.checked_mul(unit));
    if let Ok(count) = text.parse() {
        return scaled(Some(count)).ok_or_else(|| format!("the {what} {text} is too large"));
    }
    if let Some(hex) = text.strip_prefix("0x") {
        return scaled(u64::from_str_radix(hex, 16).ok()).ok_or_else(wrong);
    }
    if let Some(digits) = ungrouped(text) {
        // One mark before three digits may as well start a fraction, where one is possible.
        let one_mark = digits.len() + 1 == text.len() && text.contains(['.', ',']);
        if one_mark && (unit > 512 || text.ends_with("000")) {
            return Err(ambiguous(what, text));
        }
        return scaled(digits.parse().ok()).ok_or_else(wrong);
    }
    match text.split_once(['.', ',']) {
        _ if text.contains("e+") => bytes(what, &written_out(what, text)?, unit),
        _ if text.ends_with(char::is_alphabetic) => parse_size(text).map_err(|_| wrong()),
        Some((whole, fraction)) if is_digits(whole) && is_digits(fraction) => {
            let bytes = decimal(text, i128::from(unit) * SECOND).filter(|n| n % SECOND == 0);
            bytes.and_then(|bytes| u64::try_from(bytes / SECOND).ok()).ok_or_else(wrong)
        }
        _ => Err(wrong()),
    }
}

/// A number such as `4.096e+03` without its exponent, unless a spreadsheet has rounded it.
fn written_out(what: &str, text: &str) -> Result<String, String> {
    let digits = || {
        let (mantissa, exponent) = text.split_once("e+")?;
        let (whole, fraction) = mantissa.split_once(['.', ',']).unwrap_or((mantissa, ""));
        let (moved, rest) = fraction.split_at_checked(exponent.parse().ok()?)?;
        is_digits(&format!("{whole}{fraction}")).then(|| format!("{whole}{moved}.{rest}0000"))
    };
    digits().ok_or_else(|| {
        format!(
            "the {what} {text:?} may have lost its last digits\n  help: use the original file, \
             or format the column as whole numbers before saving"
        )
    })
}

/// A decimal number times `unit`, without the rounding of a float.
fn decimal(text: &str, unit: i128) -> Option<i128> {
    let (whole, fraction) = text.split_once(['.', ',']).unwrap_or((text, ""));
    if !is_digits(&format!("{whole}{fraction}")) || whole.len() > 20 {
        return None;
    }
    let fraction = &fraction[..fraction.len().min(12)];
    let part = |digits: &str| digits.parse::<i128>().unwrap_or(0).checked_mul(unit);
    part(whole)?.checked_add(part(fraction)? / 10i128.pow(fraction.len() as u32))
}

/// A count of `unit` nanoseconds, or a date and time, in nanoseconds.
pub fn time(what: &str, text: &str, unit: i128) -> Result<i128, String> {
    if text.contains("e+") {
        return time(what, &written_out(what, text)?, unit);
    }
    // No tool writes fractions of units as small as these, so a mark there groups digits.
    let plain = || decimal(text, unit).filter(|_| unit > TICK || ungrouped(text).is_none());
    let small = || {
        let value: f64 = text.replace(',', ".").parse().ok().filter(|_| text.contains("e-"))?;
        (0.0..1e9).contains(&value).then(|| (value * unit as f64).round() as i128)
    };
    let date = || {
        let moment = text.parse::<jiff::Timestamp>().or_else(|_| format!("{text}z").parse());
        moment.ok().map(|moment| moment.as_nanosecond())
    };
    let grouped = || {
        let with_fraction = || {
            let (whole, fraction) = text.rsplit_once(['.', ','])?;
            Some(format!("{}.{fraction}", ungrouped(whole)?))
        };
        decimal(&ungrouped(text).or_else(with_fraction)?, unit)
    };
    plain().or_else(small).or_else(grouped).or_else(date).ok_or_else(|| {
        format!("the {what} {text:?} is neither a number nor a time such as 2024-05-01T12:00:00.5")
    })
}

/// The unit of a column of times that names none: seconds, unless its first value can only be
/// a recent date in a smaller unit.
pub fn unit_of(first: &str) -> i128 {
    let whole = first.split(['.', ',']).next().filter(|whole| is_digits(whole));
    match whole.map(str::len) {
        Some(13) => MILLISECOND,
        Some(16) => MICROSECOND,
        Some(18) => TICK,
        Some(19) => 1,
        _ => SECOND,
    }
}
