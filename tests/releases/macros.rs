// What the generated programs share.

/// Both paths lead to one item. Two globs that bring different items of one name are an error.
macro_rules! same {
    ($($first:ident)::+, $($second:ident)::+) => {
        #[deny(ambiguous_glob_imports)]
        const _: () = {
            mod paths {
                mod first { pub use ::$($first)::+ as Item; }
                mod second { pub use ::$($second)::+ as Item; }
                pub use {first::*, second::*};
            }
            use paths::Item as _;
        };
    };
}

/// Casts of an enum's variants give these numbers.
macro_rules! discriminants {
    ($enum:ty: $($variant:ident = $number:literal),*) => {
        $(const _: () = assert!(
            <$enum>::$variant as i128 == $number,
            concat!(stringify!($variant), " has a new number; add variants at the end"),
        );)*
    };
}
