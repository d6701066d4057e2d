//! What every back end promises. Each case runs on all the back ends that it can apply to.
#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod backends;
mod blocks;
mod busy;
mod reopening;

/// Makes a test of each case in the named groups, in a module named after the back end.
macro_rules! suite {
    ($backend:ident: $($group:ident),*) => {
        mod $backend {
            $(suite!(@$group $backend);)*
        }
    };
    (@blocks $backend:ident) => {
        suite!(@cases $backend blocks:
            appends_of_any_length_read_back_at_once,
            misuse_is_refused_and_changes_nothing,
            a_freed_block_fails_through_every_clone,
            padding_adds_only_zeros_and_only_once,
            the_quota_counts_blocks_in_use,
            names_are_unique_and_claims_exclusive,
            a_removed_virtual_ssd_fails_through_every_handle,
            racing_appends_are_whole_or_refused
        );
    };
    (@busy $backend:ident) => {
        suite!(@cases $backend busy:
            a_block_being_written_can_only_be_read,
            a_refused_removal_leaves_every_block_readable,
            a_read_overtaken_by_a_free_gives_no_bytes
        );
    };
    (@reopening $backend:ident) => {
        suite!(@cases $backend reopening:
            a_close_keeps_exact_lengths_and_seals_the_blocks,
            a_close_keeps_quotas_and_removals,
            a_crash_keeps_what_was_synced
        );
    };
    (@cases $backend:ident $group:ident: $($case:ident),*) => {
        $(#[test]
        fn $case() {
            crate::backends::$backend(crate::$group::$case);
        })*
    };
}

// The `busy` cases stop a task at a known point, which takes the virtual clock.
suite!(mapped_file: blocks, reopening);
suite!(plain_file: blocks, reopening);
suite!(simulated_mapped_file: blocks, busy, reopening);
suite!(simulated_plain_file: blocks, busy, reopening);
suite!(drive_with_capacitor: blocks, busy, reopening);
suite!(drive_without_capacitor: blocks, busy, reopening);
// A conventional device has no recovery.
#[cfg(feature = "conventional")]
suite!(conventional_drive: blocks, busy);
