//! Text from outside: decoding files however they were saved, and showing names safely.

use std::borrow::Cow;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::path::Path;

use encoding_rs::{UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;

/// Streams text as UTF-8 with `\n` line ends and no byte-order mark.
///
/// The input may be UTF-8 or UTF-16, marked or not, with LF, CRLF or CR line ends. Bytes of a
/// legacy code page pass through unchanged, since nothing says which one it is.
pub fn decode(mut input: impl Read) -> io::Result<impl BufRead> {
    let mut start = Vec::new();
    input.by_ref().take(4).read_to_end(&mut start)?;
    let unmarked = match start[..] {
        [0xff, 0xfe, 0, 0] | [0, 0, 0xfe, 0xff] => {
            let reason = "it is in UTF-32\n  help: save it as UTF-8";
            return Err(io::Error::new(io::ErrorKind::InvalidData, reason));
        }
        [1..=0x7f, 0, 1..=0x7f, 0] => Some(UTF_16LE),
        [0, 1..=0x7f, 0, 1..=0x7f] => Some(UTF_16BE),
        _ => None,
    };
    let decoded = DecodeReaderBytesBuilder::new()
        .encoding(unmarked)
        .utf8_passthru(true)
        .strip_bom(true)
        .build(io::Cursor::new(start).chain(input));
    Ok(BufReader::with_capacity(64 << 10, LineFeeds { inner: decoded, after_return: false }))
}

/// Reads a whole file of at most `limit` bytes. What is not valid Unicode becomes U+FFFD.
pub fn read_file(path: &Path, limit: u64) -> io::Result<String> {
    let mut bytes = Vec::new();
    decode(File::open(path)?)?.take(limit + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > limit {
        let reason = format!("it is longer than {}", super::units::format_size(limit));
        return Err(io::Error::new(io::ErrorKind::InvalidData, reason));
    }
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}

struct LineFeeds<R> {
    inner: R,
    after_return: bool,
}

impl<R: Read> Read for LineFeeds<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let got = self.inner.read(buffer)?;
            if got == 0 || !(self.after_return || buffer[..got].contains(&b'\r')) {
                return Ok(got);
            }
            let mut kept = 0;
            for at in 0..got {
                let byte = buffer[at];
                if !(byte == b'\n' && self.after_return) {
                    buffer[kept] = if byte == b'\r' { b'\n' } else { byte };
                    kept += 1;
                }
                self.after_return = byte == b'\r';
            }
            if kept > 0 {
                return Ok(kept);
            }
        }
    }
}

/// Spells out whatever could move a terminal's cursor, reorder its text or forge a log line.
pub fn escape(text: &str) -> Cow<'_, str> {
    let unsafe_to_show =
        |c: char| c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    if !text.contains(unsafe_to_show) {
        return text.into();
    }
    let mut safe = String::new();
    for c in text.chars() {
        if unsafe_to_show(c) { safe.extend(c.escape_default()) } else { safe.push(c) }
    }
    safe.into()
}

/// One word for a command that is printed to be pasted into a shell.
pub fn shell_word(text: &str) -> Cow<'_, str> {
    let plain = |c: char| c.is_ascii_alphanumeric() || "/._-+:,@%=".contains(c);
    if !text.is_empty() && text.chars().all(plain) {
        text.into()
    } else if let Cow::Borrowed(_) = escape(text) {
        format!("'{}'", text.replace('\'', r"'\''")).into()
    } else {
        format!("$'{}'", text.as_bytes().escape_ascii()).into()
    }
}

/// The choice that `word` was most likely meant to be, if any is close.
pub fn nearest<'a>(word: &str, choices: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let word = word.to_lowercase();
    let scored = choices.into_iter().map(|choice| (strsim::jaro_winkler(&word, choice), choice));
    scored.filter(|&(score, _)| score > 0.7).max_by(|a, b| a.0.total_cmp(&b.0)).map(|best| best.1)
}

/// Refuses a word that is none of the `choices`, and suggests the nearest.
pub fn not_among(text: &str, choices: &[&str]) -> String {
    let guess = nearest(text, choices.iter().copied());
    let help = guess.map(|guess| format!("\n  help: did you mean {guess:?}?")).unwrap_or_default();
    format!("{text:?} is not one of {}{help}", choices.join(", "))
}

/// Reads a switch.
pub fn parse_flag(text: &str) -> Result<bool, String> {
    match text.trim().to_lowercase().as_str() {
        "true" | "yes" | "on" | "1" => Ok(true),
        "false" | "no" | "off" | "0" => Ok(false),
        _ => Err(not_among(text, &["true", "false"])),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Hands out one byte at a time, so that every pair is split.
    struct Trickle<'a>(&'a [u8]);

    impl Read for Trickle<'_> {
        fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
            self.0.by_ref().take(1).read(buffer)
        }
    }

    #[test]
    fn every_way_of_saving_a_file_reads_the_same() {
        let plain = "a = 1\n\n# é\n";
        for text in [plain.into(), plain.replace('\n', "\r\n"), plain.replace('\n', "\r")] {
            for text in [text.clone(), format!("\u{feff}{text}")] {
                let little: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
                let big: Vec<u8> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
                for bytes in [text.as_bytes(), &little, &big] {
                    assert_eq!(io::read_to_string(decode(bytes).unwrap()).unwrap(), plain);
                    assert_eq!(io::read_to_string(decode(Trickle(bytes)).unwrap()).unwrap(), plain);
                }
            }
        }
    }

    #[test]
    fn names_cannot_control_a_terminal_or_a_shell() {
        assert_eq!(escape("é\x1b[2J\nx"), r"é\u{1b}[2J\nx");
        assert_eq!(shell_word("/dev/sda"), "/dev/sda");
        assert_eq!(shell_word("it's $HOME"), r"'it'\''s $HOME'");
        assert_eq!(shell_word("a\nb"), r"$'a\nb'");
    }
}
