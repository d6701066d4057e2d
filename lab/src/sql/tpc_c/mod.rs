//! TPC-C: a wholesaler's orders, payments and deliveries.
//!
//! Money is in cents, and rates are in ten-thousandths, so that every sum is exact.

mod populate;
mod transactions;

use super::benchmark::{Benchmark, Workload, kind};
use super::random::Random;

pub(super) const BENCHMARK: Benchmark = Benchmark {
    name: "tpc-c",
    unit: "warehouses",
    default_units: 2,
    bytes: [1_000_000, 8_500_000],
    scaling: "each has a tenth of TPC-C's items and customers, and there is no think time",
    schema: include_str!("schema.sql"),
    populate: populate::populate,
    mix: &[
        kind("new_order", 45, true, transactions::new_order),
        kind("payment", 43, true, transactions::payment),
        kind("order_status", 4, false, transactions::order_status),
        kind("delivery", 4, true, transactions::delivery),
        kind("stock_level", 4, false, transactions::stock_level),
    ],
};

/// Of each warehouse.
const DISTRICTS: i64 = 10;

/// The constants C of NURand. Those for last names must differ by 65 to 119 between load and run.
const ITEM_SHIFT: i64 = 7911;
const CUSTOMER_SHIFT: i64 = 259;
const NAME_SHIFT_IN_LOAD: i64 = 157;
const NAME_SHIFT_IN_RUN: i64 = 223;

/// The cardinalities. NURand's masks shrink with them, and are TPC-C's at its full size.
#[derive(Clone, Copy)]
struct Sizes {
    items: i64,
    /// Of each district.
    customers: i64,
}

impl Sizes {
    fn of(workload: &Workload) -> Self {
        Self { items: 100_000 / workload.shrink, customers: 3000 / workload.shrink }
    }

    fn last_names(self) -> i64 {
        self.customers / 3
    }

    /// How many of a district's first orders are delivered already.
    fn delivered_orders(self) -> i64 {
        self.customers * 7 / 10
    }

    fn draw_item(self, random: &mut Random) -> i64 {
        random.skewed(mask_over(self.items / 16), ITEM_SHIFT, 1..=self.items)
    }

    fn draw_customer(self, random: &mut Random) -> i64 {
        random.skewed(mask_over(self.customers / 4), CUSTOMER_SHIFT, 1..=self.customers)
    }

    fn draw_last_name(self, random: &mut Random, shift: i64) -> String {
        last_name(random.skewed(mask_over(self.last_names() / 4), shift, 0..=self.last_names() - 1))
    }
}

/// All ones, and at least `count - 1`.
fn mask_over(count: i64) -> i64 {
    (count as u64).next_power_of_two() as i64 - 1
}

fn last_name(number: i64) -> String {
    const SYLLABLES: [&str; 10] =
        ["BAR", "OUGHT", "ABLE", "PRI", "PRES", "ESE", "ANTI", "CALLY", "ATION", "EING"];
    [100, 10, 1].map(|place| SYLLABLES[(number / place % 10) as usize]).concat()
}
