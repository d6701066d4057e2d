//! Two stores in one file, each on a virtual SSD with its own quota. One fills up, and the other
//! does not notice.

use flashblox_kv::flashblox::{Device, Isolation, VirtualSsdSpec};
use flashblox_kv::{Db, Error};

const MIB: u64 = 1 << 20;

/// The first run makes the virtual SSD; later ones find it by name.
fn open_store(device: &Device, name: &str, spec: VirtualSsdSpec) -> Result<Db, Error> {
    let ssd = match device.find_virtual_ssd(name) {
        Some(ssd) => ssd,
        None => device.alloc_virtual_ssd(name, spec)?,
    };
    Db::builder().open_on(ssd)
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let folder = tempfile::tempdir()?;
    let device = Device::open(folder.path().join("shared.blox"))?;
    let share = || VirtualSsdSpec::new(Isolation::SoftPlane);
    let orders = open_store(&device, "orders", share().capacity_bytes(256 * MIB))?;
    let limited = share().capacity_bytes(16 * MIB).rate_limit_bytes_per_s(200 * MIB);
    let uploads = open_store(&device, "uploads", limited)?;

    let upload = vec![7; 64 << 10];
    let mut stored = 0_u32;
    let refusal = loop {
        match uploads.insert(stored.to_be_bytes(), &upload) {
            Ok(()) => stored += 1,
            Err(error @ Error::NoSpace { .. }) => break error,
            Err(error) => return Err(error.into()),
        }
    };
    println!("uploads took {stored} files and then said: {refusal}");

    orders.insert("order:1", "two lamps")?;
    orders.sync()?;
    assert_eq!(orders.get("order:1")?.as_deref(), Some(&b"two lamps"[..]));
    println!("orders still takes writes");

    // A full store can still remove, and then takes writes again.
    uploads.remove_range(..(stored / 2).to_be_bytes())?;
    uploads.insert(stored.to_be_bytes(), &upload)?;
    println!("uploads takes writes again without its older half");
    Ok(())
}
