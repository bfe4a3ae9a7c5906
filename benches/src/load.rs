//! A client that costs less than any server here, so that it can keep one busy from a single core.

use crate::machine::{CpuMeter, on_the_other_core};
use futures::future::{join_all, try_join_all};
use rustls::pki_types::{CertificateDer, pem::PemObject};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};
use testbed::server_name;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_rustls::{TlsConnector, client::TlsStream};

const CONNECTIONS: usize = 16;
/// Short, because the speed of a shared machine changes from one second to the next.
const TURN: Duration = Duration::from_millis(100);
const TURNS_A_ROUND: usize = 15;

#[derive(Clone)]
pub struct Endpoint {
    pub port: u16,
    /// PEM.
    pub trusted: String,
}

struct Connection<S> {
    stream: S,
    request: Vec<u8>,
    received: Vec<u8>,
}

fn block_on<T>(work: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .unwrap()
        .block_on(work)
}

impl Endpoint {
    async fn connect(&self, review: &str) -> std::io::Result<Connection<TlsStream<TcpStream>>> {
        let mut roots = rustls::RootCertStore::empty();
        roots.add_parsable_certificates(
            CertificateDer::pem_slice_iter(self.trusted.as_bytes()).flatten(),
        );
        let config = rustls::ClientConfig::builder_with_provider(
            rustls::crypto::aws_lc_rs::default_provider().into(),
        );
        let config = config
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_root_certificates(roots)
            .with_no_client_auth();
        let stream = TcpStream::connect(("127.0.0.1", self.port)).await?;
        stream.set_nodelay(true)?;
        let stream = TlsConnector::from(Arc::new(config))
            .connect(server_name().try_into().unwrap(), stream)
            .await?;
        let host = server_name();
        let length = review.len();
        let request = format!(
            "POST /mutate?timeout=5s HTTP/1.1\r\nhost: {host}\r\ncontent-type: application/json\r\ncontent-length: {length}\r\n\r\n{review}"
        );
        Ok(Connection {
            stream,
            request: request.into(),
            received: Vec::with_capacity(4096),
        })
    }

    /// `None` until the server answers with 200.
    pub fn ask(&self, review: &str) -> Option<serde_json::Value> {
        block_on(async {
            serde_json::from_slice(self.connect(review).await.ok()?.call().await?).ok()
        })
    }

    /// Keeps every connection busy for `span`. Returns the CPU time that the server's `process` took, and its answers.
    pub fn saturate(&self, process: u32, review: &str, span: Duration) -> (Duration, u32) {
        block_on(async {
            let connections = try_join_all((0..CONNECTIONS).map(|_| self.connect(review)));
            keep_busy(process, connections.await.unwrap(), span).await
        })
    }
}

/// One round, in which the loads take turns. Returns the microseconds of CPU that an answer took under each.
pub fn cpu_for_an_answer<L: Sync>(
    loads: &[L],
    saturate: impl Fn(&L, Duration) -> (Duration, u32) + Sync,
) -> Vec<f64> {
    let mut totals = vec![(Duration::ZERO, 0); loads.len()];
    on_the_other_core(|| {
        for _ in 0..TURNS_A_ROUND {
            for (load, (time, answers)) in loads.iter().zip(&mut totals) {
                let turn = saturate(load, TURN);
                *time += turn.0;
                *answers += turn.1;
            }
        }
    });
    let cost = |(time, answers): (Duration, u32)| time.as_secs_f64() * 1e6 / f64::from(answers);
    totals.into_iter().map(cost).collect()
}

/// As `saturate`, with one request over plain HTTP.
pub fn saturate_plain(
    port: u16,
    process: u32,
    request: &str,
    connections: usize,
    span: Duration,
) -> (Duration, u32) {
    let connect = async |_| {
        let stream = TcpStream::connect(("127.0.0.1", port)).await.unwrap();
        stream.set_nodelay(true).unwrap();
        Connection {
            stream,
            request: request.into(),
            received: Vec::with_capacity(64 << 10),
        }
    };
    block_on(async {
        keep_busy(process, join_all((0..connections).map(connect)).await, span).await
    })
}

async fn keep_busy<S: AsyncRead + AsyncWrite + Unpin>(
    process: u32,
    mut connections: Vec<Connection<S>>,
    span: Duration,
) -> (Duration, u32) {
    // The first answer on a connection pays for the end of the handshake, and for its buffers.
    join_all(connections.iter_mut().map(Connection::call)).await;
    let meter = CpuMeter::start(process);
    let deadline = Instant::now() + span;
    let worker = async |connection: &mut Connection<S>| {
        let mut answers = 0;
        while Instant::now() < deadline {
            connection.call().await.expect("a request failed");
            answers += 1;
        }
        answers
    };
    let answers = join_all(connections.iter_mut().map(worker))
        .await
        .into_iter()
        .sum();
    (meter.used(), answers)
}

/// Sends each endpoint a review every `period` until `done`, and returns each one's latencies in milliseconds.
///
/// They take turns on one thread, so that both meet the same load and the same delays in the client.
pub fn at_a_fixed_rate(
    endpoints: [&Endpoint; 2],
    review: &str,
    period: Duration,
    done: &AtomicBool,
) -> [Vec<f64>; 2] {
    block_on(async {
        let mut connections = try_join_all(endpoints.map(|endpoint| endpoint.connect(review)))
            .await
            .unwrap();
        let mut ticks = tokio::time::interval(period / 2);
        let mut latencies = [Vec::new(), Vec::new()];
        for turn in [0, 1]
            .into_iter()
            .cycle()
            .take_while(|_| !done.load(Relaxed))
        {
            ticks.tick().await;
            let start = Instant::now();
            connections[turn].call().await.expect("a review failed");
            latencies[turn].push(start.elapsed().as_secs_f64() * 1e3);
        }
        latencies
    })
}

impl<S: AsyncRead + AsyncWrite + Unpin> Connection<S> {
    async fn call(&mut self) -> Option<&[u8]> {
        self.received.clear();
        self.stream.write_all(&self.request).await.ok()?;
        self.stream.flush().await.ok()?;
        loop {
            self.stream
                .read_buf(&mut self.received)
                .await
                .ok()
                .filter(|count| *count > 0)?;
            let mut headers = [httparse::EMPTY_HEADER; 8];
            let mut response = httparse::Response::new(&mut headers);
            let httparse::Status::Complete(head) = response.parse(&self.received).ok()? else {
                continue;
            };
            let length = response
                .headers
                .iter()
                .find(|header| header.name.eq_ignore_ascii_case("content-length"));
            let length: usize =
                std::str::from_utf8(length.filter(|_| response.code == Some(200))?.value)
                    .ok()?
                    .parse()
                    .ok()?;
            if self.received.len() >= head + length {
                return self.received.get(head..);
            }
        }
    }
}
