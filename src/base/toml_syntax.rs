//! The slips that keep a file from being TOML, and the way out of each.

use super::complaint::Complaint;

/// The byte at which the text stops being TOML, and why.
pub fn explain(text: &str, error: &toml::de::Error) -> (usize, Complaint) {
    let at = error.span().map_or(0, |span| span.start);
    let start = text.as_bytes()[..at.min(text.len())].iter().rposition(|&byte| byte == b'\n');
    let line = text[start.map_or(0, |at| at + 1)..].lines().next().unwrap_or("");
    let code = line.split('#').next().unwrap_or("");
    let help = match code.split_once('=').map(|(key, value)| (key.trim(), value.trim())) {
        _ if code.contains('\u{fffd}') => "the line is not UTF-8: save the file as UTF-8".into(),
        _ if code.trim().starts_with("```") => "remove the Markdown fence".into(),
        _ if code.contains(['“', '”', '‘', '’', '„']) => "use straight quotes: \"".into(),
        _ if code.contains(|c: char| c.is_whitespace() && !c.is_ascii()) => {
            "the line has a space that only looks like a plain one: type it again".into()
        }
        _ if error.message().contains("duplicate") && code.trim().starts_with("[array") => {
            "start each array with [[array]], in double brackets".into()
        }
        _ if error.message().contains("duplicate") => String::new(),
        Some((key, value)) if !value.is_empty() && !value.contains(['"', '\'', '[', '{']) => {
            format!("put the value in quotes: {key} = \"{value}\"")
        }
        _ => String::new(),
    };
    let helps = if help.is_empty() { Vec::new() } else { vec![help] };
    (at, Complaint { what: error.message().replace('\n', "; "), helps })
}
