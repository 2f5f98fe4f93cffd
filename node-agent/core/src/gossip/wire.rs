//! The envelope of a datagram: a header, a payload, and a MAC that is checked before anything is parsed.
//!
//! | bytes | field |
//! |---|---|
//! | 1 | version |
//! | 8 | sender |
//! | 8 | receiver, or zero in a greeting to an address whose agent is not known yet |
//! | 8 | the sender's session: random, and new in each process |
//! | 6 | sequence number, counted for each receiver |
//! | up to 1,137 | frames |
//! | 32 | HMAC-SHA-256 of all the above |

use std::fmt;

use ring::hmac;

use super::statistics::Dropped;
use crate::ids::NodeId;

/// No datagram is longer, so none is fragmented.
pub const MAX_DATAGRAM: usize = 1200;
const VERSION: u8 = 1;
const HEADER: usize = 31;
const TAG: usize = 32;
const LEAST_KEY: usize = 32;
pub(super) const MAX_PAYLOAD: usize = MAX_DATAGRAM - HEADER - TAG;

/// A key was shorter than 32 bytes.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("the key has {0} bytes and needs {LEAST_KEY} or more")]
pub struct ShortKey(usize);

/// The key that signs, and during a rotation one more that is accepted.
#[derive(Clone)]
pub struct Keys {
    signing: hmac::Key,
    extra: Option<hmac::Key>,
}

impl fmt::Debug for Keys {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Keys(..)")
    }
}

fn key(secret: &[u8]) -> Result<hmac::Key, ShortKey> {
    if secret.len() < LEAST_KEY {
        return Err(ShortKey(secret.len()));
    }
    Ok(hmac::Key::new(hmac::HMAC_SHA256, secret))
}

impl Keys {
    /// Signs with `secret`, and accepts only that.
    pub fn new(secret: &[u8]) -> Result<Self, ShortKey> {
        Ok(Self { signing: key(secret)?, extra: None })
    }

    /// Accepts `secret` too.
    pub fn also_accepting(self, secret: &[u8]) -> Result<Self, ShortKey> {
        Ok(Self { extra: Some(key(secret)?), ..self })
    }

    pub(super) fn seal(&self, header: &Header, payload: &[u8]) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(HEADER + payload.len() + TAG);
        bytes.push(VERSION);
        bytes.extend(header.from.0);
        bytes.extend(header.to.unwrap_or(NodeId([0; 8])).0);
        bytes.extend(header.session.to_le_bytes());
        bytes.extend(&header.sequence.to_le_bytes()[..6]);
        bytes.extend(payload);
        let tag = hmac::sign(&self.signing, &bytes);
        bytes.extend(tag.as_ref());
        bytes
    }

    pub(super) fn open<'a>(&self, datagram: &'a [u8]) -> Result<(Header, &'a [u8]), Dropped> {
        if datagram.len() > MAX_DATAGRAM {
            return Err(Dropped::Oversized);
        }
        let (signed, tag) = datagram.split_last_chunk::<TAG>().ok_or(Dropped::Truncated)?;
        let (header, payload) = signed.split_first_chunk::<HEADER>().ok_or(Dropped::Truncated)?;
        if !std::iter::once(&self.signing).chain(&self.extra).any(|key| hmac::verify(key, signed, tag).is_ok()) {
            return Err(Dropped::Forged);
        }
        if header[0] != VERSION {
            return Err(Dropped::Version);
        }
        let field = |start: usize| std::array::from_fn(|index| header.get(start + index).copied().unwrap_or(0));
        let header = Header {
            from: NodeId(field(1)),
            to: Some(NodeId(field(9))).filter(|to| to.0 != [0; 8]),
            session: u64::from_le_bytes(field(17)),
            sequence: u64::from_le_bytes(field(25)),
        };
        Ok((header, payload))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Header {
    pub from: NodeId,
    pub to: Option<NodeId>,
    pub session: u64,
    pub sequence: u64,
}

#[cfg(test)]
mod tests {
    use super::*;

    fn header() -> Header {
        Header { from: NodeId::of("n1"), to: Some(NodeId::of("n2")), session: u64::MAX - 1, sequence: (1 << 48) - 2 }
    }

    fn keys(byte: u8) -> Keys {
        Keys::new(&[byte; 32]).unwrap()
    }

    #[test]
    fn a_sealed_datagram_opens_under_either_key() {
        let datagram = keys(1).seal(&header(), b"frames");
        assert_eq!(keys(1).open(&datagram), Ok((header(), &b"frames"[..])));
        assert!(keys(2).also_accepting(&[1; 32]).unwrap().open(&datagram).is_ok());
        assert_eq!(keys(2).open(&datagram), Err(Dropped::Forged));
    }

    #[test]
    fn no_changed_bit_and_no_shorter_datagram_passes() {
        let datagram = keys(1).seal(&header(), b"frames");
        for index in 0..datagram.len() {
            let mut changed = datagram.clone();
            changed[index] ^= 1;
            assert_eq!(keys(1).open(&changed), Err(Dropped::Forged));
            let expected = if index < HEADER + TAG { Dropped::Truncated } else { Dropped::Forged };
            assert_eq!(keys(1).open(&datagram[..index]), Err(expected));
        }
        assert_eq!(keys(1).open(&[0; MAX_DATAGRAM + 1]), Err(Dropped::Oversized));
    }

    #[test]
    fn a_short_key_is_refused_and_no_key_is_printed() {
        assert_eq!(Keys::new(&[7; 31]).unwrap_err(), ShortKey(31));
        assert_eq!(format!("{:?}", keys(7)), "Keys(..)");
    }
}
