//! The guided lesson. Its words say what to watch for; its figures all come from playing it.

use serde::Serialize;

use super::script::Action::{Burst, Drain, Fail, Look, PowerOn, Read, Rebuild, Rot, Write};
use super::script::{Action, Mode, Moment, Move, Script, Setup};
use crate::base::BLOCK64;

#[derive(Serialize)]
pub struct Chapter {
    pub title: &'static str,
    pub text: &'static str,
    pub script: Script,
}

fn chapter(title: &'static str, text: &'static str, mode: Mode, actions: &[Action]) -> Chapter {
    let layout = "left-symmetric".into();
    let setup = Setup { level: "5".into(), members: 5, unit: BLOCK64, layout, mode };
    let moves = [Look].iter().chain(actions).cloned().map(Move::from).collect();
    Chapter { title, text, script: Script { setup, moves, from: 0 } }
}

/// The power fails between a small write's two writes in place, and then another disk fails.
fn crash(title: &'static str, text: &'static str, mode: Mode) -> Chapter {
    let mut chapter = chapter(title, text, mode, &[Write(1..2), Fail(3), PowerOn, Read(3..4)]);
    chapter.script.moves[1].cut = Some(Moment { placed: 1, others: 0 });
    chapter
}

fn raid6() -> Chapter {
    let mut chapter = chapter(
        "RAID6",
        "A second parity block, Q, is a sum too, but each block is first multiplied by its own power \
         of g in a field of 256 values. P and Q make two equations, which is enough to solve for \
         two lost blocks.",
        Mode::Bare,
        &[Write(1..2), Fail(1), Fail(2), Read(0..2)],
    );
    (chapter.script.setup.level, chapter.script.setup.members) = ("6".into(), 6);
    chapter
}

pub fn chapters() -> Vec<Chapter> {
    let rot = [Rot { slot: 1, row: 0 }, Read(1..2)];
    vec![
        chapter(
            "A small write",
            "RAID5 deals data blocks (D) across its disks. Each row, or stripe, also has a parity \
             block (P): the XOR (⊕) of its data. A write must keep that true, so one small write \
             becomes four accesses. A star marks a new value.",
            Mode::Bare,
            &[Write(1..2)],
        ),
        chapter(
            "Wider writes",
            "When most of a stripe is new, it is cheaper to read the part that stays. When all of it \
             is new, nothing needs reading. The planner weighs the methods for each stripe.",
            Mode::Bare,
            &[Write(0..3), Write(4..8)],
        ),
        chapter(
            "Losing a disk",
            "As x ⊕ x = 0, any block of a stripe is the XOR of the others. So the array can still read \
             a failed disk's data, write it into the parity alone, and fill a new disk.",
            Mode::Bare,
            &[Fail(1), Read(1..2), Write(1..2), Rebuild],
        ),
        crash(
            "The write hole",
            "Data and parity lie on different disks, and cannot be written in the same instant. Here \
             the power fails between the two, and then another disk fails. Watch D3, which nobody \
             writes.",
            Mode::Bare,
        ),
        crash(
            "A log closes the hole",
            "The same write, cut and failure, on the engine that the server runs. The new data and \
             parity are in a log, and flushed, before either goes in place. The next start makes \
             both writes twice: it repeats the logged ones, which mends the stripe, and then puts \
             every logged block in place afresh, not knowing which already is. Watch D3 again.",
            Mode::Log,
        ),
        chapter(
            "Rot",
            "A disk can return wrong bytes and report no error. Bare RAID does not look at parity when \
             it reads, and passes them on.",
            Mode::Bare,
            &rot,
        ),
        chapter(
            "Healing",
            "The engine keeps a checksum of each block. One that fails it is read again, in case \
             that was a passing fault. It is then computed from the rest of its stripe, and written \
             back.",
            Mode::Log,
            &rot,
        ),
        chapter(
            "The cache",
            "Once a write is in the log, there is no hurry to put it in place, or destage it. Dirty \
             blocks wait in the cache and meet their neighbours, and whole stripes go first since \
             they need no reads. A block counts as dirty from its arrival, just before its reply, \
             until its whole batch is done. The water marks are scaled down to this small array.",
            Mode::Cache,
            &[Burst, Drain],
        ),
        raid6(),
    ]
}
