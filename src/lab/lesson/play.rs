//! From a script to the frames that the page shows.

use anyhow::{Result, ensure};
use serde::Serialize;

use super::board::Board;
use super::costs::Costs;
use super::narrator::{Narrator, Step};
use super::rig::Rig;
use super::script::{Moment, Script};
use super::stage::Stage;
use crate::lab::explain::draw;
use crate::lab::explain::picture::Condition;
use crate::lab::simulate::in_virtual_time;

/// These bound the work for one request, and the size of its answer.
const MOST_MOVES: usize = 200;
const MOST_SHOWN: usize = 5;

#[derive(Serialize)]
pub struct Frame {
    /// The move that it belongs to.
    index: usize,
    title: &'static str,
    text: String,
    svg: String,
    costs: Vec<Costs>,
    moment: Moment,
    off: bool,
    degraded: bool,
}

/// The steps of each move from `script.from` on.
pub fn steps(script: &Script) -> Result<Vec<Vec<Step>>> {
    let (Script { setup, moves, from }, board) = (script.clone(), Board::new(&script.setup)?);
    ensure!(moves.len() <= MOST_MOVES, "an array takes {MOST_MOVES} moves: start again");
    ensure!(
        from < moves.len() && moves.len() - from <= MOST_SHOWN,
        "ask for the steps of the last 1 to {MOST_SHOWN} moves"
    );
    moves.iter().try_for_each(|it| board.check(&it.action))?;
    in_virtual_time(async move |_| {
        let mut rig = Rig::new(board, setup.mode).await?;
        let mut stage = Stage::new(board, setup.mode, |spot| rig.peek(spot));
        let mut shown = Vec::new();
        rig.warm_up().await?;
        for (index, next) in moves.iter().enumerate() {
            // A move's first steps show the survey of the move before it.
            let events = rig.make(next, index + 1 >= from).await;
            if index < from {
                events.iter().for_each(|(event, _)| stage.apply(event));
            } else {
                shown.push(Narrator::tell((board, setup.mode), &mut stage, &next.action, &events));
            }
        }
        Ok(shown)
    })
}

pub fn frames(script: &Script) -> Result<Vec<Frame>> {
    let frame = |index: usize, Step { title, text, picture, costs, moment }: Step| {
        let degraded = picture.disks.iter().any(|disk| disk.condition == Condition::Failed);
        let (svg, off) = (draw::inline(&picture), picture.power_is_off);
        Frame { index, title, text, svg, costs, moment, off, degraded }
    };
    let moves = steps(script)?.into_iter().zip(script.from..);
    Ok(moves.flat_map(|(steps, index)| steps.into_iter().map(move |it| frame(index, it))).collect())
}
