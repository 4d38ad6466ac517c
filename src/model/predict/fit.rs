//! The sizes of the predictor's terms, where theory gives only their form.
//! `docs/internals/models.md` says on which cases they were fitted.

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
    /// How readily another stream comes between two requests of a run. It was not fitted.
    run_interleaving: 1.00,

    // Logs and intent marks.
    /// How fast the chance of finding a write under way grows with the load.
    log_busy: 0.55,
    /// The share of that write which is left to wait for.
    log_residual: 0.83,
    /// The power of their time in the log by which clients come to take turns in two groups.
    log_in_turns: 11.10,
    /// How much of their extra work the members that hold the log's head impose on all.
    log_hot: 0.19,
    /// The same for those that hold the map.
    map_hot: 0.28,
    /// The power of the share of the members that requests use by which that grows.
    hot_width: 3.23,
    /// The turns that the slowest copy waits for its platter.
    log_turn: 0.50,
    /// How readily another visit moves an arm away from the log.
    log_disturbed: 2.20,
    /// The share of a frame's time that a direct write waits when its record needs the same member.
    record_meets: 1.02,
    /// The records that its edges add to the log's work.
    edge_frames: 0.65,
    /// The dirty edges that a direct write meets, against those that the low-water mark holds.
    edges_met: 0.60,
    /// The writes whose edges have not yet aged out, against those that the members could take.
    edges_aged: 0.30,
    /// The life of an intent mark, against the engine's timers.
    mark_life: 1.03,
    /// The regions that are marked ahead of a false stream, against those of a true one.
    mark_lead: 1.99,
    /// The share of the time between settles for which a mark outlives its timer.
    mark_stays: 0.16,
    /// How much of the map's share goes once all members are busy.
    map_busy: 0.47,
    /// What the seek back from the map adds to that work, against its length.
    map_return: 7.62,
    /// The commands that a drive chooses among before a frame, for each that waits.
    log_choice: 2.42,
    /// And before it reads a page of the table.
    table_choice: 0.94,
    /// What a stage of data waits for an arm that was at the table, against that arm's extra way.
    straggler: 0.51,
    /// And against the deviation of seeks.
    straggler_spread: 1.03,
    /// What a stage at the table waits for an arm that was not there.
    table_straggler: 0.68,
    /// The power of their share of time off the table by which mirror arms still divide the disk.
    table_rejoins: 1.43,
    /// The power of what reordering leaves of a seek by which it shortens a detour.
    zone_gathering: 0.57,
    /// A map write's time on its busy members, against that on an average one.
    map_round: 2.18,
    /// The map writes that an unmarked direct write waits for.
    mark_wait: 0.79,
    /// How fast the chance of finding a flush under way grows with the flushes of others.
    flush_overlap: 0.65,

    // Destage and settle.
    /// The share of a piece's work that piles up on the parity members of its band.
    parity_pile: 0.74,
    /// How much that pile adds to what a drive has to choose among.
    pile_choice: 0.70,
    /// A batch's slowest member, against the normal approximation.
    batch_spread: 2.87,
    /// The share of its part of a batch that a drive has to choose among.
    sweep_choice: 0.33,
    /// The power of those choices by which its seeks lengthen.
    sweep_reach: 0.58,
    /// And by which its waits for the platter shorten.
    sweep_turn: 0.84,
    /// How much more thickly than on average dirty blocks lie ahead of the sweep.
    sweep_density: 2.22,
    /// The same for pieces of several blocks.
    sweep_density_runs: 0.32,
    /// And within the bands that a batch takes.
    band_density: 1.45,
    /// The cost of reading a table page, against a sorted access's.
    page_read: 0.32,
    /// And of writing one.
    page_write: 1.34,
    /// The settles that a direct write waits for, for each that is forced.
    settle_wait: 2.21,
    /// How much of that is counted already where clients are blocked by background work.
    settle_twice: 0.96,
    /// The settles that overlapping writes force, against the birthday estimate.
    collisions: 1.00,
    /// A settle's cost to a member, in writes of the superblock.
    settle_cost: 0.47,
    /// The share of a member's burst that a client waits out.
    meets_batch: 0.60,
    /// How much of a batch's wait for its slowest member blocked clients share.
    stall_tail: 0.23,
    /// The members' time with the cache full, against the sum of the demands.
    destage_loss: 0.90,
    /// How much of a batch's wait for its slowest member other batches fail to fill.
    batch_overlap: 0.18,
    /// The places in the M/M/1/K queue.
    cache_room: 0.83,
    /// And further places for each batch that fits in the cache.
    cache_room_batches: 4.43,
    /// The power of the destage load by which the cache fills.
    fills: 2.44,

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
