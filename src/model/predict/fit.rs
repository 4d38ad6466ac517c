//! The sizes of the predictor's terms, where theory gives only their form. `docs/models.md` says
//! on which cases they were fitted.

macro_rules! fit {
    ($($(#[$doc:meta])* $name:ident: $value:literal,)*) => {
        pub(super) struct Fit {
            $($(#[$doc])* pub $name: f64,)*
        }

        pub(super) const FIT: Fit = Fit { $($name: $value,)* };
    };
}

fit! {
    // Queues.
    /// How much of an open load's variation in arrivals a closed one has.
    closed_arrivals: 0.06,
    /// The power of the number of copies by which choosing the shortest queue cuts the wait.
    copy_choice: 1.05,
    /// How much longer than one queue the longest of many neighbouring queues is.
    longest_queue: 1.59,
    /// The power of a stage's width by which it comes to meet that queue.
    longest_onset: 0.75,
    /// How much of that vanishes when a stage uses every member.
    wide_relief: 0.17,
    /// How the wait for queues that drift apart by chance grows with the log of the width.
    longest_drift: 0.30,

    // Arms and platters.
    /// The commands that a drive can choose among, for each that waits on average.
    queue_choice: 0.75,
    /// How far idle mirror arms divide the disk between them.
    nearer_arm: 0.79,
    /// How much of that is lost when they are busy.
    nearer_arm_busy: 0.75,
    /// And how much when they write.
    arms_rejoin: 0.30,
    /// The power of the members that a stage leaves out by which their arms come to differ.
    arms_alike: 0.15,
    /// How much arms differ when other requests move them.
    arms_busy: 0.56,
    /// The share of the seeks' deviation that sets the members of a stage apart.
    seek_spread: 0.60,
    /// The power of the idle share that is the chance of an arm staying between read and write.
    revisit: 1.62,
    /// The power of the width by which all arms staying is rarer than one staying.
    all_calm: 0.81,
    /// How much longer than usual that write queues, behind what its read held up.
    revisit_wait: 1.62,
    /// The power of the width by which a write to flash meets more reads.
    flash_neighbours: 0.30,
    /// The chance that a busy drive that reorders takes that write next.
    revisit_reordered: 0.34,
    /// The share of rotation's variance that spindles in step keep.
    in_step: 0.26,
    /// The share of the seeks' variance that all members of a full-width stage have in common.
    common_seek: 0.65,
    /// How readily another stream comes between two requests of a run. It was not fitted.
    run_interleaving: 1.00,

    // Logs and intent marks.
    /// How fast the chance of finding a write under way grows with the load.
    log_busy: 1.33,
    /// The share of that write which is left to wait for.
    log_residual: 0.94,
    /// The power of their time in the log by which clients fall into one group.
    log_in_step: 1.41,
    /// The turns that the slowest copy waits for its platter.
    log_turn: 0.77,
    /// How readily another visit moves an arm away from the log.
    log_disturbed: 1.44,
    /// The share of a frame's time that shows when a write's edges are logged beside it.
    beside_direct: 0.64,
    /// The same for the record of a direct write.
    record_alongside: 0.07,
    /// The turns that further pages of the map add on one member.
    map_turns: 0.47,
    /// The map writes that an unmarked direct write waits for.
    mark_wait: 1.31,
    /// The flushes that one adds when it finds others under way.
    flush_wait: 0.68,

    // Destage and settle.
    /// The share of a piece's work that piles up on parity members within a stripe.
    parity_pile: 0.88,
    /// A batch's slowest member, against the normal approximation.
    batch_spread: 0.90,
    /// The share of its part of a batch that a drive has to choose among.
    sweep_choice: 1.36,
    /// The power of those choices by which its seeks lengthen.
    sweep_reach: 0.47,
    /// And by which its waits for the platter shorten.
    sweep_turn: 0.88,
    /// How much more thickly than on average dirty blocks lie ahead of the sweep.
    sweep_density: 2.81,
    /// How much of the lesser of latency and transfer flash fails to hide in a batch.
    flash_overlap: 0.00,
    /// A table page's cost, against a sorted write's.
    page_cost: 0.56,
    /// The settles that overlapping writes force, against the birthday estimate.
    collisions: 0.53,
    /// A settle's cost to a member, in writes of the superblock.
    settle_cost: 4.11,
    /// The share of a member's burst that a client waits out.
    meets_batch: 0.84,
    /// How much of a batch's wait for its slowest member blocked clients share.
    stall_tail: 0.62,
    /// The members' time with the cache full, against the sum of the demands.
    destage_loss: 1.00,
    /// How much of a batch's wait for its slowest member other batches fail to fill.
    batch_overlap: 0.22,
    /// The places in the M/M/1/K queue.
    cache_room: 3.75,
    /// And further places for each batch that fits in the cache.
    cache_room_batches: 1.25,
    /// The power of the destage load by which the cache fills.
    fills: 3.00,

    // Sequential runs. These are estimates from the engine's code, and were not fitted.
    /// The requests of a run that come before read-ahead helps.
    ahead_start: 2.50,
    /// The mean depth of read-ahead, as a share of the run.
    ahead_depth: 0.30,
    /// The share of that depth which is read past the run's end.
    ahead_waste: 0.70,
    /// The fetches in flight besides one, for each that the depth holds.
    ahead_overlap: 0.50,
    /// The share of a stream's part of the cache that is destaged together.
    run_kept: 1.00,
}
