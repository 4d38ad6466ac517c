//! Ending a command early, with nothing more to say.

/// Ends the program with this code and no further message.
#[derive(Debug, thiserror::Error)]
#[error("exit code {0}")]
pub struct Exit(pub u8);
