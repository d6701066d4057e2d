use std::fs;

use super::*;

const TYPED: &str = "recordcount=20\n# Größe: 負荷\nfieldlength=7\ninsertorder=hashed\n\
                     dataintegrity=true\nrequestdistribution=latest\n";

#[test]
fn a_workload_file_loads_the_same_records_however_it_was_saved() {
    let folder = tempfile::tempdir().unwrap();
    let loaded = |bytes: &[u8]| {
        let (path, store) = (folder.path().join("workload"), MemoryStore::new());
        fs::write(&path, bytes).unwrap();
        let workload = Workload::new(&Properties::read(path).unwrap()).unwrap();
        assert_eq!(workload.warnings(), [""; 0]);
        Tenant::new("t", workload, store.clone()).load(&Runtime::native()).unwrap();
        values(&store)
    };
    let expected = loaded(TYPED.as_bytes());
    assert_eq!(expected.len(), 20);

    let windows = format!("\u{feff}{}", TYPED.replace('\n', "\r\n"));
    for saved in [
        windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        TYPED.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        windows.into_bytes(),
        TYPED.replace('\n', " \t\n").into_bytes(),
        TYPED.replace('\n', "\r").replace('=', " = ").into_bytes(),
        TYPED.replace('\n', "  # why\n").into_bytes(),
        TYPED.to_uppercase().trim_end().into(),
        // A Shift JIS comment whose last byte is a backslash.
        [b"# \x95\x5c\n", TYPED.as_bytes()].concat(),
    ] {
        assert!(loaded(&saved) == expected, "{}", saved.escape_ascii());
    }
}

#[test]
fn a_histogram_of_field_lengths_is_found_beside_its_workload() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("workload");
    fs::write(&path, "recordcount=5\nfieldcount=1\nfieldlengthdistribution=histogram").unwrap();
    let read = || Workload::new(&Properties::read(&path).unwrap());
    assert!(read().unwrap_err().to_string().starts_with("hist.txt: "));

    fs::write(folder.path().join("hist.txt"), "BlockSize\t16\n2\t1\n").unwrap();
    let store = MemoryStore::new();
    Tenant::new("t", read().unwrap(), store.clone()).load(&Runtime::native()).unwrap();
    assert_eq!(values(&store).iter().map(Vec::len).collect::<Vec<_>>(), [14 + 48; 5]);
}

#[test]
fn the_released_text_paths_still_work() {
    use flashblox_ycsb::text::{Lines, TextError, decode, trim};

    assert_eq!(trim(&decode(b"a=1\r\n").unwrap()), "a=1");
    assert!(matches!(decode(b"ab\nc\0"), Err(TextError { line: 2, .. })));
    assert!(Lines::new(&b"a=1"[..], 3).unwrap().advance().unwrap());
}
