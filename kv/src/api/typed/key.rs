//! Keys whose bytes order as they do. `docs/format.md` gives the encodings.
//!
//! A tuple is its fields in a row. A string that ends the key is stored as it is. Any other has its
//! zeros escaped and a terminator, so that no field's bytes begin another's.

const ESCAPED_ZERO: [u8; 2] = [0, 0xff];
const TERMINATOR: [u8; 2] = [0, 0];

/// The key type of a [`Table`](super::Table): an integer of fixed width, `bool`, `String`,
/// `Vec<u8>`, `[u8; N]`, or a tuple of up to six of these. Keys are stored in the order of `Ord`.
#[diagnostic::on_unimplemented(
    note = "a key is an integer of fixed width, `bool`, `String`, `Vec<u8>`, `[u8; N]` or a tuple of them"
)]
pub trait Key: Stored + AsKey<Self> {}

/// A key of type `K`, or a borrowed form of one: `&K`, `&str` for a `String`, `&[u8]` for a
/// `Vec<u8>`, or a tuple of such.
#[diagnostic::on_unimplemented(message = "`{Self}` cannot stand for a key of type `{K}`")]
pub trait AsKey<K>: Encode<K> {}

/// Cannot be named outside the crate, so the set of encodings is closed.
pub trait Stored: Sized {
    /// The first field, or all of a key that is no tuple.
    type First;
    const FIELDS: usize = 1;

    /// As a table records it.
    fn name() -> String;

    fn decode(bytes: &mut &[u8], ends_key: bool) -> Option<Self>;
}

/// Cannot be named outside the crate.
pub trait Encode<K> {
    fn encode(&self, out: &mut Vec<u8>, ends_key: bool);
}

pub(super) fn encode<K>(key: &impl AsKey<K>) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(32);
    key.encode(&mut bytes, true);
    bytes
}

pub(super) fn decode<K: Key>(mut bytes: &[u8]) -> Option<K> {
    K::decode(&mut bytes, true).filter(|_| bytes.is_empty())
}

impl<K, T: AsKey<K> + ?Sized> AsKey<K> for &T {}

impl<K, T: AsKey<K> + ?Sized> Encode<K> for &T {
    fn encode(&self, out: &mut Vec<u8>, ends_key: bool) {
        T::encode(self, out, ends_key);
    }
}

/// Flipping the bits of the least value moves a signed range up to start at zero.
macro_rules! integers {
    ($($integer:ident)*) => {$(
        impl Key for $integer {}
        impl AsKey<$integer> for $integer {}

        impl Encode<$integer> for $integer {
            fn encode(&self, out: &mut Vec<u8>, _: bool) {
                out.extend_from_slice(&(self ^ $integer::MIN).to_be_bytes());
            }
        }

        impl Stored for $integer {
            type First = Self;

            fn name() -> String {
                stringify!($integer).into()
            }

            fn decode(bytes: &mut &[u8], _: bool) -> Option<Self> {
                Some($integer::from_be_bytes(Stored::decode(bytes, false)?) ^ $integer::MIN)
            }
        }
    )*};
}

integers!(u8 u16 u32 u64 u128 i8 i16 i32 i64 i128);

impl Key for bool {}
impl AsKey<bool> for bool {}

impl Encode<bool> for bool {
    fn encode(&self, out: &mut Vec<u8>, _: bool) {
        out.push((*self).into());
    }
}

impl Stored for bool {
    type First = Self;

    fn name() -> String {
        "bool".into()
    }

    fn decode(bytes: &mut &[u8], _: bool) -> Option<Self> {
        bytes.split_off_first().filter(|byte| **byte <= 1).map(|byte| *byte == 1)
    }
}

impl<const N: usize> Key for [u8; N] {}
impl<const N: usize> AsKey<[u8; N]> for [u8; N] {}

impl<const N: usize> Encode<[u8; N]> for [u8; N] {
    fn encode(&self, out: &mut Vec<u8>, _: bool) {
        out.extend_from_slice(self);
    }
}

impl<const N: usize> Stored for [u8; N] {
    type First = Self;

    fn name() -> String {
        format!("[u8; {N}]")
    }

    fn decode(bytes: &mut &[u8], _: bool) -> Option<Self> {
        bytes.split_off(..N)?.try_into().ok()
    }
}

macro_rules! strings {
    ($([$($generics:tt)*] $form:ty => $key:ty),*) => {$(
        impl<$($generics)*> AsKey<$key> for $form {}

        impl<$($generics)*> Encode<$key> for $form {
            fn encode(&self, out: &mut Vec<u8>, ends_key: bool) {
                encode_string(self.as_ref(), out, ends_key);
            }
        }
    )*};
}

strings!(
    [] String => String,
    [] str => String,
    [] Vec<u8> => Vec<u8>,
    [] [u8] => Vec<u8>,
    [const N: usize] [u8; N] => Vec<u8>
);

fn encode_string(string: &[u8], out: &mut Vec<u8>, ends_key: bool) {
    if ends_key {
        return out.extend_from_slice(string);
    }
    for byte in string {
        out.extend_from_slice(if *byte == 0 { &ESCAPED_ZERO } else { std::slice::from_ref(byte) });
    }
    out.extend_from_slice(&TERMINATOR);
}

impl Key for Vec<u8> {}

impl Stored for Vec<u8> {
    type First = Self;

    fn name() -> String {
        "Vec<u8>".into()
    }

    fn decode(bytes: &mut &[u8], ends_key: bool) -> Option<Self> {
        if ends_key {
            return Some(std::mem::take(bytes).to_vec());
        }
        let mut string = Vec::new();
        loop {
            let plain_bytes = bytes.iter().position(|byte| *byte == 0)?;
            string.extend_from_slice(bytes.split_off(..plain_bytes)?);
            match <[u8; 2]>::decode(bytes, false)? {
                ESCAPED_ZERO => string.push(0),
                TERMINATOR => return Some(string),
                _ => return None,
            }
        }
    }
}

impl Key for String {}

impl Stored for String {
    type First = Self;

    fn name() -> String {
        "String".into()
    }

    fn decode(bytes: &mut &[u8], ends_key: bool) -> Option<Self> {
        String::from_utf8(Vec::decode(bytes, ends_key)?).ok()
    }
}

/// Each field is its index, its type, and the type that stands for it.
macro_rules! tuple {
    ($fields:literal: $($index:tt $field:ident $form:ident),*) => {
        impl<$($field: Key),*> Key for ($($field,)*) {}
        impl<$($field, $form: AsKey<$field>),*> AsKey<($($field,)*)> for ($($form,)*) {}

        impl<$($field, $form: AsKey<$field>),*> Encode<($($field,)*)> for ($($form,)*) {
            fn encode(&self, out: &mut Vec<u8>, ends_key: bool) {
                $(self.$index.encode(out, ends_key && $index + 1 == $fields);)*
            }
        }

        impl<$($field: Key),*> Stored for ($($field,)*) {
            type First = A;
            const FIELDS: usize = $fields;

            fn name() -> String {
                format!("({})", [$($field::name()),*].join(", "))
            }

            fn decode(bytes: &mut &[u8], ends_key: bool) -> Option<Self> {
                Some(($($field::decode(bytes, ends_key && $index + 1 == $fields)?,)*))
            }
        }
    };
}

tuple!(1: 0 A P);
tuple!(2: 0 A P, 1 B Q);
tuple!(3: 0 A P, 1 B Q, 2 C R);
tuple!(4: 0 A P, 1 B Q, 2 C R, 3 D S);
tuple!(5: 0 A P, 1 B Q, 2 C R, 3 D S, 4 E T);
tuple!(6: 0 A P, 1 B Q, 2 C R, 3 D S, 4 E T, 5 F U);
