//! Sets of a stripe's members.

/// The most members that a [`Members`] can hold.
pub(super) const MAX_STRIPE_WIDTH: usize = u32::BITS as usize;

/// A set of the members of one stripe, by number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Members(u32);

impl Members {
    pub(super) const NONE: Self = Self(0);

    /// Every member of a stripe of `width` pages, which is at least 1.
    pub(super) fn all(width: u32) -> Self {
        Self(u32::MAX >> (u32::BITS - width))
    }

    pub(super) fn with(self, member: u32) -> Self {
        Self(self.0 | (1 << member))
    }

    pub(super) fn without(self, member: u32) -> Self {
        Self(self.0 & !(1 << member))
    }

    pub(super) fn union(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    pub(super) fn difference(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }

    pub(super) fn contains(self, member: u32) -> bool {
        self.0 & (1 << member) != 0
    }

    pub(super) fn len(self) -> u32 {
        self.0.count_ones()
    }

    pub(super) fn is_empty(self) -> bool {
        self == Self::NONE
    }

    /// The members in rising order.
    pub(super) fn iter(mut self) -> impl Iterator<Item = u32> {
        std::iter::from_fn(move || {
            let lowest = (!self.is_empty()).then(|| self.0.trailing_zeros())?;
            self = self.without(lowest);
            Some(lowest)
        })
    }
}

impl FromIterator<u32> for Members {
    fn from_iter<I: IntoIterator<Item = u32>>(members: I) -> Self {
        members.into_iter().fold(Self::NONE, Self::with)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_narrowest_and_widest_stripes_fit() {
        assert!(Members::all(1).iter().eq([0]));
        assert!(Members::all(32).iter().eq(0..32));
        assert!(Members::all(32).difference(Members::all(30)).without(30).iter().eq([31]));
    }
}
