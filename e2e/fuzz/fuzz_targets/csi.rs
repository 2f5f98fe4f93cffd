//! What the sidecar reads of a CSI call: any bytes give a value or none.
#![no_main]

use iorm_csi_sidecar::{Call, message_length, parse_timeout};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let _ = message_length(bytes);
    for call in [Call::Publish, Call::Unpublish] {
        assert!(call.target_path(bytes).is_none_or(|path| path.len() <= bytes.len()));
    }
    let text = String::from_utf8_lossy(bytes);
    let _ = (parse_timeout(&text), Call::from_path(&text));
});
