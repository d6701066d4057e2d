//! Tables: keyspaces with typed keys and values.
//!
//! ```
//! use flashblox_kv::Db;
//! use serde::{Deserialize, Serialize};
//!
//! #[derive(Serialize, Deserialize, PartialEq, Debug)]
//! struct User {
//!     born: u16,
//! }
//!
//! let db = Db::in_memory()?;
//! let users = db.table::<(u32, String), User>("users")?;
//! users.insert((7, "ada"), User { born: 1815 })?;
//! users.insert((7, "alan"), User { born: 1912 })?;
//! users.insert((8, "grace"), User { born: 1906 })?;
//!
//! assert_eq!(users.get((7, "ada"))?, Some(User { born: 1815 }));
//! for entry in users.prefix(7) {
//!     let ((team, name), user) = entry?;
//!     println!("{name} of team {team} was born in {}", user.born);
//! }
//! # Ok::<(), flashblox_kv::Error>(())
//! ```
//!
//! [`Key`] lists the types of key, and a [`Codec`] stores the values. A batch, snapshot or
//! transaction reaches a table through its method `table`.

mod codec;
mod iter;
mod key;
mod key_range;
mod reads;
mod table;
mod view;

#[cfg(feature = "bincode")]
pub use self::codec::Bincode;
#[cfg(feature = "json")]
pub use self::codec::Json;
pub use self::codec::{Codec, CodecError, MessagePack};
pub use self::iter::TableIter;
pub use self::key::{AsKey, Key};
pub use self::key_range::{KeyPrefix, TableRange};
pub use self::table::Table;
pub use self::view::TableView;
