//! Notices devices that are pulled from an idle array, and local ones that come back under any name.
//!
//! It needs no udev. While nothing is missing it reads no disk, and otherwise each only once.

use std::collections::HashMap;
use std::rc::Rc;
use std::time::Duration;

use anyhow::bail;
use tokio::task::spawn_blocking;
use tokio::time::sleep;
use tracing::debug;

use super::copies::goes_with_others;
use super::served::ServedArray;
use super::sight::{Sight, look};
use super::status::is_away;
use super::stop::Stop;
use crate::member::{self, discover};

const PERIOD: Duration = Duration::from_secs(3);
/// A device that may be of this array, and has not been taken back, is offered again after this many periods.
const OFFER_AGAIN: u64 = 5;

pub async fn keep_looking(served: Rc<ServedArray>, stop: Stop) {
    while !stop.is_raised() {
        sleep(PERIOD).await;
        served.array().operator().look_round();
    }
}

/// What a name held when it was last read.
struct Seen {
    stamp: String,
    is_ours: bool,
}

pub async fn keep_seeking(served: Rc<ServedArray>, stop: Stop) {
    let (mut seen, config) = (HashMap::<String, Seen>::new(), served.config.borrow().clone());
    // A filesystem that hangs must not stop the array's thread.
    let on_disks = spawn_blocking(move || {
        let is_disk =
            |name: &String| member::identity(name).is_some_and(|it| it.starts_with("device"));
        config.uuid.is_some() || config.devices().any(is_disk)
    });
    let on_disks = on_disks.await.unwrap_or(false);
    for round in (0..).take_while(|_| !stop.is_raised() && !served.array().read_only()) {
        sleep(PERIOD).await;
        let (report, config) = (served.report(0), served.config.borrow().clone());
        if !report.devices().any(is_away) {
            continue;
        }
        let mut names: Vec<_> = report.devices().map(|device| device.path.clone()).collect();
        names.extend(config.devices().cloned());
        let listed = spawn_blocking(move || {
            names.extend(discover::under(&config.search));
            names.extend(on_disks.then(discover::block_devices).into_iter().flatten());
            let stamped =
                |name: String| Some((member::identity(&name)?, discover::stamp(&name)?, name));
            discover::distinct(names).into_iter().filter_map(stamped).collect::<Vec<_>>()
        });
        for (identity, stamp, name) in listed.await.unwrap_or_default() {
            let known = seen.get(&name).filter(|it| it.stamp == stamp).map(|it| it.is_ours);
            let is_due = known.is_none_or(|is_ours| is_ours && round % OFFER_AGAIN == 0);
            if is_due && !served.array().operator().holds(&identity) {
                let is_ours = offer(&served, &name).await;
                seen.extend(is_ours.map(|is_ours| (name, Seen { stamp, is_ours })));
            }
        }
    }
}

/// Offers a device to the array. Says whether the array might want it, if it could be opened.
async fn offer(served: &ServedArray, name: &String) -> Option<bool> {
    let (info, report) = match look(name).await {
        Sight::Member(member, report) => (member.info().clone(), report),
        Sight::Other => {
            let is_late_spare = served.config.borrow().spares.contains(name)
                && served.left_out.borrow().contains(name);
            if is_late_spare {
                served.add_spares(std::slice::from_ref(name)).await;
            }
            return Some(false);
        }
        Sight::Unread(_) => return Some(true),
        Sight::Unopened(_) => return None,
    };
    let array = served.array();
    let operator = array.operator();
    let is_named = served.config.borrow().devices().any(|listed| listed == name);
    let is_wanted = is_named || served.config.borrow().uuid.is_some();
    if report.uuid != array.uuid() || report.dismissed {
        return Some(false);
    } else if operator.expects(report.member_uuid, &info, is_wanted) {
        let taken = async {
            if !is_named && let Some(why) = goes_with_others(&report, &operator.connected()).await {
                bail!(why);
            }
            Ok(operator.take_back(served.open_member(name).await?).await?)
        };
        taken.await.unwrap_or_else(|cause| debug!("{name} cannot be taken back yet: {cause:#}"));
    }
    Some(true)
}
