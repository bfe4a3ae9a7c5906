//! Reads another server's answer, which may be of any length.

use tokio::sync::Semaphore;

const LARGE: usize = 1 << 20;
/// Only this many large answers are held at once, however many stores and projects there are.
static LARGE_ANSWERS: Semaphore = Semaphore::const_new(3);

/// Returns the body, or `None` if it is longer than `limit`.
pub async fn read_at_most(
    mut response: reqwest::Response,
    limit: usize,
) -> reqwest::Result<Option<Vec<u8>>> {
    let mut body = Vec::new();
    let mut turn = None;
    while let Some(chunk) = response.chunk().await? {
        if body.len() + chunk.len() > limit {
            return Ok(None);
        }
        if body.len() > LARGE && turn.is_none() {
            turn = LARGE_ANSWERS.acquire().await.ok();
        }
        body.extend_from_slice(&chunk);
    }
    Ok(Some(body))
}
