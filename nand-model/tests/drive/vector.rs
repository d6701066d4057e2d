use nand_model::{Fault, SectorAddress};

use super::*;

/// Every sector of the first page in both planes of these dies.
fn stripe(dies: &[u32]) -> Vec<SectorAddress> {
    let sectors = |die| (0..8).map(move |n| BlockAddress::new(die, n / 4, 0).page(0).sector(n % 4));
    dies.iter().copied().flat_map(sectors).collect()
}

#[test]
fn a_vector_works_on_planes_and_channels_at_once() {
    simulate(small(), |drive| {
        let addresses = stripe(&[0, 2]);
        let data: Vec<u8> = (0..16 * 1024).map(|index| (index / 1024) as u8).collect();
        assert!(drive.write_vector(HOST, &addresses, &data).unwrap().is_ok());
        assert_eq!((drive.runtime().now_ns(), drive.operations()), (1000 * US, 2));

        let mut back = vec![0; data.len()];
        assert!(drive.read_vector(HOST, &addresses, &mut back).unwrap().is_ok());
        assert_eq!((drive.runtime().now_ns(), &back), (1240 * US, &data));

        let scattered = [addresses[13], addresses[2], addresses[1], addresses[1]];
        assert!(drive.read_vector(HOST, &scattered, &mut back[..4096]).unwrap().is_ok());
        assert_eq!([0, 1, 2, 3].map(|sector| back[sector * 1024]), [13, 2, 1, 1]);
    });
}

#[test]
fn write_back_returns_early_and_the_next_command_pays() {
    let mut config = small();
    config.write_back = true;
    simulate(config, |drive| {
        assert!(drive.write_vector(HOST, &stripe(&[0]), &[1; 8192]).unwrap().is_ok());
        assert_eq!(drive.runtime().now_ns(), 200 * US);
        assert_eq!(read(&drive, BLOCK.page(0), 4096).unwrap(), [1; 4096]);
        assert_eq!(drive.runtime().now_ns(), 1140 * US);
    });
}

#[test]
fn the_status_names_the_failed_addresses() {
    let drive = native(Medium::memory(small()).unwrap());
    let addresses = stripe(&[0, 2]);
    drive.inject(Fault::BadBlock(BlockAddress::new(2, 1, 0))).unwrap();
    let written = drive.write_vector(HOST, &addresses, &[1; 16384]).unwrap();
    assert_eq!(written.failed().collect::<Vec<_>>(), [12, 13, 14, 15]);
    let read = drive.read_vector(HOST, &addresses[10..14], &mut [0; 4096]).unwrap();
    assert_eq!(read.failed().collect::<Vec<_>>(), [2, 3]);
}

#[test]
fn a_vector_has_at_most_64_addresses_and_writes_whole_pages() {
    let drive = native(Medium::memory(small()).unwrap());
    let page = &stripe(&[0])[..4];
    assert!(drive.write_vector(HOST, &page[1..], &[0; 3072]).is_err());
    assert!(drive.write_vector(HOST, page, &[0; 4095]).is_err());
    assert!(drive.write_vector(HOST, &[], &[]).is_err());
    assert!(drive.write_vector(HOST, page, &[0; 4096]).unwrap().is_ok());
    assert!(drive.read_vector(HOST, &[page[0]; 64], &mut vec![0; 64 << 10]).unwrap().is_ok());
    assert!(drive.read_vector(HOST, &[page[0]; 65], &mut vec![0; 65 << 10]).is_err());
    assert!(drive.read_vector(HOST, &[BLOCK.page(0).sector(4)], &mut [0; 1024]).is_err());
}
