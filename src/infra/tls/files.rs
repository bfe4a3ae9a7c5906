//! A certificate from files, as cert-manager mounts them.

use super::Certificate;
use anyhow::Context;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};
use std::{path::PathBuf, sync::Arc, time::Duration};

/// The files are polled, since a mounted Secret changes by a swap of symlinks that a watch on the files would miss.
const POLL: Duration = Duration::from_secs(2);

pub struct Files {
    paths: [PathBuf; 2],
    certificate: Arc<Certificate>,
    last_read: Option<[Vec<u8>; 2]>,
}

impl Files {
    pub fn load(
        certificate_file: PathBuf,
        key_file: PathBuf,
        certificate: Arc<Certificate>,
    ) -> anyhow::Result<Self> {
        let mut files = Self {
            paths: [certificate_file, key_file],
            certificate,
            last_read: None,
        };
        files.reload().map(|()| files)
    }

    pub async fn follow(mut self) {
        let mut last_error = None;
        loop {
            tokio::time::sleep(POLL).await;
            let error = self.reload().err().map(|error| format!("{error:#}"));
            if let Some(error) = error.as_ref().filter(|_| error != last_error) {
                tracing::error!(
                    error,
                    "the new certificate is not usable, so the old one stays"
                );
            }
            last_error = error;
        }
    }

    fn reload(&mut self) -> anyhow::Result<()> {
        let [certificate_file, key_file] = &self.paths;
        let read =
            |path: &PathBuf| std::fs::read(path).with_context(|| format!("cannot read {path:?}"));
        let contents = [read(certificate_file)?, read(key_file)?];
        if self.last_read.as_ref() == Some(&contents) {
            return Ok(());
        }
        let [chain, key] = self.last_read.insert(contents);
        let chain: Vec<_> = CertificateDer::pem_slice_iter(chain)
            .collect::<Result<_, _>>()
            .unwrap_or_default();
        anyhow::ensure!(
            !chain.is_empty(),
            "{certificate_file:?} holds no PEM certificate"
        );
        let key = PrivateKeyDer::from_pem_slice(key)
            .ok()
            .with_context(|| format!("{key_file:?} holds no PEM private key"))?;
        self.certificate.replace(chain, key)
    }
}
