//! The sizes of the model's terms, where theory gives only their form. `stripewise validate fit`
//! finds them.

macro_rules! fit {
    ($($(#[$doc:meta])* $name:ident: $value:literal,)*) => {
        #[derive(Clone, Copy, Debug)]
        pub struct Fit {
            $($(#[$doc])* pub(super) $name: f64,)*
        }

        pub const FIT: Fit = Fit { $($name: $value,)* };

        impl Fit {
            /// Each constant, with its name.
            pub fn terms(&mut self) -> Vec<(&'static str, &mut f64)> {
                vec![$((stringify!($name), &mut self.$name),)*]
            }
        }
    };
}

fit! {
    // Queues.
    /// How much of an open load's variation in arrivals a closed one has.
    closed_arrivals: 0.09,
    /// The power of the number of copies by which choosing the shortest queue cuts the wait.
    copy_choice: 1.24,
    /// The same where writes hold up the copies.
    copy_choice_writes: 1.16,
    /// The share of its wait that is left when there is no third client to take the other copy.
    copy_floor: 0.70,
    /// The power of the share of their visits in common by which two members act as one.
    team_strictness: 4.00,
    /// How far the queues of one team still differ, on spindles that do not turn together.
    team_drift: 0.37,
    /// How the longest of a stage's queues grows with the log of their number.
    longest_queue: 0.75,
    /// How the wait for queues that drift apart by chance grows with the log of the width.
    longest_drift: 0.37,

    // Arms and platters.
    /// The commands that a drive can choose among, for each that waits on average.
    queue_choice: 0.69,
    /// How far idle mirror arms divide the disk between them.
    nearer_arm: 0.64,
    /// How much of that is lost when they write.
    arms_rejoin: 0.74,
    /// The share of the seeks' deviation that sets the members of a stage apart.
    seek_spread: 0.78,
    /// The power of the idle share that is the chance of an arm staying between read and write.
    revisit: 5.74,
    /// The power of the width by which all arms staying is rarer than one staying.
    all_calm: 0.05,
    /// How much longer than usual that write queues on a member, behind what its read held up there.
    revisit_wait: 1.97,
    /// And what it queues besides, where all of its members work as one.
    lockstep_wait: 0.12,
    /// The turns that the slowest member loses, where visits hop over gaps.
    hop_miss: 0.21,
    /// The members, among busy drives that reorder, that take such a write next.
    revisit_reordered: 1.26,
    /// The share of the seeks' variance that all members of a full-width stage have in common.
    common_seek: 0.13,
}
