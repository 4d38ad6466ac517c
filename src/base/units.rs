//! Sizes and durations as people write and read them. All multiples of a byte are binary.

use std::time::Duration;

const SUFFIXES: [&str; 6] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB"];

/// Reads `65536`, `64K`, `64 kib`, `1.5GB` and the like.
pub fn parse_size(text: &str) -> Result<u64, String> {
    let wrong = || format!("{text:?} is not a size: write bytes, or a number with K, M, G or T");
    let lower = text.trim().to_ascii_lowercase().replace('_', "");
    let digits = lower.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(lower.len());
    let (number, suffix) = lower.split_at(digits);
    let shift = match suffix.trim_start() {
        "" | "b" | "byte" | "bytes" => 0,
        "k" | "kb" | "ki" | "kib" => 10,
        "m" | "mb" | "mi" | "mib" => 20,
        "g" | "gb" | "gi" | "gib" => 30,
        "t" | "tb" | "ti" | "tib" => 40,
        "p" | "pb" | "pi" | "pib" => 50,
        _ => return Err(wrong()),
    };
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let scaled: u64 = format!("{whole}{fraction}").parse().map_err(|_| wrong())?;
    let divisor = 10u128.checked_pow(fraction.len() as u32).ok_or_else(wrong)?;
    let scaled = u128::from(scaled) << shift;
    if shift == 0 && scaled % divisor != 0 {
        return Err(format!("{text:?} is not a whole number of bytes"));
    }
    u64::try_from(scaled / divisor).map_err(|_| format!("{text:?} is too large a size"))
}

/// Reads bytes a second: a size, with or without `/s`.
pub fn parse_speed(text: &str) -> Result<u64, String> {
    parse_size(text.trim().to_lowercase().trim_end_matches("/sec").trim_end_matches("/s"))
        .map_err(|_| format!("{text:?} is not a rate: write one such as 50M/s"))
}

/// Writes a size for reading: `64 KiB`, `1.5 GiB`.
pub fn format_size(bytes: u64) -> String {
    let step = (bytes.max(1).ilog2() as usize / 10).min(SUFFIXES.len() - 1);
    let number = format!("{:.1}", bytes as f64 / (1u64 << (10 * step)) as f64);
    format!("{} {}", number.trim_end_matches(".0"), SUFFIXES[step])
}

/// Writes a size exactly, for a command line: `64K`, `1536K`.
pub fn size_argument(bytes: u64) -> String {
    let step = if bytes == 0 { 0 } else { (bytes.trailing_zeros() as usize / 10).min(4) };
    format!("{}{}", bytes >> (10 * step), ["", "K", "M", "G", "T"][step])
}

/// Reads `30s`, `10 ms`, `1.5h`, `2 Minutes`, `1h30m` and the like. A bare number is seconds.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    let lower = text.trim().to_lowercase().replace(['µ', 'μ'], "u");
    let parsed = match lower.parse() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
        Err(_) => humantime::parse_duration(&lower).ok(),
    };
    // The bound keeps every deadline computed from a duration within the clock's range.
    match parsed {
        Some(duration) if duration <= Duration::from_secs(10 * 366 * 86400) => Ok(duration),
        Some(_) => Err(format!("{text:?} is too long a duration: the most is 10 years")),
        None => Err(format!("{text:?} is not a duration: write a number with ms, s, min, h or d")),
    }
}

/// Writes a duration for reading: `250 µs`, `1.5 s`, `2 h 5 min`.
pub fn format_duration(duration: Duration) -> String {
    let seconds = duration.as_secs_f64();
    let one = |value: f64, unit| format!("{} {unit}", format!("{value:.1}").trim_end_matches(".0"));
    let two = |large, large_name, small, small_name| {
        let steps = (seconds / small as f64).round() as u64;
        match (steps / (large / small), steps % (large / small)) {
            (whole, 0) => format!("{whole} {large_name}"),
            (whole, rest) => format!("{whole} {large_name} {rest} {small_name}"),
        }
    };
    match seconds {
        0.0 => "0 s".into(),
        ..1e-3 => one(seconds * 1e6, "µs"),
        ..1.0 => one(seconds * 1e3, "ms"),
        ..60.0 => one(seconds, "s"),
        ..3600.0 => two(60u64, "min", 1u64, "s"),
        ..86400.0 => two(3600, "h", 60, "min"),
        _ => two(86400, "d", 3600, "h"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_of_a_size_is_binary() {
        for text in ["65536", "64K", "64k", "64 KB", "64KiB", " 64 kib ", "0.0625M", "65_536 B"] {
            assert_eq!(parse_size(text), Ok(65536), "{text}");
        }
        for text in ["", "K", "-1", "1.5", "1..2M", "64Q", "99999999P"] {
            assert!(parse_size(text).is_err(), "{text}");
        }
    }

    #[test]
    fn sizes_print_for_people_and_for_commands() {
        assert_eq!(format_size(0), "0 B");
        assert_eq!(format_size(1536 << 10), "1.5 MiB");
        assert_eq!(size_argument(1536 << 10), "1536K");
    }

    #[test]
    fn every_spelling_of_a_duration_means_the_same() {
        for text in ["90", "90s", "90 S", "1.5m", "1m30s", "1 min 30 sec", "1.5 Minutes", "90000ms"]
        {
            assert_eq!(parse_duration(text), Ok(Duration::from_secs(90)), "{text}");
        }
        for text in ["", "s", "-1", "nan", "inf", "1e30", "5 parsecs", "99 years"] {
            assert!(parse_duration(text).is_err(), "{text}");
        }
    }

    #[test]
    fn durations_print_as_they_can_be_read() {
        for text in ["0 s", "250 µs", "1.5 s", "1 min 30 s", "2 h", "3 d 4 h"] {
            assert_eq!(format_duration(parse_duration(text).unwrap()), text);
        }
    }
}
