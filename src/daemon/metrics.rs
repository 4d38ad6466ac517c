//! Prometheus metrics in the text format, over just enough HTTP.

use std::borrow::Cow;
use std::fmt;
use std::os::fd::OwnedFd;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use prometheus_client::collector::Collector;
use prometheus_client::encoding::prometheus_text::{CONTENT_TYPE, encode};
use prometheus_client::encoding::{DescriptorEncoder, EncodeMetric, NoLabelSet};
use prometheus_client::metrics::MetricType;
use prometheus_client::metrics::counter::ConstCounter;
use prometheus_client::registry::Registry;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::sync::Semaphore;
use tokio::task::spawn_local;
use tokio::time::timeout;

use super::latency::Latency;
use super::server::Server;
use super::sockets::Listener;
use super::status::{ArrayReport, ServerStatus, by_method};
use crate::array::{MemberState, MemberStatus, State};
use crate::nbd::Socket;

const MAX_CLIENTS: usize = 16;
const MAX_REQUEST: u64 = 16 << 10;
const SCRAPE_TIME: Duration = Duration::from_secs(10);

pub async fn accept(server: Rc<Server>, listener: Listener) {
    let permits = Arc::new(Semaphore::new(MAX_CLIENTS));
    loop {
        let (fd, _) = listener.accept().await;
        if let (Ok(permit), server) = (permits.clone().try_acquire_owned(), server.clone()) {
            spawn_local(async move {
                let _ = timeout(SCRAPE_TIME, answer(&server, fd)).await;
                drop(permit);
            });
        }
    }
}

async fn answer(server: &Server, fd: OwnedFd) -> Result<()> {
    let mut socket = Socket::new(fd)?;
    let mut lines = BufReader::new((&mut socket).take(MAX_REQUEST)).lines();
    let request = lines.next_line().await?.unwrap_or_default();
    while lines.next_line().await?.is_some_and(|header| !header.is_empty()) {}
    let (status, body) = match request.split(' ').collect::<Vec<_>>()[..] {
        ["GET" | "HEAD", target, _] => match target.split('?').next() {
            Some("/metrics") => ("200 OK", render(server.status().await)?),
            _ => ("404 Not Found", "The metrics are at /metrics.\n".into()),
        },
        [_, _, _] => ("405 Method Not Allowed", String::new()),
        _ => ("400 Bad Request", String::new()),
    };
    let response = format!(
        "HTTP/1.1 {status}\r\nContent-Type: {CONTENT_TYPE}\r\n\
         Content-Length: {}\r\nAllow: GET, HEAD\r\nConnection: close\r\n\r\n{}",
        body.len(),
        if request.starts_with("HEAD") { "" } else { &body },
    );
    Ok(socket.write_all(response.as_bytes()).await?)
}

/// A name, its help, and how to get its value. A name that ends in `_total` is a counter's.
type Metric<T> = (&'static str, &'static str, fn(&T) -> u64);

#[rustfmt::skip]
const OF_ARRAYS: &[Metric<ArrayReport>] = &[
    ("array_health", "0 is well, 1 a warning and 2 critical, as `stripewise health` judges.", |it| it.health() as u64),
    ("array_tolerance", "Further members that it is sure to survive losing.", |it| it.array().tolerance as u64),
    ("array_size_bytes", "The size of the export.", |it| it.array().size),
    ("array_allocated_bytes", "Space in regions that hold data.", |it| it.array().allocated_bytes),
    ("array_damaged_bytes", "Data that is beyond repair.", ArrayReport::damaged_bytes),
    ("array_stripe_unit_bytes", "The stripe unit.", |it| it.array().stripe_unit),
    ("array_spares", "Spares that stand by.", |it| it.array().spares.len() as u64),
    ("array_repaired_blocks_total", "Blocks repaired from redundancy.", |it| it.array().repaired_blocks),
    ("client_connections", "Open NBD connections.", |it| it.connections as u64),
    ("client_read_bytes_total", "Data read by clients.", |it| it.volume.client_read_bytes),
    ("client_written_bytes_total", "Data written by clients.", |it| it.volume.client_written_bytes),
    ("request_errors_total", "Requests that the array answered with an error.", |it| it.requests.errors),
    ("cache_capacity_bytes", "Data that fits in the cache.", |it| it.volume.cache.capacity_bytes),
    ("cache_dirty_bytes", "Data that is logged and not yet destaged.", |it| it.volume.cache.dirty_bytes),
    ("cache_clean_bytes", "Data that is cached for reading.", |it| it.volume.cache.clean_bytes),
    ("cache_low_water_bytes", "Where destaging starts.", |it| it.volume.cache.low_water_bytes),
    ("cache_high_water_bytes", "Where destaging runs flat out.", |it| it.volume.cache.high_water_bytes),
    ("cache_read_hit_bytes_total", "Data read from the cache.", |it| it.volume.cache.read_hit_bytes),
    ("cache_read_miss_bytes_total", "Data that readers had to wait for.", |it| it.volume.cache.read_miss_bytes),
    ("cache_logged_bytes_total", "Writes that went through the log.", |it| it.volume.cache.logged_bytes),
    ("cache_absorbed_bytes_total", "Logged writes that replaced dirty data.", |it| it.volume.cache.absorbed_bytes),
    ("cache_direct_bytes_total", "Writes that skipped the log.", |it| it.volume.cache.direct_bytes),
    ("cache_destaged_bytes_total", "Dirty data written in place.", |it| it.volume.cache.destaged_bytes),
    ("cache_write_stalls_total", "Writes that waited for room.", |it| it.volume.cache.write_stalls),
    ("read_ahead_used_bytes_total", "Read-ahead that a client then read.", |it| it.volume.cache.read_ahead_used_bytes),
    ("read_ahead_wasted_bytes_total", "Read-ahead that was dropped unread.", |it| it.volume.cache.read_ahead_wasted_bytes),
    ("checksum_cache_capacity_bytes", "Memory that checksums may take.", |it| it.array().checksum_cache.capacity_bytes),
    ("checksum_cache_used_bytes", "Memory that checksums take.", |it| it.array().checksum_cache.used_bytes),
    ("checksum_cache_hits_total", "Pages of checksums that were found in memory.", |it| it.array().checksum_cache.hits),
    ("checksum_cache_misses_total", "Pages of checksums that had to be read first.", |it| it.array().checksum_cache.misses),
    ("log_capacity_bytes", "The size of the log.", |it| it.array().log_capacity_bytes),
    ("log_used_bytes", "The part of the log in use.", |it| it.array().log_used_bytes),
];

#[rustfmt::skip]
const OF_MEMBERS: &[Metric<MemberStatus>] = &[
    ("member_in_sync", "1 if it is active or a spare.", |it| matches!(it.state, MemberState::Active | MemberState::Spare).into()),
    ("member_slow", "1 while reads go around it.", |it| it.slow.into()),
    ("member_read_bytes_total", "Data read from it.", |it| it.read_bytes),
    ("member_written_bytes_total", "Data written to it.", |it| it.written_bytes),
    ("member_reads_total", "Its read operations.", |it| it.reads),
    ("member_writes_total", "Its write operations.", |it| it.writes),
    ("member_flushes_total", "Its flushes.", |it| it.flushes),
    ("member_read_errors_total", "Reads that it failed.", |it| it.read_errors),
    ("member_wrong_blocks_total", "Blocks that it returned with wrong contents.", |it| it.wrong_blocks),
    ("member_relocated_blocks", "Blocks that refuse writes, and are kept elsewhere on it.", |it| it.relocated_blocks),
];

#[rustfmt::skip]
const OF_JOBS: &[Metric<crate::array::JobStatus>] = &[
    ("job_done_bytes", "Data that the running job has covered.", |it| it.done_bytes),
    ("job_total_bytes", "Data that it has to cover in all.", |it| it.total_bytes),
    ("job_paused", "1 while it is paused.", |it| it.paused.into()),
];

/// The labels of one series, and its value.
type Sample<'a> = (Vec<(&'static str, Cow<'a, str>)>, u64);

fn family<'a>(
    page: &mut DescriptorEncoder,
    name: &str,
    help: &str,
    samples: impl Iterator<Item = Sample<'a>>,
) -> fmt::Result {
    // The encoder gives a counter its suffix.
    let counter = name.strip_suffix("_total");
    let kind = if counter.is_some() { MetricType::Counter } else { MetricType::Gauge };
    let mut family = page.encode_descriptor(counter.unwrap_or(name), help, None, kind)?;
    for (labels, value) in samples {
        let mut series = family.encode_family(&labels)?;
        match counter {
            Some(_) => ConstCounter::new(value).encode(series)?,
            None => series.encode_gauge(&value)?,
        }
    }
    Ok(())
}

/// The arrays' threads keep the counts, so each scrape encodes a status of its own.
#[derive(Debug)]
struct Scrape(ServerStatus);

impl Scrape {
    fn states(&self, page: &mut DescriptorEncoder) -> fmt::Result {
        let running = self.0.arrays.iter().map(|report| (report.name(), report.state()));
        let unavailable = self.0.unavailable.iter().map(|array| (&*array.name, State::Failed));
        let samples = running.chain(unavailable).flat_map(|(array, present)| {
            [State::Healthy, State::Degraded, State::Failed].map(|state| {
                let labels = vec![("array", array.into()), ("state", state.to_string().into())];
                (labels, u64::from(state == present))
            })
        });
        let help = "1 for the state that it is in. One that did not start is failed.";
        family(page, "array_state", help, samples)
    }

    fn stripe_writes(&self, page: &mut DescriptorEncoder) -> fmt::Result {
        let samples = self.0.arrays.iter().flat_map(|report| {
            by_method(&report.array().writes_by_method).map(|(method, count)| {
                (vec![("array", report.name().into()), ("method", method.name().into())], count)
            })
        });
        let help = "Stripes written for clients, by how redundancy was updated.";
        family(page, "stripe_writes_total", help, samples)
    }

    fn durations(&self, page: &mut DescriptorEncoder) -> fmt::Result {
        let help = "How long the array took over clients' requests.";
        let mut family =
            page.encode_descriptor("request_duration_seconds", help, None, MetricType::Histogram)?;
        for report in &self.0.arrays {
            for (kind, latency) in report.requests.kinds() {
                let bounds = Latency::bounds().map(|bound| bound.as_secs_f64());
                let buckets: Vec<_> = bounds.chain([f64::INFINITY]).zip(latency.buckets).collect();
                let (sum, count) = (latency.total_seconds, latency.count());
                family
                    .encode_family(&[("array", report.name()), ("kind", kind)])?
                    .encode_histogram::<NoLabelSet>(sum, count, &buckets, None)?;
            }
        }
        Ok(())
    }
}

impl Collector for Scrape {
    fn encode(&self, mut page: DescriptorEncoder) -> fmt::Result {
        let (page, arrays) = (&mut page, || self.0.arrays.iter());
        self.states(page)?;
        for (name, help, value) in OF_ARRAYS {
            let samples = arrays().map(|it| (vec![("array", it.name().into())], value(it)));
            family(page, name, help, samples)?;
        }
        for (name, help, value) in OF_MEMBERS {
            let samples = arrays().flat_map(|report| {
                report.roles().map(|(slot, device)| {
                    let (array, path) = (report.name().into(), device.path.as_str().into());
                    (vec![("array", array), ("slot", slot.into()), ("path", path)], value(device))
                })
            });
            family(page, name, help, samples)?;
        }
        for (name, help, value) in OF_JOBS {
            let samples = arrays().filter_map(|report| {
                let (array, job) = (report.name().into(), report.array().job.as_ref()?);
                Some((vec![("array", array), ("kind", job.kind.to_string().into())], value(job)))
            });
            family(page, name, help, samples)?;
        }
        self.stripe_writes(page)?;
        self.durations(page)
    }
}

fn render(status: ServerStatus) -> Result<String> {
    let (mut registry, mut page) = (Registry::with_prefix("stripewise"), String::new());
    registry.register_collector(Box::new(Scrape(status)));
    encode(&mut page, &registry)?;
    // The encoder writes the smallest bounds as `8e-06`, and Prometheus 2 tells series apart by a
    // label's spelling. A user's text cannot match, since its quotes are escaped.
    for bound in Latency::bounds().map(|bound| bound.as_secs_f64()).filter(|&bound| bound < 1e-4) {
        let exponential = format!("{bound:e}").replace("e-", "e-0");
        page = page.replace(&format!("le=\"{exponential}\""), &format!("le=\"{bound}\""));
    }
    Ok(page)
}
