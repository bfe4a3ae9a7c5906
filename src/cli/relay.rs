//! `glff relay`: a file of flags, served to Unleash SDKs.

use super::options::Logging;
use crate::infra::http::{self, Shutdown};
use crate::infra::listen::Address;
use crate::infra::signals::StopSignals;
use crate::server::relay::{Follower, Relay};
use anyhow::bail;
use secrecy::SecretString;
use std::{env::VarError, path::PathBuf, sync::Arc, time::Duration};

const INSTANCE_ID: &str = "GLFF_INSTANCE_ID";
const DRAIN_TIME: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
pub struct Args {
    /// The unleash.json to serve. Its changes are followed
    #[arg(long, env = "GLFF_FILE", value_name = "FILE")]
    file: PathBuf,
    /// Where to serve the flags and /healthz, over plain HTTP. An address with no host means IPv4 and IPv6
    #[arg(
        long,
        env = "GLFF_LISTEN",
        default_value = "127.0.0.1:4242",
        value_name = "ADDRESS"
    )]
    listen: Address,
    /// Where to serve /healthz alone, as a kubelet cannot probe a Pod's loopback. Default: off
    #[arg(long, env = "GLFF_ADMIN_LISTEN", value_name = "ADDRESS")]
    admin_listen: Option<Address>,
    #[command(flatten)]
    logging: Logging,
}

/// Reads the instance ID from the environment. It is not a flag, because anyone on the machine can read a command line.
fn instance_id() -> anyhow::Result<Option<SecretString>> {
    match std::env::var(INSTANCE_ID).as_deref().map(str::trim) {
        Err(VarError::NotPresent) => Ok(None),
        Ok(id) if !id.is_empty() && !id.contains(char::is_control) => Ok(Some(id.into())),
        _ => bail!(
            "{INSTANCE_ID} must be one line of text; give it the SDKs' instance ID, or unset it to admit every caller"
        ),
    }
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let instance_id = instance_id()?;
    let listener = args.listen.bind_for("--listen")?;
    let admin = args
        .admin_listen
        .map(|address| address.bind_for("--admin-listen"))
        .transpose()?;
    args.logging.start();
    tracing::info!(version = env!("CARGO_PKG_VERSION"), listen = %args.listen, demands_instance_id = instance_id.is_some(), "started");
    let relay = Arc::new(Relay {
        latest: Follower::start(args.file)?,
        instance_id,
    });
    let mut signals = StopSignals::new()?;
    let shutdown = Shutdown::default();
    let admin = admin.map(|admin| (admin, relay.health_router()));
    for (listener, router) in admin.into_iter().chain([(listener, relay.router())]) {
        tokio::spawn(http::serve(
            listener.try_into()?,
            None,
            router,
            shutdown.clone(),
        ));
    }
    signals.next().await;
    tracing::info!("stopping");
    shutdown.drain(DRAIN_TIME).await;
    Ok(())
}
