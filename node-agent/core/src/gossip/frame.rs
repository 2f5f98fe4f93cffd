//! What agents say to each other.
//!
//! A datagram's payload is a run of frames: a kind byte, a 16-bit length, and that many bytes of postcard. A reader
//! passes over kinds that it does not know, and bytes after the fields that it knows. So a later release may add
//! kinds, and fields at the end of a frame, and still talk to this one.

use serde::{Deserialize, Serialize};

use super::membership::Identity;
use super::{Dropped, NodeId};
use crate::tenant::TenantId;

/// What one host, or one row of hosts, does with one of a tenant's budgets.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Account {
    /// Everything used in this epoch, so that a lost datagram loses nothing.
    pub used: f64,
    /// The usage a second of those that are not hungry, by class.
    pub content: [f32; 2],
    /// The tenant's balance as the sender sees it, in seconds; absent if it keeps one of its own.
    pub credit: Option<f32>,
}

/// One tenant's load on the sender, or on the sender's whole row.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Report {
    pub tenant: TenantId,
    /// Changes whenever `used` starts again from zero.
    pub epoch: u32,
    /// The epoch began within a lease, so all of `used` is recent.
    pub young: bool,
    /// The tenant has done I/O of late. While anyone says so, every host reports.
    pub busy: bool,
    /// Zero for the sender alone. Otherwise this sums the sender's row, in a grid of this many rows.
    pub rows: u16,
    /// The hosts that it covers, and those of the row that are gone and whose share may be taken.
    pub hosts: u16,
    pub gone: u16,
    /// The hosts of its row that the sender has not heard for a lease.
    pub unheard: u16,
    /// The hosts that do I/O now.
    pub loaded: u16,
    /// The hosts that would use more, by class.
    pub hungry: [u16; 2],
    /// Expected usage a second until the next report, by lane.
    pub pace: [f32; 2],
    /// By lane; absent where the tenant has no limit.
    pub accounts: [Option<Account>; 2],
}

impl Report {
    fn is_sane(&self) -> bool {
        let rate = |rate: &f32| (0.0..1e18).contains(rate);
        self.pace.iter().all(rate)
            && self.accounts.iter().flatten().all(|account| {
                account.used.abs() < 1e24
                    && account.content.iter().all(rate)
                    && account.credit.is_none_or(|credit| credit.abs() < 1e6)
            })
    }
}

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

    fn report() -> Report {
        let account = Account { used: 6400.0, content: [100.0, 0.0], credit: Some(0.5) };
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
            hungry: [1, 0],
            pace: [32_000.0, 2.5e8],
            accounts: [Some(account), None],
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
        let bytes = Frame::Report(Report { pace: [f32::NAN, 0.0], ..report() }).encode();
        assert_eq!(Frame::decode_all(&bytes), Err(Dropped::Malformed));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(3), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn whatever_decodes_survives_a_round_trip(kind in 0..9_u8, body in prop::collection::vec(0..4_u8, 0..80)) {
            let bytes = [vec![kind, u8::try_from(body.len()).unwrap(), 0], body].concat();
            if let Ok(frames) = Frame::decode_all(&bytes) {
                let again: Vec<u8> = frames.iter().flat_map(Frame::encode).collect();
                prop_assert_eq!(Frame::decode_all(&again), Ok(frames));
            }
        }
    }
}
