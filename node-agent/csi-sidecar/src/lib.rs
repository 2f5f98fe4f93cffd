//! The little that the sidecar reads of a CSI call. All else passes through it as bytes.

use std::time::Duration;

use prost::Message;

/// A gRPC message starts with a compression flag and a 32-bit length.
const PREFIX: usize = 5;

/// A call that the agent hears of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Call {
    /// `NodePublishVolume`.
    Publish,
    /// `NodeUnpublishVolume`.
    Unpublish,
}

// Each declares one field, so secrets and tokens are skipped and never decoded.
#[derive(Message)]
struct NodePublishVolumeRequest {
    #[prost(string, tag = "4")]
    target_path: String,
}

#[derive(Message)]
struct NodeUnpublishVolumeRequest {
    #[prost(string, tag = "2")]
    target_path: String,
}

impl Call {
    /// The call that an HTTP path names, if it is one of these.
    pub fn from_path(path: &str) -> Option<Self> {
        match path {
            "/csi.v1.Node/NodePublishVolume" => Some(Self::Publish),
            "/csi.v1.Node/NodeUnpublishVolume" => Some(Self::Unpublish),
            _ => None,
        }
    }

    /// The target path in a request's body. A body that is compressed, cut short or malformed has none.
    pub fn target_path(self, body: &[u8]) -> Option<String> {
        let [0, _, _, _, _, message @ ..] = body.get(..message_length(body)?)? else { return None };
        match self {
            Self::Publish => NodePublishVolumeRequest::decode(message).ok().map(|request| request.target_path),
            Self::Unpublish => NodeUnpublishVolumeRequest::decode(message).ok().map(|request| request.target_path),
        }
    }
}

/// The length, prefix included, of the message that starts `body`; none until the prefix is whole.
pub fn message_length(body: &[u8]) -> Option<usize> {
    let [_compressed, length @ ..] = *body.first_chunk::<PREFIX>()?;
    usize::try_from(u32::from_be_bytes(length)).ok()?.checked_add(PREFIX)
}

/// Reads the value of a `grpc-timeout` header.
pub fn parse_timeout(value: &str) -> Option<Duration> {
    let (digits, unit) = value.split_at_checked(value.len().checked_sub(1)?)?;
    let unit = match unit {
        "H" => Duration::from_hours(1),
        "M" => Duration::from_mins(1),
        "S" => Duration::from_secs(1),
        "m" => Duration::from_millis(1),
        "u" => Duration::from_micros(1),
        "n" => Duration::from_nanos(1),
        _ => return None,
    };
    unit.checked_mul(digits.parse().ok()?)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;
    use prost::encoding::{bytes, string};

    use super::*;

    fn framed(message: &[u8]) -> Vec<u8> {
        [&[0][..], &u32::try_from(message.len()).unwrap().to_be_bytes(), message].concat()
    }

    #[test]
    fn each_call_has_its_own_field() {
        let body = framed(b"\x0a\x02id\x12\x04/two\x22\x05/four");
        assert_eq!(Call::Publish.target_path(&body).unwrap(), "/four");
        assert_eq!(Call::Unpublish.target_path(&body).unwrap(), "/two");
    }

    #[test]
    fn compressed_and_short_bodies_have_no_path() {
        let mut body = framed(b"\x22\x05/four");
        assert_eq!(Call::Publish.target_path(&body[..body.len() - 1]), None);
        body[0] = 1;
        assert_eq!(Call::Publish.target_path(&body), None);
    }

    #[test]
    fn timeouts() {
        assert_eq!(parse_timeout("2M"), Some(Duration::from_secs(120)));
        assert_eq!(parse_timeout("99999999u"), Some(Duration::from_micros(99_999_999)));
        for wrong in ["", "S", "5", "-1S", "5é", "99999999999999999999H"] {
            assert_eq!(parse_timeout(wrong), None, "{wrong}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn the_path_is_found_among_any_other_fields(
            path in ".*",
            others in prop::collection::vec((5..2000_u32, any::<Vec<u8>>()), 0..8),
        ) {
            let mut message = Vec::new();
            string::encode(4, &path, &mut message);
            for (tag, value) in &others {
                bytes::encode(*tag, value, &mut message);
            }
            prop_assert_eq!(Call::Publish.target_path(&framed(&message)), Some(path));
        }

        #[test]
        fn noise_never_gives_more_than_it_holds(message in any::<Vec<u8>>()) {
            prop_assert!(Call::Publish.target_path(&framed(&message)).is_none_or(|path| path.len() <= message.len()));
        }
    }
}
