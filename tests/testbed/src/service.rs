//! Stands in for kube-proxy and the readiness probe: one port, whose connections go to the ready replicas in turn.

use crate::{RUNTIME, free_port};
use std::collections::VecDeque;
use std::sync::{Arc, Mutex};
use std::time::Duration;
use tokio::net::{TcpListener, TcpStream};
use tokio_util::task::AbortOnDropHandle;

pub struct Service {
    pub port: u16,
    ready: Arc<Mutex<VecDeque<u16>>>,
    _task: AbortOnDropHandle<()>,
}

impl Service {
    pub fn start() -> Self {
        let port = free_port();
        let ready = Arc::<Mutex<VecDeque<u16>>>::default();
        let listener = RUNTIME
            .block_on(TcpListener::bind(("127.0.0.1", port)))
            .unwrap();
        let endpoints = ready.clone();
        let task = RUNTIME.spawn(async move {
            while let Ok((mut client, _)) = listener.accept().await {
                let mut endpoints = endpoints.lock().unwrap();
                let Some(port) = endpoints.pop_front() else {
                    continue;
                };
                endpoints.push_back(port);
                tokio::spawn(async move {
                    let mut replica = TcpStream::connect(("127.0.0.1", port)).await?;
                    client.set_nodelay(true).and(replica.set_nodelay(true))?;
                    tokio::io::copy_bidirectional(&mut client, &mut replica).await
                });
            }
        });
        Self {
            port,
            ready,
            _task: AbortOnDropHandle::new(task),
        }
    }

    pub fn routes_to(&self, port: u16) -> bool {
        self.ready.lock().unwrap().contains(&port)
    }

    /// Probes a replica until the handle is dropped.
    pub fn probe(&self, port: u16, admin_port: u16) -> AbortOnDropHandle<()> {
        struct Withdraw(Arc<Mutex<VecDeque<u16>>>, u16);
        impl Drop for Withdraw {
            fn drop(&mut self) {
                self.0.lock().unwrap().retain(|port| *port != self.1);
            }
        }
        let ready = self.ready.clone();
        AbortOnDropHandle::new(RUNTIME.spawn(async move {
            let client = reqwest::Client::builder()
                .no_proxy()
                .tls_certs_only([])
                .timeout(Duration::from_secs(3))
                .build()
                .unwrap();
            let mut endpoint = None;
            loop {
                let answer = client
                    .get(format!("http://127.0.0.1:{admin_port}/readyz"))
                    .send()
                    .await;
                if !answer.is_ok_and(|answer| answer.status().is_success()) {
                    endpoint = None;
                } else if endpoint.is_none() {
                    ready.lock().unwrap().push_back(port);
                    endpoint = Some(Withdraw(ready.clone(), port));
                }
                tokio::time::sleep(Duration::from_millis(if endpoint.is_some() {
                    200
                } else {
                    20
                }))
                .await;
            }
        }))
    }
}
