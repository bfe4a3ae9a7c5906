//! The last good contents of `unleash.json`.

use aws_lc_rs::digest;
use axum::body::Bytes;
use axum::http::HeaderValue;
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use parking_lot::Mutex;
use serde::{Deserialize, de::IgnoredAny};
use std::io::Read;
use std::path::{Path, PathBuf};
use std::{sync::Arc, time::Duration};

/// The limit is above a Secret's 1 MiB, because a file from `glff env` can be larger.
const MAX_BYTES: u64 = 8 << 20;
/// How often the file is read. Its contents are compared, because a change can keep a file's size and time.
const INTERVAL: Duration = Duration::from_millis(250);
const REMEDY: &str = "use the unleash.json of a resource with Unleash in spec.inject.formats, or the output of `glff env -o unleash`";

#[derive(Clone)]
pub struct Served {
    pub body: Arc<Bytes>,
    pub etag: HeaderValue,
}

pub type Latest = Arc<Mutex<Option<Served>>>;

#[derive(Deserialize)]
struct Document {
    features: Vec<Feature>,
}

/// The fields that each feature must have. Without one of them, an SDK fails or drops every flag.
#[derive(Deserialize)]
#[expect(dead_code, reason = "only the shape is checked")]
struct Feature {
    name: String,
    enabled: bool,
    strategies: Vec<IgnoredAny>,
}

fn read(path: &Path) -> Result<Bytes, String> {
    let mut bytes = Vec::new();
    std::fs::File::open(path)
        .and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|error| format!("it cannot be read: {error}; {REMEDY}"))?;
    if bytes.len() as u64 > MAX_BYTES {
        return Err(format!(
            "it is larger than {} MiB; filter its flags",
            MAX_BYTES >> 20
        ));
    }
    let byte_order_mark = "\u{feff}".as_bytes();
    let start = if bytes.starts_with(byte_order_mark) {
        byte_order_mark.len()
    } else {
        0
    };
    Ok(Bytes::from(bytes).slice(start..))
}

/// Checks the document and counts its flags. The parser's own message may quote a user's ID, so it is not passed on.
fn count_flags(body: &[u8]) -> Result<usize, String> {
    let parsed = std::str::from_utf8(body)
        .map(|text| (text.trim_start(), serde_json::from_str::<Document>(text)));
    let fault = match parsed {
        Ok((text, Ok(document))) if text.starts_with('{') => return Ok(document.features.len()),
        Ok(("", _)) => "it is empty",
        Ok((_, Err(error))) if error.is_eof() => "it is cut short",
        Ok((_, Err(error))) if error.is_syntax() => "it is not JSON",
        Ok(_) => "it is not a list of Unleash's features",
        Err(_) => "it is not UTF-8",
    };
    Err(format!("{fault}; {REMEDY}"))
}

pub struct Follower {
    path: PathBuf,
    latest: Latest,
    /// The version before the latest, whose readers may still finish.
    previous: Option<Served>,
    last_read: Option<Result<Bytes, String>>,
    /// The fault that was last logged.
    fault: Option<String>,
}

impl Follower {
    /// Reads the file now, and from then on in a thread of its own, so that a slow disk holds no request up.
    pub fn start(path: PathBuf) -> std::io::Result<Latest> {
        let mut follower = Self {
            path,
            latest: Latest::default(),
            previous: None,
            last_read: None,
            fault: None,
        };
        let latest = follower.latest.clone();
        follower.look();
        std::thread::Builder::new().spawn(move || {
            loop {
                std::thread::sleep(INTERVAL);
                follower.look();
            }
        })?;
        Ok(latest)
    }

    fn look(&mut self) {
        let read = read(&self.path);
        if self.last_read.as_ref() == Some(&read) {
            return;
        }
        self.last_read = Some(read.clone());
        let fault = read.and_then(|body| self.serve(body)).err();
        let file = self.path.display();
        match &fault {
            _ if fault == self.fault => {}
            Some(fault) if self.latest.lock().is_some() => {
                tracing::warn!(%file, "the last good flags stay, as the file is of no use: {fault}");
            }
            Some(fault) => {
                tracing::warn!(%file, "there are no flags to serve, as the file is of no use: {fault}")
            }
            None => {}
        }
        self.fault = fault;
    }

    fn serve(&mut self, body: Bytes) -> Result<(), String> {
        let flags = count_flags(&body)?;
        let hash = BASE64_URL_SAFE_NO_PAD.encode(digest::digest(&digest::SHA256, &body));
        let etag =
            HeaderValue::try_from(format!("\"{hash}\"")).map_err(|error| error.to_string())?;
        self.previous = self.latest.lock().replace(Served {
            body: body.into(),
            etag,
        });
        tracing::info!(file = %self.path.display(), flags, "serving the file");
        Ok(())
    }
}
