//! Sizes as people write and read them. All multiples are binary.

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
}
