//! Whether a reshape can be done, and what it would come to. No I/O.

use serde::{Deserialize, Serialize};

use super::passes::{destination, route, slack_needed};
use crate::array::error::{Error, refuse};
use crate::array::members::Change;
use crate::base::units::format_size;
use crate::base::{BLOCK64, GIB};
use crate::format::{Areas, ArrayRecord, Reshape};
use crate::raid::{Geometry, SlotSet};

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct ReshapeRequest {
    /// Its member count includes the members being added.
    pub geometry: Geometry,
    /// Do not export new capacity, so that the members can be dropped again.
    pub keep_size: bool,
    /// Accept lower fault tolerance, a degraded start, and added members that hold data.
    pub force: bool,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct ReshapePreview {
    pub from: Geometry,
    pub to: Geometry,
    pub size_before: u64,
    pub size_after: u64,
    pub tolerance_before: usize,
    pub tolerance_after: usize,
    /// Allocated bytes, once for each pass.
    pub bytes_to_move: u64,
    pub passes: usize,
}

pub fn check_member_size(record: &ArrayRecord, name: &str, size: u64) -> Result<(), Error> {
    let needed = record.areas.member_size;
    if size < needed {
        let why = format!("{name} is too small: it has {size} bytes, and the array needs {needed}");
        return refuse(why, format!("use a device with at least {} bytes more", needed - size));
    }
    Ok(())
}

impl ReshapeRequest {
    /// Works it out for an array with `allocated` bytes, or why it cannot be done. Members that have
    /// been enlarged allow `larger` areas.
    pub(super) fn preview(
        &self,
        record: &ArrayRecord,
        (allocated, larger): (u64, Option<Areas>),
        added_sizes: &[u64],
    ) -> Result<ReshapePreview, Error> {
        let (from, to, size, areas) =
            (record.shape.geometry, self.geometry, record.size, record.areas);
        if record.reshape.is_some() {
            return refuse(
                "a reshape is under way already",
                "wait for it, or turn it back with `stripewise job cancel`",
            );
        }
        to.check(BLOCK64)
            .or_else(|error| refuse(error.to_string(), "choose another stripe unit"))?;
        let wanted = to.members().saturating_sub(from.members());
        if wanted != added_sizes.len() {
            let why =
                format!("{to} takes {wanted} new members, and {} were given", added_sizes.len());
            return refuse(why, "name each new member with --add");
        }
        added_sizes.iter().try_for_each(|&size| check_member_size(record, "a new member", size))?;
        if to.mean_depth(size) > areas.depth() {
            let why = format!(
                "{to} holds {}, and the array exports {}",
                format_size(to.capacity(areas.depth())),
                format_size(size)
            );
            return refuse(
                why,
                "the exported size never shrinks: add members, or replace them with larger ones",
            );
        }
        let Some(passes) = route(&areas, size, record.shape, to) else {
            let (needed, slack) = (format_size(slack_needed(&from, &to)), format_size(areas.slack));
            let why = format!(
                "moving from {from} to {to} needs about {needed} of slack on each member, and they have {slack}"
            );
            return refuse(why, "choose a smaller stripe unit");
        };
        let grows = from == to && larger.is_some() && !self.keep_size;
        let depth = larger.filter(|_| grows).unwrap_or(areas).depth();
        let size_after = if self.keeps_size(&from) { size } else { size.max(to.capacity(depth)) };
        if from == to && !grows && size_after - size <= size / 50 + 2 * to.band() {
            return refuse(
                format!("the array is {to} already, and its members have no room to grow into"),
                "give a new stripe unit, layout or level, add members, or enlarge all of them",
            );
        }
        Ok(ReshapePreview {
            from,
            to,
            size_before: size,
            size_after,
            tolerance_before: from.tolerance(),
            tolerance_after: to.tolerance(),
            bytes_to_move: allocated * passes.len() as u64,
            passes: passes.len(),
        })
    }

    /// Refuses what takes `force` and lacks it, and what the `missing` slots rule out.
    pub(super) fn check_consent(
        &self,
        preview: &ReshapePreview,
        missing: SlotSet,
    ) -> Result<(), Error> {
        let ReshapePreview { from, to, tolerance_before: before, tolerance_after: after, .. } =
            *preview;
        let may_do_without = to.survives(missing) && to.members() <= from.members();
        if !(missing.is_empty() || (self.force && may_do_without)) {
            let forced =
                if may_do_without { ", or pass --force to reshape without it" } else { "" };
            return refuse(
                "the array is degraded",
                format!("rebuild the missing member first{forced}"),
            );
        }
        if after < before && !self.force {
            let why = format!(
                "{to} survives the loss of {after} members, where the array now survives {before}"
            );
            return refuse(why, "pass --force to lower its fault tolerance");
        }
        Ok(())
    }

    /// A change of unit or rotation alone leaves the size as it is.
    pub(super) fn keeps_size(&self, from: &Geometry) -> bool {
        let roomier = self.geometry.mean_depth(GIB) < from.mean_depth(GIB);
        self.keep_size || !(roomier || self.geometry == *from)
    }
}

/// The change that sends a reshape back to where it came from.
pub(super) fn turn_back(record: &ArrayRecord, reshape: Reshape) -> Result<Change, Error> {
    let Reshape { origin, target, mut pass, .. } = reshape;
    pass.iter_mut().for_each(|pass| pass.upward = !pass.upward);
    let from = pass.as_ref().map_or(record.shape, destination);
    let Some(later) = route(&record.areas, record.size, from, origin) else {
        return refuse("there is no room to turn this reshape back", "let it finish");
    };
    let total = record.size * (later.len() + usize::from(pass.is_some())) as u64;
    Ok(Change::StartReshape {
        from: target,
        to: origin,
        total,
        keep_size: true,
        added: Vec::new(),
        pass,
    })
}
