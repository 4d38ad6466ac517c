//! The log. Lines go through a bounded queue to a thread of their own, so that a reader that
//! stalls costs lines and never delays a request.

use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::time::Duration;

use anyhow::{Context, Result};
use tracing::level_filters::LevelFilter;
use tracing_subscriber::prelude::*;
use tracing_subscriber::{Registry, fmt, reload};

use crate::base::text::escape;
use crate::config::LogFormat;

const QUEUED_LINES: usize = 2048;
/// How long the last lines get to leave when the program ends.
const LAST_CALL: Duration = Duration::from_secs(2);

enum Message {
    Line(Vec<u8>),
    /// Answered when everything before it is written.
    Mark(SyncSender<()>),
}

/// Dropping it waits briefly for the queued lines.
pub struct Log {
    queue: SyncSender<Message>,
    level: reload::Handle<LevelFilter, Registry>,
}

/// Sends `tracing` events to standard error. Call it once.
pub fn start(format: LogFormat, level: LevelFilter) -> Result<Log> {
    let (queue, lines) = mpsc::sync_channel(QUEUED_LINES);
    let sink = Sink { queue: queue.clone(), dropped: Arc::default() };
    let dropped = sink.dropped.clone();
    std::thread::Builder::new()
        .name("log".into())
        .spawn(move || write_lines(&lines, format, &dropped))
        .context("cannot start the log's thread")?;

    let layer = fmt::layer().with_writer(move || sink.clone()).with_ansi(false).with_target(false);
    let layer = match format {
        LogFormat::Json => layer.json().flatten_event(true).with_span_list(false).boxed(),
        // The journal keeps the time itself.
        LogFormat::Text if std::env::var_os("JOURNAL_STREAM").is_some() => {
            layer.without_time().boxed()
        }
        LogFormat::Text => layer.boxed(),
    };
    let (filter, level) = reload::Layer::new(level);
    tracing::subscriber::set_global_default(Registry::default().with(filter).with(layer))?;
    Ok(Log { queue, level })
}

impl Log {
    pub fn set_level(&self, level: LevelFilter) {
        let _ = self.level.reload(level);
    }
}

impl Drop for Log {
    fn drop(&mut self) {
        let (written, mark) = mpsc::sync_channel(1);
        if self.queue.try_send(Message::Mark(written)).is_ok() {
            let _ = mark.recv_timeout(LAST_CALL);
        }
    }
}

#[derive(Clone)]
struct Sink {
    queue: SyncSender<Message>,
    dropped: Arc<AtomicU64>,
}

/// Each event arrives whole, in one write.
impl Write for Sink {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        if self.queue.try_send(Message::Line(line.into())).is_err() {
            self.dropped.fetch_add(1, Relaxed);
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn write_lines(messages: &Receiver<Message>, format: LogFormat, dropped: &AtomicU64) {
    let after_a_lull = |_| {
        // Reported only once the queue is empty, so that the report itself has room.
        if let lost @ 1.. = dropped.swap(0, Relaxed) {
            tracing::warn!("{lost} log lines were dropped, as nothing was reading them");
        }
        messages.recv()
    };
    while let Ok(message) = messages.try_recv().or_else(after_a_lull) {
        match message {
            Message::Line(line) if format == LogFormat::Json => drop(io::stderr().write_all(&line)),
            Message::Line(line) => {
                let line = String::from_utf8_lossy(&line).trim_end().replace("\n  ", "; ");
                let _ = io::stderr().write_all(format!("{}\n", escape(&line)).as_bytes());
            }
            Message::Mark(written) => _ = written.send(()),
        }
    }
}
