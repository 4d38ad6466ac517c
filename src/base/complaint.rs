//! An error as a user reads it: what happened, and the ways out.

use std::fmt;

use serde::{Deserialize, Serialize};

const HELP: &str = "\n  help: ";

/// In JSON it is the text that it displays as.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "String", into = "String")]
pub struct Complaint {
    pub what: String,
    pub helps: Vec<String>,
}

impl Complaint {
    pub fn new(what: impl Into<String>, help: impl Into<String>) -> Self {
        Self { what: what.into(), helps: vec![help.into()] }
    }

    /// For an error that has come as text, as they do through `anyhow` and the control socket.
    /// Nothing else may take such a text apart.
    pub fn of(error: impl fmt::Display) -> Self {
        let text = error.to_string();
        let mut parts = text.split(HELP).map(String::from);
        Self { what: parts.next().unwrap_or_default(), helps: parts.collect() }
    }

    /// For where there is room for one line.
    pub fn headline(&self) -> &str {
        self.what.lines().next().unwrap_or_default()
    }
}

impl fmt::Display for Complaint {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.what)?;
        self.helps.iter().try_for_each(|help| write!(out, "{HELP}{help}"))
    }
}

impl From<String> for Complaint {
    fn from(text: String) -> Self {
        Self::of(text)
    }
}

impl From<Complaint> for String {
    fn from(complaint: Complaint) -> Self {
        complaint.to_string()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_travels_in_json_as_its_text() {
        let complaint = Complaint::new("it broke\n  | here", "mend it");
        let json = serde_json::to_string(&complaint).unwrap();
        assert_eq!(json, r#""it broke\n  | here\n  help: mend it""#);
        assert_eq!(serde_json::from_str::<Complaint>(&json).unwrap(), complaint);
        assert_eq!(complaint.headline(), "it broke");
    }
}
