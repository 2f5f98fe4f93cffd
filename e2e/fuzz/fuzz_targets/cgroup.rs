//! The kernel's text files: any bytes give a value or an error.
#![no_main]

use std::path::Path;

use iorm_linux::DeviceNumber;
use iorm_linux::cgroup::parse;
use iorm_linux::mountinfo::MountTable;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let text = String::from_utf8_lossy(bytes);
    let disk = DeviceNumber { major: 7, minor: 1 };
    let _ = (parse::io_max(&text, disk), parse::blkio_stat(&text, disk), parse::blkio_limit(&text, disk));
    let _ = parse::keyed(&text, "populated");
    // Another device's row never changes the answer.
    assert_eq!(parse::io_stat(&text, disk).ok(), parse::io_stat(&format!("8:0 rios=x\n{text}"), disk).ok());
    let _ = MountTable::parse(bytes).containing(Path::new("/a/b"));
});
