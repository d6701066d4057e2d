mod crashes;
mod hosts;
mod real_files;

use super::{Extent, ImageOptions};

const SLOT: u64 = 8192;

fn options() -> ImageOptions {
    ImageOptions::new().slot_bytes(SLOT)
}

fn content(extent: &Extent) -> Vec<u8> {
    let mut bytes = vec![0; extent.written_bytes() as usize];
    extent.read(0, &mut bytes).unwrap();
    bytes
}
