//! Serves a router over HTTP/1.1, with a bound on everything that a client can hold.

use axum::body::{Body, Bytes, HttpBody};
use axum::http::{HeaderValue, StatusCode, header};
use http_body_util::BodyExt;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;
use tokio::io::{AsyncRead, AsyncWrite, BufReader};
use tokio::net::TcpListener;
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::task::AbortHandle;
use tokio::time::{Instant, sleep, timeout, timeout_at};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

const MAX_CONNECTIONS: usize = 1024;
/// With fewer slots free, no connection is kept open, so that clients that poll cannot lock others out.
const SPARE_CONNECTIONS: usize = 128;
/// With no slot free, a connection that was not to be kept open is ended at this age, so that a probe gets in.
const CROWDED_AGE: Duration = Duration::from_millis(250);
/// The timeout for the handshake, for the first request's head, for each body, and for an answer that is not read.
const STALL: Duration = Duration::from_secs(10);
/// The idle timeout is longer than the API server's 90 s, so that it is the one to close an idle connection, and never
/// races with us.
const IDLE: Duration = Duration::from_secs(120);
/// Reads are buffered, because rustls asks for 4 kB at a time, which would take several system calls for one review.
const READ_BUFFER: usize = 32 << 10;
/// A connection keeps its largest buffers for life, so only this many get large ones.
const ROOMY_CONNECTIONS: usize = 64;
const SMALL_BUFFER: usize = 8 << 10;
/// A body up to this size needs no share of `LARGE_BODIES`.
const SMALL_BODY: usize = 64 << 10;
/// The memory that all large bodies may take together, in bytes.
static LARGE_BODIES: Semaphore = Semaphore::const_new(24 << 20);

/// The steps of a graceful stop.
#[derive(Clone, Default)]
pub struct Shutdown {
    /// Step one: we report unready, and each answer closes its connection, so that clients move to another replica.
    pub announced: Arc<AtomicBool>,
    /// Step two: we accept no new connections or requests.
    pub draining: CancellationToken,
    pub connections: TaskTracker,
}

impl Shutdown {
    pub async fn drain(&self, at_most: Duration) {
        self.draining.cancel();
        self.connections.close();
        let _ = timeout(at_most, self.connections.wait()).await;
    }
}

pub async fn serve(
    listener: TcpListener,
    tls: Option<TlsAcceptor>,
    router: axum::Router,
    shutdown: Shutdown,
) {
    let slots = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    let mut crowded = VecDeque::<(Instant, AbortHandle)>::new();
    while let Some(accepted) = shutdown
        .draining
        .run_until_cancelled(listener.accept())
        .await
    {
        let Ok((stream, _)) =
            accepted.inspect_err(|error| tracing::warn!(%error, "a connection cannot be accepted"))
        else {
            sleep(Duration::from_millis(100)).await;
            continue;
        };
        crowded.retain(|(_, task)| !task.is_finished());
        if let Some((accepted_at, task)) = crowded.pop_front_if(|_| slots.available_permits() == 0)
        {
            match timeout_at(accepted_at + CROWDED_AGE, slots.acquire()).await {
                Ok(_) => crowded.push_front((accepted_at, task)),
                Err(_) => task.abort(),
            }
        }
        let slot = slots.clone().acquire_owned().await;
        let _ = stream.set_nodelay(true);
        // Without this timeout, hyper would wait for ever on a client that does not read its answer.
        #[cfg(target_os = "linux")]
        let _ = socket2::SockRef::from(&stream).set_tcp_user_timeout(Some(STALL));
        // What the kernel holds for such a client counts toward our memory limit too.
        #[cfg(target_os = "linux")]
        let _ = socket2::SockRef::from(&stream).set_tcp_notsent_lowat(SMALL_BUFFER as u32);
        let free = slots.available_permits();
        let room = Room {
            is_crowded: free < SPARE_CONNECTIONS,
            buffer: if free < MAX_CONNECTIONS - ROOMY_CONNECTIONS {
                SMALL_BUFFER
            } else {
                SMALL_BODY
            },
        };
        let tls = tls.clone();
        let router = router.clone();
        let signals = shutdown.clone();
        let task = shutdown.connections.spawn(async move {
            match tls {
                None => serve_connection(stream, router, signals, room).await,
                Some(tls) => match timeout(STALL, tls.accept(BufReader::with_capacity(READ_BUFFER.min(room.buffer), stream))).await {
                    Ok(Ok(stream)) => serve_connection(stream, router, signals, room).await,
                    failed => tracing::debug!(error = ?failed.map(|result| result.err()), "a TLS handshake failed"),
                },
            }
            drop(slot);
        });
        if room.is_crowded {
            crowded.push_back((Instant::now(), task.abort_handle()));
        }
    }
}

/// What a connection may take, by how many others there are.
#[derive(Clone, Copy)]
struct Room {
    is_crowded: bool,
    buffer: usize,
}

async fn serve_connection(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send,
    router: axum::Router,
    shutdown: Shutdown,
    room: Room,
) {
    let router = TowerToHyperService::new(router);
    let has_spoken = &AtomicBool::new(false);
    let announced = &*shutdown.announced;
    let service = service_fn(|request| {
        has_spoken.store(true, Relaxed);
        let answer = router.call(request);
        async move {
            let mut response = answer.await?;
            if room.is_crowded || announced.load(Relaxed) {
                response
                    .headers_mut()
                    .insert(header::CONNECTION, HeaderValue::from_static("close"));
            }
            Ok::<_, std::convert::Infallible>(response)
        }
    });
    let mut builder = http1::Builder::new();
    builder
        .timer(TokioTimer::new())
        .header_read_timeout(IDLE)
        .max_buf_size(room.buffer);
    let mut connection = std::pin::pin!(builder.serve_connection(TokioIo::new(stream), service));
    let stop = async {
        let _ = timeout(STALL, shutdown.draining.cancelled()).await;
        if has_spoken.load(Relaxed) {
            shutdown.draining.cancelled().await;
        }
    };
    tokio::select! {
        biased;
        _ = connection.as_mut() => return,
        () = stop => connection.as_mut().graceful_shutdown(),
    }
    if has_spoken.load(Relaxed) {
        let _ = connection.await;
    }
}

/// A request's body. A large one holds its share of `LARGE_BODIES` until it is dropped.
pub struct Received {
    bytes: Bytes,
    _share: Option<SemaphorePermit<'static>>,
}

pub type Rejection = (StatusCode, String);

impl Received {
    pub async fn read(body: Body, limit: usize) -> Result<Self, Rejection> {
        let stalled = |_| {
            (
                StatusCode::REQUEST_TIMEOUT,
                "the body did not arrive in time".into(),
            )
        };
        timeout(STALL, Self::collect(body, limit))
            .await
            .map_err(stalled)?
    }

    async fn collect(mut body: Body, limit: usize) -> Result<Self, Rejection> {
        let too_large = || {
            (
                StatusCode::PAYLOAD_TOO_LARGE,
                format!("the body is larger than {} MiB", limit >> 20),
            )
        };
        let announced = body
            .size_hint()
            .exact()
            .map(|size| usize::try_from(size).unwrap_or(usize::MAX));
        let expected = announced.unwrap_or(limit);
        let share = match u32::try_from(expected) {
            _ if expected <= SMALL_BODY => None,
            Ok(size) if expected <= limit => LARGE_BODIES.acquire_many(size).await.ok(),
            _ => {
                discard(body, limit).await;
                return Err(too_large());
            }
        };
        let mut bytes = Vec::new();
        while let Some(frame) = body.frame().await {
            let frame =
                frame.map_err(|_| (StatusCode::BAD_REQUEST, "the body broke off".into()))?;
            let Ok(chunk) = frame.into_data() else {
                continue;
            };
            if Some(chunk.len()) == announced {
                return Ok(Self {
                    bytes: chunk,
                    _share: share,
                });
            }
            if bytes.len() + chunk.len() > limit {
                return Err(too_large());
            }
            bytes.reserve(announced.unwrap_or(0).saturating_sub(bytes.len()));
            bytes.extend_from_slice(&chunk);
        }
        Ok(Self {
            bytes: bytes.into(),
            _share: share,
        })
    }

    pub fn text(&self) -> Result<&str, Rejection> {
        std::str::from_utf8(&self.bytes)
            .map_err(|_| (StatusCode::BAD_REQUEST, "the body is not UTF-8".into()))
    }
}

/// Passes the whole body to `inspect`, and returns it, or `None` if it is longer than `limit`.
pub async fn skim(
    mut body: Body,
    limit: usize,
    mut inspect: impl FnMut(&[u8]),
) -> Result<Option<Vec<u8>>, Rejection> {
    let mut kept = Some(Vec::new());
    let reading = async {
        while let Some(frame) = body.frame().await {
            let chunk = frame.ok()?.into_data().unwrap_or_default();
            inspect(&chunk);
            kept.take_if(|kept| kept.len() + chunk.len() > limit);
            if let Some(kept) = &mut kept {
                kept.extend_from_slice(&chunk);
            }
        }
        Some(())
    };
    timeout(STALL, reading).await.ok().flatten().ok_or((
        StatusCode::REQUEST_TIMEOUT,
        "the body did not arrive whole and in time".into(),
    ))?;
    Ok(kept)
}

/// Reads and drops a refused body.
/// A client that is cut off while it is still sending would see a reset, and not our answer.
async fn discard(mut body: Body, limit: usize) {
    let mut left = limit.saturating_mul(4);
    let reading = async {
        while let Some(Ok(frame)) = body.frame().await.filter(|_| left > 0) {
            left = left.saturating_sub(frame.data_ref().map_or(0, Bytes::len));
        }
    };
    let _ = timeout(Duration::from_millis(500), reading).await;
}

#[cfg(test)]
mod tests {
    use super::*;
    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    /// Returns what the server sends before it hangs up, and after how many seconds.
    async fn hang_up_after(sent: &str) -> (String, u64) {
        let handler = async |body: Body| Received::read(body, 1 << 20).await.map(|_| "fine");
        let (mut client, server) = tokio::io::duplex(4096);
        tokio::spawn(serve_connection(
            server,
            axum::Router::new().route("/", axum::routing::post(handler)),
            Shutdown::default(),
            Room {
                is_crowded: false,
                buffer: SMALL_BUFFER,
            },
        ));
        client.write_all(sent.as_bytes()).await.unwrap();
        let start = tokio::time::Instant::now();
        let mut answer = String::new();
        client.read_to_string(&mut answer).await.unwrap();
        (
            answer.chars().skip(9).take(3).collect(),
            start.elapsed().as_secs(),
        )
    }

    #[tokio::test(start_paused = true)]
    async fn a_client_that_stalls_is_cut_off() {
        assert_eq!(hang_up_after("").await, ("".into(), 10));
        assert_eq!(hang_up_after("POST / HT").await, ("".into(), 10));
        assert_eq!(
            hang_up_after("POST / HTTP/1.1\r\ncontent-length: 9\r\n\r\nhalf").await,
            ("408".into(), 10)
        );
        assert_eq!(
            hang_up_after("POST / HTTP/1.1\r\ncontent-length: 9999999\r\n\r\n").await,
            ("413".into(), 0)
        );
        assert_eq!(
            hang_up_after("POST / HTTP/1.1\r\ncontent-length: 4\r\n\r\nidle").await,
            ("200".into(), 120)
        );
    }
}
