//! The way back to a client of the control socket, from any thread.

use anyhow::{Result, anyhow};
use serde::Serialize;
use tokio::sync::mpsc;

use super::Reply;

/// Where the replies to one request go.
pub struct Replies(pub(super) mpsc::Sender<Reply>);

impl Replies {
    pub async fn send(&self, value: impl Serialize) -> Result<()> {
        let reply = Reply::Ok(serde_json::to_value(value)?);
        self.0.send(reply).await.map_err(|_| anyhow!("the client has left"))
    }

    /// Completes when nobody listens any more.
    pub async fn closed(&self) {
        self.0.closed().await;
    }

    pub(super) async fn end(self, outcome: Result<()>) {
        if let Err(error) = outcome {
            let _ = self.0.send(Reply::Error(format!("{error:#}"))).await;
        }
    }
}
