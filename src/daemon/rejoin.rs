//! Brings back remote members that dropped out, or were absent at the start.

use std::rc::Rc;
use std::time::Duration;

use anyhow::{Result, ensure};
use futures_util::future::join_all;
use tokio::time::{Instant, sleep};
use tracing::{debug, info};

use super::served::ServedArray;
use super::sight::report_of;
use super::stop::Stop;
use crate::nbd::Uri;

const FIRST_PAUSE: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_secs(20);
/// The pause shrinks again only after this long without a loss, so that a member that fails as
/// soon as it is back does not keep the array catching it up.
const CALM: Duration = Duration::from_secs(300);

/// It sets no timer while no remote member is absent.
pub async fn keep_trying(served: Rc<ServedArray>, stop: Stop) {
    let (mut pause, mut last_try) = (FIRST_PAUSE, Instant::now());
    while !served.array().read_only() {
        if absent(&served).is_empty() {
            served.changed.notified().await;
            continue;
        }
        if last_try.elapsed() > CALM {
            pause = FIRST_PAUSE;
        }
        sleep(pause).await;
        join_all(absent(&served).iter().map(async |uri| match rejoin(&served, uri, &stop).await {
            Ok(()) => info!("reconnected to {uri}"),
            Err(cause) => debug!("{uri} is still away: {cause:#}"),
        }))
        .await;
        (pause, last_try) = ((pause * 2).min(LONGEST_PAUSE), Instant::now());
    }
}

fn absent(served: &ServedArray) -> Vec<String> {
    let mut names = served.array().absent_paths();
    names.extend(served.left_out.borrow().iter().cloned());
    names.extend(served.lost_spares());
    names.retain(|name| Uri::is_uri(name));
    names.sort();
    names.dedup();
    names
}

async fn rejoin(served: &ServedArray, uri: &str, stop: &Stop) -> Result<()> {
    let member = served.open_unattended(uri).await?;
    // A blank spare, or one that the array forgot when a start found it absent and half filled.
    let is_new = report_of(&member).await.is_none_or(|it| {
        it.state == "rebuilding" && served.left_out.borrow().iter().any(|name| name == uri)
    });
    ensure!(
        !stop.is_raised() && absent(served).iter().any(|name| name == uri),
        "it is no longer wanted"
    );
    match is_new {
        true => drop(served.array().add(member, false).await?),
        false => served.array().operator().take_back(member).await?,
    }
    served.left_out.borrow_mut().retain(|name| name != uri);
    Ok(())
}
