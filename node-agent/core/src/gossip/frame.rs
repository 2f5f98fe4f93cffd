//! What agents say to each other.
//!
//! A datagram's payload is a run of frames: a kind byte, a 16-bit length, and that many bytes of postcard. A reader
//! passes over kinds that it does not know, and bytes after the fields that it knows. So a later release may add
//! kinds, and fields at the end of a frame, and still talk to this one.

use serde::{Deserialize, Serialize};

use super::identity::Identity;
use super::settings::Settings;
use super::statistics::Dropped;
use crate::capacity::TallyReport;
use crate::ids::NodeId;
use crate::report::Report;

/// Opens a link, and proves that the sender's present process has seen the receiver's challenge.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Greeting {
    pub identity: Identity,
    pub challenge: Option<u64>,
    pub response: Option<u64>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Frame {
    Greeting(Greeting),
    Swim(Vec<u8>),
    Report(Report),
    /// When did you last hear these agents?
    Ask(Vec<NodeId>),
    /// This many milliseconds ago. Agents not heard of late are left out.
    Answer(Vec<(NodeId, u16)>),
    Ping,
    Pong,
    /// The sender's settings.
    Settings(Settings),
    /// Claims on a pool.
    Tally(TallyReport),
}

impl Frame {
    pub fn encode(&self) -> Vec<u8> {
        fn framed(kind: u8, body: &(impl Serialize + ?Sized)) -> Vec<u8> {
            // Writing plain data to a vector cannot fail, and every frame is far below 64 KiB.
            let mut bytes = postcard::to_extend(body, vec![kind, 0, 0]).unwrap_or_else(|_| vec![0; 3]);
            let length = u16::try_from(bytes.len() - 3).unwrap_or(u16::MAX);
            bytes[1..3].copy_from_slice(&length.to_le_bytes());
            bytes
        }
        match self {
            Self::Greeting(greeting) => framed(1, greeting),
            Self::Swim(bytes) => framed(2, bytes),
            Self::Report(report) => framed(3, report),
            Self::Ask(agents) => framed(4, agents),
            Self::Answer(heard) => framed(5, heard),
            Self::Ping => framed(6, &()),
            Self::Pong => framed(7, &()),
            Self::Settings(settings) => framed(8, settings),
            Self::Tally(report) => framed(9, report),
        }
    }

    pub fn decode_all(mut payload: &[u8]) -> Result<Vec<Self>, Dropped> {
        fn body<'a, T: Deserialize<'a>>(bytes: &'a [u8]) -> Result<T, Dropped> {
            postcard::from_bytes(bytes).map_err(|_| Dropped::Malformed)
        }
        let mut frames = Vec::new();
        while !payload.is_empty() {
            let (&[kind, low, high], rest) = payload.split_first_chunk().ok_or(Dropped::Malformed)?;
            let (bytes, rest) =
                rest.split_at_checked(u16::from_le_bytes([low, high]).into()).ok_or(Dropped::Malformed)?;
            payload = rest;
            frames.push(match kind {
                1 => Self::Greeting(body(bytes)?),
                2 => Self::Swim(body(bytes)?),
                3 => Self::Report(Some(body(bytes)?).filter(Report::is_sane).ok_or(Dropped::Malformed)?),
                4 => Self::Ask(body(bytes)?),
                5 => Self::Answer(body(bytes)?),
                6 => Self::Ping,
                7 => Self::Pong,
                8 => Self::Settings(body(bytes)?),
                9 => Self::Tally(Some(body(bytes)?).filter(TallyReport::is_sane).ok_or(Dropped::Malformed)?),
                _ => continue,
            });
        }
        Ok(frames)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::ids::TenantId;
    use crate::report::Account;

    fn report() -> Report {
        let account = Account { used: 6400.0, unthrottled: [100.0, 0.0].into(), balance: Some(0.5) };
        Report {
            tenant: TenantId::of("acme"),
            epoch: 7,
            young: true,
            busy: true,
            rows: 0,
            hosts: 1,
            gone: 0,
            unheard: 0,
            loaded: 1,
            throttled: [1, 0].into(),
            expected: [32_000.0, 2.5e8].into(),
            accounts: [Some(account), None].into(),
        }
    }

    /// Agents of the next release must go on reading these bytes.
    #[test]
    fn the_encoding_of_version_1_is_fixed() {
        let hex: String = Frame::Report(report()).encode().iter().map(|byte| format!("{byte:02x}")).collect();
        assert_eq!(
            hex,
            "033100822b33ad87c148a0070101000100000101000000fa46286b6e4d01000000000000b9400000c84200000000010000003f00"
        );
    }

    #[test]
    fn later_kinds_and_fields_are_passed_over() {
        let mut bytes = Frame::Report(report()).encode();
        bytes.extend([9, 9]);
        bytes[1] += 2;
        bytes.extend([200, 1, 0, 42]);
        bytes.extend(Frame::Ping.encode());
        assert_eq!(Frame::decode_all(&bytes), Ok(vec![Frame::Report(report()), Frame::Ping]));
    }

    #[test]
    fn a_figure_that_is_not_a_number_is_refused() {
        let bytes = Frame::Report(Report { expected: [f32::NAN, 0.0].into(), ..report() }).encode();
        assert_eq!(Frame::decode_all(&bytes), Err(Dropped::Malformed));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(3), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn whatever_decodes_survives_a_round_trip(kind in 0..10_u8, body in prop::collection::vec(0..4_u8, 0..80)) {
            let bytes = [vec![kind, u8::try_from(body.len()).unwrap(), 0], body].concat();
            if let Ok(frames) = Frame::decode_all(&bytes) {
                let again: Vec<u8> = frames.iter().flat_map(Frame::encode).collect();
                prop_assert_eq!(Frame::decode_all(&again), Ok(frames));
            }
        }
    }
}
