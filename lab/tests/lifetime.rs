//! Whole-life simulation.

#![allow(clippy::unwrap_used)]

use flashblox_lab::Progress;
use flashblox_lab::lifetime::Workload::{Changing, ChannelKiller, DieKiller, Mixed};
use flashblox_lab::lifetime::{Lifetime, LifetimeRun, WearPolicy, Workload};

fn lifetime(workload: Workload) -> Lifetime {
    Lifetime::new(workload, "flashblox").unwrap()
}

/// The runs of `none`, `paper` and `default`.
fn runs(lifetime: Lifetime) -> [LifetimeRun; 3] {
    lifetime.run(&Progress::silent()).unwrap().runs.try_into().unwrap()
}

#[test]
fn default_reaches_98_percent_under_both_killers_after_paying_for_its_swaps() {
    let (drive_life_erases, swap_erases) = (64.0 * 4096.0 * 10_000.0, 8.0 * 4096.0);
    for (workload, places) in [(ChannelKiller, 16), (DieKiller, 64)] {
        // 28 die killers load the channels unevenly as well as the dies.
        for killers in [1, 2, 15, 28].into_iter().filter(|&killers| killers < places) {
            let [none, paper, default] = runs(lifetime(workload).killers(killers));
            let unlevelled_share = f64::from(killers) / f64::from(places);
            assert!((none.share_of_ideal - unlevelled_share).abs() < 1e-5 && none.swaps == 0.0);
            assert!(default.share_of_ideal >= 0.98, "{workload} {killers}: {default:?}");
            for run in [paper, default] {
                assert_eq!(run.swap_erases, run.swaps * swap_erases);
                // All erases, which the imbalance gives, are the tenants' and the swaps'.
                let spent = run.share_of_ideal + run.swap_erases / drive_life_erases;
                assert!((spent - 1.0 / run.imbalance).abs() < 1e-4, "{run:?}");
            }
        }
    }
}

#[test]
fn a_drive_that_starts_half_worn_lasts_half_as_long() {
    let years = |prior| runs(lifetime(ChannelKiller).set("prior_erase_cycles", prior).unwrap());
    assert!((years("5000")[0].years / years("0")[0].years - 0.5).abs() < 1e-3);
}

#[test]
fn years_follow_from_capacity_cycles_and_rate() {
    // A channel of 64 GiB, 10,000 times over at 64 MB/s.
    let channel_years = (64u64 << 30) as f64 * 10_000.0 / 64e6 / (365.25 * 86_400.0);
    let [none, ..] = runs(lifetime(ChannelKiller));
    assert!((none.years / channel_years - 1.0).abs() < 1e-4);
    assert!((none.ideal_years / channel_years - 16.0).abs() < 1e-3);
}

#[test]
fn the_papers_rule_reaches_the_papers_95_percent_under_both_killers_with_its_swaps_paid() {
    // 16 channels of 640 TB, with a swap for every 24 TB. A die has a quarter of each.
    for (workload, swaps) in [(ChannelKiller, 400.0..=427.0), (DieKiller, 1_600.0..=1_707.0)] {
        let [_, paper, _] = runs(lifetime(workload));
        assert!(paper.share_of_ideal > 0.95 && swaps.contains(&paper.swaps), "{paper:?}");
    }
}

#[test]
fn default_keeps_95_percent_whenever_a_killers_load_evens_out() {
    for (workload, days) in
        [(ChannelKiller, 200.0), (ChannelKiller, 1_500.0), (DieKiller, 200.0), (DieKiller, 7_000.0)]
    {
        let [none, _, default] = runs(lifetime(workload).even_after_days(days));
        assert!(none.share_of_ideal < 0.07 && default.share_of_ideal > 0.95, "{days}: {default:?}");
    }
    // Without swaps, the killer's channel has then used 100 of its 124.3 days.
    let [none, ..] = runs(lifetime(ChannelKiller).even_after_days(100.0));
    assert!((none.years * 365.25 - (100.0 + 24.28 * 16.0)).abs() < 1.0, "{none:?}");
}

#[test]
fn default_keeps_95_percent_on_its_worst_drive_when_loads_change() {
    for days in [30.0, 365.0] {
        let changing = lifetime(Changing).drives(8).tenancy_days(days);
        let results = changing
            .policies([WearPolicy::None, WearPolicy::Default])
            .run(&Progress::silent())
            .unwrap();
        let [none, default] = &results.runs[..] else { unreachable!() };
        assert!(none.share_of_ideal < 0.7 && default.worst_share_of_ideal > 0.95, "{default:?}");
    }
}

#[test]
fn mixed_tenants_follow_the_seed_and_default_copes_with_their_changes() {
    let mixed = lifetime(Mixed).drives(4).erase_mb_per_s([0.0, 1.0, 4.0, 20.0]);
    let json = |seed| {
        let results = mixed.clone().seed(seed).run(&Progress::silent()).unwrap();
        serde_json::to_string(&results.runs).unwrap()
    };
    assert_eq!(json(1), json(1));
    assert_ne!(json(1), json(2));
    for (tenants, days) in [(1, 0.0), (4, 90.0), (16, 365.0)] {
        let [none, _, default] = runs(mixed.clone().tenants(tenants).tenancy_days(days));
        assert!(none.share_of_ideal < 0.8 && default.worst_share_of_ideal > 0.97, "{default:?}");
        assert_eq!(default.p99_years, None);
    }
}

#[test]
fn measured_erase_rates_cover_what_each_workload_writes() {
    let lifetime = lifetime(Mixed).drives(1).policies([WearPolicy::None]);
    let rates = lifetime.run(&Progress::silent()).unwrap().erase_rates;
    let rate = |name| rates.iter().find(|rate| rate.workload == name).unwrap().erase_mb_per_s;
    assert_eq!(rates.len(), 14);
    // 5,000 updates of 1 KB a second, and 500 commits of four pages. Cleaning adds to both,
    // and checkpoints to the second.
    assert!((5.0..40.0).contains(&rate("ycsb-a")), "{rates:?}");
    assert!((8.0..60.0).contains(&rate("sql:tpc-b")), "{rates:?}");
    assert!(rate("ycsb-c") < 1.0, "{rates:?}");
}

#[test]
fn a_drive_of_one_channel_or_one_cycle_still_runs() {
    for (field, value) in
        [("channels", "1"), ("rated_erase_cycles", "1"), ("dies_per_channel", "1")]
    {
        for run in runs(lifetime(DieKiller).set(field, value).unwrap()) {
            assert!(run.share_of_ideal > 0.0 && run.share_of_ideal <= 1.0, "{field}: {run:?}");
        }
    }
}

#[test]
fn a_fast_tenant_late_in_a_very_long_life_still_wears_the_drive_out() {
    let rates = [1e-6, 1e-6, 1e-6, 1e6];
    let mixed = lifetime(Mixed).tenants(1).drives(10).tenancy_days(1e6).erase_mb_per_s(rates);
    let [none, ..] = runs(mixed.set("rated_erase_cycles", "1").unwrap());
    assert!(none.years > 100.0 && none.share_of_ideal > 0.06, "{none:?}");
}

#[test]
fn impossible_settings_are_named() {
    for (lifetime, expected) in [
        (lifetime(ChannelKiller).killers(17), "killers on this drive must be from 1 to 16"),
        (lifetime(DieKiller).killers(0), "from 1 to 64, not 0"),
        (lifetime(DieKiller).tenants(2), "that is for mixed"),
        (lifetime(DieKiller).erase_mb_per_s([0.0, 1.0]), "erase rate"),
        (lifetime(Changing).even_after_days(9.0), "that is for channel-killer"),
        (lifetime(DieKiller).even_after_days(f64::NAN), "until the load is even"),
        (lifetime(Changing).tenancy_days(1e-3).drives(1), "longer tenancy"),
        (lifetime(DieKiller).live_share(1.5), "live share"),
        (lifetime(DieKiller).policies([]), "policies"),
        (lifetime(DieKiller).set("prior_erase_cycles", "10000").unwrap(), "less than rated"),
        (lifetime(Mixed).erase_mb_per_s([0.0]), "erase rate"),
        (lifetime(Mixed).erase_mb_per_s([f64::NAN]), "erase rate"),
        (lifetime(Mixed).erase_mb_per_s([1e-6]).policies([WearPolicy::None]), "longer tenancy"),
        (lifetime(Mixed).tenancy_days(-1.0), "tenancy"),
        (lifetime(Mixed).drives(0), "drives"),
    ] {
        let message = lifetime.run(&Progress::silent()).unwrap_err().to_string();
        assert!(message.contains(expected), "{message}");
    }
}
