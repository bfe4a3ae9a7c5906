//! Reads a token from its Secret. Those Secrets lack our label, so they are not in the index.

use super::watch::{Collection, Event};
use super::{ApiError, Cluster, Watches, path};
use crate::api::null_as_default;
use crate::model::spec::store::SecretKey;
use k8s_openapi::ByteString;
use secrecy::SecretString;
use std::{collections::BTreeMap, sync::Arc, time::Duration};
use tokio::sync::Semaphore;

/// Limits the watches on tokens, as each holds a connection. Further tokens are polled instead.
static WATCHES: Semaphore = Semaphore::const_new(32);
const CHECK: Duration = Duration::from_secs(20);

/// Calls `changed` whenever the Secret may have changed, until the future is dropped.
pub async fn follow(cluster: Cluster, at: SecretKey, changed: impl Fn()) {
    if cluster
        .operator
        .why_not_readable(&at.namespace, &at.name)
        .is_some()
    {
        return;
    }
    let _permit = loop {
        match tokio::time::timeout(CHECK, WATCHES.acquire()).await {
            Ok(permit) => break permit,
            Err(_) => changed(),
        }
    };
    let sink = |event: Event| {
        if !matches!(event, Event::ListStarts | Event::Listed(_) | Event::Refused) {
            changed();
        }
    };
    // This watch has its own `Watches`, because one tenant's token says nothing about the operator's health.
    Arc::<Watches>::default()
        .follow(
            cluster.api,
            Collection::one_of(path::secrets(&at.namespace), &at.name),
            sink,
        )
        .await;
}

type Data = BTreeMap<String, Option<ByteString>>;

/// Reads the token. The inner error says why there is none, and what to do.
/// The outer error is a failed call, which says nothing about the token.
pub async fn read(
    cluster: &Cluster,
    at: &SecretKey,
) -> Result<Result<SecretString, String>, ApiError> {
    #[derive(serde::Deserialize)]
    struct Secret {
        #[serde(default, deserialize_with = "null_as_default")]
        data: Data,
    }
    if let Some(cause) = cluster.operator.why_not_readable(&at.namespace, &at.name) {
        return Ok(Err(cause));
    }
    let token = match cluster
        .api
        .get(&path::secret(&at.namespace, &at.name))
        .await?
    {
        Some(json) => pick(
            &serde_json::from_str::<Secret>(&json)?.data,
            at.key.as_deref(),
        ),
        None => Err("does not exist; create it".into()),
    };
    Ok(token.map_err(|fault| format!("Secret {}/{} {fault}", at.namespace, at.name)))
}

fn pick(data: &Data, key: Option<&str>) -> Result<SecretString, String> {
    let only = data.values().next().filter(|_| data.len() == 1);
    let value = match key {
        Some(key) => data.get(key).ok_or(format!(
            "has no key {key}; add it, or correct the reference"
        ))?,
        None => data
            .get("token")
            .or(data.get("PRIVATE-TOKEN"))
            .or(only)
            .ok_or("has no key token; add it, or name another key")?,
    };
    let text = String::from_utf8_lossy(value.as_ref().map_or(&[], |value| &value.0));
    crate::infra::gitlab::token(&text)
        .map_err(|fault| format!("{fault}; put an access token in it"))
}

#[cfg(test)]
mod tests {
    use super::*;
    use secrecy::ExposeSecret;

    #[test]
    fn the_key_is_the_named_one_or_a_usual_one_or_the_only_one() {
        let table: [(&[(&str, &str)], _, _); 7] = [
            (
                &[("token", " a\n"), ("PRIVATE-TOKEN", "b")],
                None,
                Some("a"),
            ),
            (&[("x", "a"), ("PRIVATE-TOKEN", "b")], None, Some("b")),
            (&[("x", "a")], None, Some("a")),
            (&[("x", "a"), ("y", "b")], None, None),
            (&[("token", "a")], Some("x"), None),
            (&[("token", " ")], None, None),
            (&[("token", "a\r\nX-Other: b")], None, None),
        ];
        for (entries, key, expected) in table {
            let data = entries
                .iter()
                .map(|(key, value)| (key.to_string(), Some(ByteString(value.as_bytes().into()))))
                .collect();
            assert_eq!(
                pick(&data, key)
                    .as_ref()
                    .ok()
                    .map(ExposeSecret::expose_secret),
                expected,
                "{entries:?}"
            );
        }
    }
}
