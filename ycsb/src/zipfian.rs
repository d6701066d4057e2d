//! Zipfian ranks by the approximation of Gray and others, as YCSB draws them.

const THETA: f64 = 0.99;

#[derive(Clone, Debug)]
pub(crate) struct Zipfian {
    items: u64,
    zeta: f64,
    zeta_of_two: f64,
    eta: f64,
    /// YCSB keeps this from the first item count, however the count grows.
    eta_numerator: f64,
}

impl Zipfian {
    pub(crate) fn new(items: u64) -> Self {
        // Below three items the formula divides zero by zero.
        let eta_numerator = 1.0 - (2.0 / items.max(3) as f64).powf(1.0 - THETA);
        let mut zipfian =
            Self { items: 0, zeta: 0.0, zeta_of_two: zeta(2), eta: 0.0, eta_numerator };
        zipfian.resize(items);
        zipfian
    }

    pub(crate) fn resize(&mut self, items: u64) {
        let items = items.max(1);
        if items != self.items {
            self.items = items;
            self.zeta = zeta(items);
            self.eta = self.eta_numerator / (1.0 - self.zeta_of_two / self.zeta);
        }
    }

    /// The rank, from 0, that a uniform draw from `0.0..1.0` stands for.
    pub(crate) fn rank(&self, uniform: f64) -> u64 {
        let scaled = uniform * self.zeta;
        if scaled < 1.0 {
            return 0;
        }
        if scaled < self.zeta_of_two {
            return 1;
        }
        let share = hundredth_power(self.eta * uniform - self.eta + 1.0);
        ((self.items as f64 * share) as u64).min(self.items - 1)
    }
}

/// The exponent is 1 / (1 − θ). Multiplying is faster than `powf`, and the same on every host.
fn hundredth_power(base: f64) -> f64 {
    let square = |value: f64| value * value;
    let to_4 = square(square(base));
    let to_32 = square(square(square(to_4)));
    square(to_32) * to_32 * to_4
}

/// The sum of i^−θ for i in `1..=items`, in constant time by the Euler–Maclaurin formula.
fn zeta(items: u64) -> f64 {
    const SUMMED: u64 = 32;
    static OFFSET: std::sync::LazyLock<f64> =
        std::sync::LazyLock::new(|| direct_sum(SUMMED) - growth(SUMMED));

    fn growth(items: u64) -> f64 {
        let n = items as f64;
        let third_order = THETA * (THETA + 1.0) * (THETA + 2.0) / (720.0 * n * n * n);
        n.powf(-THETA) * (n / (1.0 - THETA) + 0.5 - THETA / (12.0 * n) + third_order)
    }

    if items <= SUMMED { direct_sum(items) } else { *OFFSET + growth(items) }
}

fn direct_sum(items: u64) -> f64 {
    (1..=items).map(|item| (item as f64).powf(-THETA)).sum()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn zeta_equals_the_sum_and_ycsbs_constant() {
        for items in [1, 2, 32, 33, 1000, 200_000] {
            assert!((zeta(items) - direct_sum(items)).abs() < 1e-10, "{items}");
        }
        assert!((zeta(10_000_000_000) - 26.469_028_201_783_02).abs() < 1e-9);
    }

    #[test]
    fn ranks_stay_below_the_item_count() {
        for items in [1, 2, 3, 4, 1 << 40] {
            for uniform in [0.0, 0.5, 0.9, 1.0 - f64::EPSILON / 2.0] {
                assert!(Zipfian::new(items).rank(uniform) < items, "{items} {uniform}");
            }
        }
    }
}
