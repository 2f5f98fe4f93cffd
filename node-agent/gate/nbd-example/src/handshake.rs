//! NBD's fixed newstyle negotiation.

use std::io;
use std::sync::Arc;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::UnixStream;

use crate::{Export, Exports};

const FIXED_NEWSTYLE: u16 = 1;
const NO_ZEROES: u16 = 2;
const OPTION_MAGIC: u64 = u64::from_be_bytes(*b"IHAVEOPT");
const REPLY_MAGIC: u64 = 0x0003_e889_0455_65a9;
const MAX_OPTION_BYTES: u32 = 8192;

const OPTION_EXPORT_NAME: u32 = 1;
const OPTION_ABORT: u32 = 2;
const OPTION_INFO: u32 = 6;
const OPTION_GO: u32 = 7;

const REPLY_ACK: u32 = 1;
const REPLY_INFO: u32 = 3;
const REPLY_UNSUPPORTED: u32 = 0x8000_0001;
const REPLY_UNKNOWN_EXPORT: u32 = 0x8000_0006;

/// `HAS_FLAGS`, `SEND_FLUSH`, `SEND_FUA` and `CAN_MULTI_CONN`.
const EXPORT_FLAGS: u16 = 1 | 1 << 2 | 1 << 3 | 1 << 8;

/// The export that the client chose, or `None` if it gave up.
pub async fn negotiate(stream: &mut UnixStream, exports: &Exports) -> io::Result<Option<Arc<Export>>> {
    stream.write_all(&[b"NBDMAGICIHAVEOPT".as_slice(), &(FIXED_NEWSTYLE | NO_ZEROES).to_be_bytes()].concat()).await?;
    let wants_zeroes = stream.read_u32().await? & u32::from(NO_ZEROES) == 0;
    let find = |name: &[u8]| exports.get(str::from_utf8(name).ok()?).cloned();
    let describe = |export: &Export| [export.size.to_be_bytes().as_slice(), &EXPORT_FLAGS.to_be_bytes()].concat();

    loop {
        let (magic, option, length) = (stream.read_u64().await?, stream.read_u32().await?, stream.read_u32().await?);
        if magic != OPTION_MAGIC || length > MAX_OPTION_BYTES {
            return Err(io::Error::other("a malformed or oversized option"));
        }
        let mut data = vec![0; length as usize];
        stream.read_exact(&mut data).await?;

        match option {
            OPTION_EXPORT_NAME => {
                let export = find(&data).ok_or_else(|| io::Error::other("an unknown export"))?;
                stream.write_all(&[describe(&export), vec![0; if wants_zeroes { 124 } else { 0 }]].concat()).await?;
                return Ok(Some(export));
            }
            OPTION_INFO | OPTION_GO => {
                let name =
                    data.split_first_chunk().and_then(|(size, rest)| rest.get(..u32::from_be_bytes(*size) as usize));
                let Some(export) = name.and_then(find) else {
                    reply(stream, option, REPLY_UNKNOWN_EXPORT, b"name a tenant as the export").await?;
                    continue;
                };
                reply(stream, option, REPLY_INFO, &[vec![0, 0], describe(&export)].concat()).await?;
                reply(stream, option, REPLY_ACK, &[]).await?;
                if option == OPTION_GO {
                    return Ok(Some(export));
                }
            }
            OPTION_ABORT => return reply(stream, option, REPLY_ACK, &[]).await.map(|()| None),
            _ => reply(stream, option, REPLY_UNSUPPORTED, &[]).await?,
        }
    }
}

async fn reply(stream: &mut UnixStream, option: u32, kind: u32, data: &[u8]) -> io::Result<()> {
    let length = u32::try_from(data.len()).map_err(io::Error::other)?;
    let words = [option, kind, length].map(u32::to_be_bytes);
    stream.write_all(&[&REPLY_MAGIC.to_be_bytes(), words.as_flattened(), data].concat()).await
}
