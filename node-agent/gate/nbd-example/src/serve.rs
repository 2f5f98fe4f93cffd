//! NBD's requests. Each has a task of its own, so that a flush can pass the bulk requests that wait at the gate.

use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use iorm_gate::Request;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::UnixStream;
use tokio::sync::{Mutex, Semaphore};
use tokio::task::{JoinSet, spawn_blocking};

use crate::Export;

pub const REQUEST_MAGIC: u32 = 0x2560_9513;
const REPLY_MAGIC: u32 = 0x6744_6698;
const REPLY_HEADER: usize = 16;

pub const READ: u16 = 0;
pub const WRITE: u16 = 1;
const DISCONNECT: u16 = 2;
const FLUSH: u16 = 3;
const FLAG_FUA: u16 = 1;

const EIO: u32 = 5;
pub const EINVAL: u32 = 22;

/// The protocol's default.
const MAX_REQUEST_BYTES: u32 = 32 << 20;
/// The memory that one connection's requests may hold, and the least that each counts for.
const CONNECTION_BYTES: usize = 128 << 20;
const LEAST_REQUEST_BYTES: u32 = 64 << 10;

#[derive(Clone, Copy)]
struct Command {
    flags: u16,
    kind: u16,
    cookie: u64,
    offset: u64,
    length: u32,
}

impl Command {
    /// What the gate is asked, or `None` if the command is invalid.
    fn request(&self, export: &Export) -> Option<Request> {
        let bytes = u64::from(self.length);
        let fits = self.offset.checked_add(bytes).is_some_and(|end| end <= export.size);
        match self.kind {
            READ if fits => Some(Request::read(bytes)),
            WRITE if fits => Some(Request::write(bytes).latency(self.flags & FLAG_FUA != 0)),
            FLUSH => Some(Request::write(0).latency(true)),
            _ => None,
        }
    }

    async fn answer(self, export: Arc<Export>, payload: Vec<u8>) -> Vec<u8> {
        let Some(request) = self.request(&export) else { return self.reply(EINVAL) };
        export.gate.admit(request).await;
        let outcome = spawn_blocking(move || self.execute(&export, &payload)).await;
        outcome.unwrap_or_else(|panic| Err(panic.into())).unwrap_or_else(|error| {
            tracing::warn!(%error, "a request failed");
            self.reply(EIO)
        })
    }

    fn execute(&self, export: &Export, payload: &[u8]) -> io::Result<Vec<u8>> {
        let mut reply = self.reply(0);
        if self.kind == READ {
            reply.resize(REPLY_HEADER + self.length as usize, 0);
            export.file.read_exact_at(&mut reply[REPLY_HEADER..], self.offset)?;
        } else {
            export.file.write_all_at(payload, self.offset)?;
            if self.kind == FLUSH || self.flags & FLAG_FUA != 0 {
                export.file.sync_data()?;
            }
        }
        Ok(reply)
    }

    fn reply(&self, error: u32) -> Vec<u8> {
        [REPLY_MAGIC.to_be_bytes().as_slice(), &error.to_be_bytes(), &self.cookie.to_be_bytes()].concat()
    }

    async fn read(from: &mut (impl AsyncRead + Unpin)) -> io::Result<Self> {
        if from.read_u32().await? != REQUEST_MAGIC {
            return Err(io::Error::other("a malformed request"));
        }
        let command = Self {
            flags: from.read_u16().await?,
            kind: from.read_u16().await?,
            cookie: from.read_u64().await?,
            offset: from.read_u64().await?,
            length: from.read_u32().await?,
        };
        (command.length <= MAX_REQUEST_BYTES)
            .then_some(command)
            .ok_or_else(|| io::Error::other("a request over 32 MiB"))
    }
}

/// Serves until the client leaves. If it vanishes, its tasks are dropped, which cancels their waits at the gate.
pub async fn requests(stream: UnixStream, export: Arc<Export>) -> io::Result<()> {
    let (reader, writer) = stream.into_split();
    let (mut reader, writer) = (BufReader::new(reader), Arc::new(Mutex::new(writer)));
    let memory = Arc::new(Semaphore::new(CONNECTION_BYTES));
    let mut tasks = JoinSet::new();
    loop {
        let command = match Command::read(&mut reader).await {
            Ok(command) if command.kind == DISCONNECT => return tasks.join_all().await.into_iter().collect(),
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => return Ok(()),
            command => command?,
        };
        let room = Arc::clone(&memory).acquire_many_owned(command.length.max(LEAST_REQUEST_BYTES)).await;
        let mut payload = vec![0; if command.kind == WRITE { command.length as usize } else { 0 }];
        reader.read_exact(&mut payload).await?;

        let (export, writer) = (Arc::clone(&export), Arc::clone(&writer));
        tasks.spawn(async move {
            let _room = room;
            let reply = command.answer(export, payload).await;
            writer.lock().await.write_all(&reply).await
        });
        while let Some(finished) = tasks.try_join_next() {
            finished??;
        }
    }
}
