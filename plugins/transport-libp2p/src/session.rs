//! The task that reads and writes one stream.

use std::io;
use std::sync::Arc;

use bytes::BytesMut;
use futures::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use libp2p::Stream;
use libp2p::swarm::ConnectionId;
use muster::plugin::{Neighbour, TransportEvent};
use tokio::sync::mpsc;

use crate::pipe::Pipe;
use crate::record::{Control, Record};

const READ_BYTES: usize = 16 << 10;

pub(crate) struct Session {
    pub connection: ConnectionId,
    pub pipe: Arc<Pipe>,
    /// Takes control records to the hub, and `None` when the stream has ended.
    pub reports: mpsc::Sender<(ConnectionId, Option<Control>)>,
    pub events: mpsc::Sender<TransportEvent>,
}

impl Session {
    pub(crate) async fn run(self, stream: Stream) {
        let (reader, writer) = stream.split();
        let outcome = tokio::select! {
            biased;
            outcome = self.read(reader) => outcome,
            outcome = self.write(writer) => outcome,
        };
        if let Err(error) = outcome {
            tracing::debug!(connection = %self.connection, %error, "a stream failed");
        }
        self.pipe.close();
        _ = self.reports.send((self.connection, None)).await;
    }

    async fn write(&self, mut writer: impl AsyncWrite + Unpin) -> io::Result<()> {
        while let Some(bytes) = self.pipe.take().await {
            writer.write_all(&bytes).await?;
            writer.flush().await?;
        }
        Ok(())
    }

    async fn read(&self, mut reader: impl AsyncRead + Unpin) -> io::Result<()> {
        let (mut chunk, mut buffer) = (vec![0; READ_BYTES], BytesMut::new());
        let mut peer = None;
        loop {
            let Some(record) = Record::decode(&mut buffer)? else {
                let read @ 1.. = reader.read(&mut chunk).await? else { return Ok(()) };
                buffer.extend_from_slice(&chunk[..read]);
                self.pipe.hear();
                continue;
            };
            match (record, peer) {
                (Record::Control(Control::Hello(hello)), None) => {
                    peer = Some(Neighbour::Node(hello.certificate.id()));
                    _ = self.reports.send((self.connection, Some(Control::Hello(hello)))).await;
                }
                (Record::Frame(frame), Some(peer)) if self.pipe.is_welcomed() => {
                    _ = self.events.send(TransportEvent::Frame(peer, frame)).await;
                }
                (Record::Frame(_) | Record::Control(Control::Hello(_)), _) | (_, None) => {
                    return Err(io::Error::other("a record came out of turn"));
                }
                (Record::Control(Control::Ping(mark)), _) => self.pipe.control(Control::Pong(mark)),
                (Record::Control(Control::Pong(mark)), _) => self.pipe.handle_pong(mark),
                (Record::Control(control), _) => {
                    _ = self.reports.send((self.connection, Some(control))).await;
                }
            }
        }
    }
}
