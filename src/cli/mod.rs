//! The command line, with one file for each command. Results go to stdout, and messages to stderr.

mod check;
mod env;
mod explain;
mod history;
mod matrix;
mod options;
mod output;
mod pin;
mod progress;
#[cfg(test)]
mod reference;
mod relay;
mod remote;
mod resources;
mod serve;
mod sync;

use clap::{CommandFactory, Parser, Subcommand, error::ErrorKind};
use std::process::ExitCode;

/// GitLab feature flags as Kubernetes Secrets, injected into workloads.
#[derive(Parser)]
#[command(
    name = "glff",
    version,
    after_help = "Example:\n  glff check -f manifests/\n\nOn call, find the flag that changed and switch it off:\n  glff history -A --since 1h\n  glff pin new_ui=false -A --wait"
)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the admission webhook and the sync loop
    #[command(
        after_help = "Example:\n  glff serve --namespace gitlab-feature-flags-operator --hook-listen 0.0.0.0:8081"
    )]
    Serve(Box<serve::Args>),
    /// Print the CustomResourceDefinitions
    #[command(
        after_help = "Example:\n  glff crds | kubectl apply --server-side --force-conflicts -f -"
    )]
    Crds,
    /// Give the webhook's verdict on manifests, without a cluster. Exits with 1 on a denial
    #[command(
        after_help = "Example:\n  helm template ./chart -n portal-production | glff check -n portal-production -f -"
    )]
    Check(check::Args),
    /// Print a project's flags as a .env file, or run a command with them. The token comes from GITLAB_TOKEN
    #[command(
        after_help = "Example:\n  glff env --url https://gitlab.example.com --project 1217 --environment dev -- npm start"
    )]
    Env(env::Args),
    /// Show a resource's keys, why each has its value, and which workloads have them
    #[command(after_help = "Example:\n  glff explain portal -n portal-production")]
    Explain(explain::Args),
    /// Show which flags changed and when, newest first, with those on trial
    #[command(after_help = "Example:\n  glff history -A --since 1h")]
    History(history::Args),
    /// Force a flag's value whatever GitLab says, at once and until it is unpinned. Exits with 1 if that fails anywhere
    #[command(after_help = "Example:\n  glff pin new_ui=false -A --wait")]
    Pin(pin::PinArgs),
    /// Hand a pinned flag back to GitLab
    #[command(after_help = "Example:\n  glff unpin new_ui -A --wait")]
    Unpin(pin::UnpinArgs),
    /// Have the operator fetch a resource's flags now, and optionally wait until its Pods have them
    #[command(after_help = "Example:\n  glff sync portal -n portal-production --wait")]
    Sync(sync::Args),
    /// Show a project's flags by environment. The token comes from GITLAB_TOKEN
    #[command(
        after_help = "Example:\n  glff matrix --url https://gitlab.example.com --project docs/portal"
    )]
    Matrix(matrix::Args),
    /// Serve a file of flags to Unleash SDKs, as GitLab would. With GLFF_INSTANCE_ID set, they must send that ID
    #[command(after_help = "Example:\n  glff relay --file /etc/flags/shop/unleash.json")]
    Relay(relay::Args),
    /// Print a shell's completion script
    #[command(after_help = "Example:\n  source <(glff completions bash)")]
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
}

/// The exit code for a command that could not do its work. 1 is kept for a negative verdict.
const EXIT_ERROR: u8 = 2;

pub fn run() -> ExitCode {
    let cli = match Cli::try_parse() {
        Ok(cli) => cli,
        Err(error)
            if matches!(
                error.kind(),
                ErrorKind::InvalidValue | ErrorKind::ValueValidation
            ) =>
        {
            let text = error.to_string();
            output::message(
                &text
                    .lines()
                    .take_while(|line| !line.is_empty())
                    .map(str::trim)
                    .collect::<Vec<_>>()
                    .join(" "),
            );
            return EXIT_ERROR.into();
        }
        Err(error) => error.exit(),
    };
    let done = |result: anyhow::Result<()>| result.map(|()| ExitCode::SUCCESS);
    let result = match cli.command {
        Command::Serve(args) => done(block_on(serve::run(*args))),
        Command::Crds => {
            done(output::yaml(&crate::api::crds::all()).and_then(|crds| output::print(&crds)))
        }
        Command::Check(args) => check::run(&args),
        Command::Env(args) => done(block_on(env::run(args))),
        Command::Explain(args) => block_on(explain::run(args)),
        Command::History(args) => block_on(history::run(args)),
        Command::Pin(args) => block_on(pin::pin(args)),
        Command::Unpin(args) => block_on(pin::unpin(args)),
        Command::Sync(args) => block_on(sync::run(args)),
        Command::Matrix(args) => done(block_on(matrix::run(args))),
        Command::Relay(args) => done(block_on(relay::run(args))),
        Command::Completions { shell } => {
            // The script goes to a buffer first, because clap_complete panics when it cannot write.
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "glff", &mut script);
            done(output::print(&String::from_utf8_lossy(&script)))
        }
    };
    result.unwrap_or_else(|error| {
        output::message(&format!("error: {error:#}"));
        EXIT_ERROR.into()
    })
}

fn block_on<T>(work: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    let result = runtime.block_on(work);
    // A DNS lookup that hangs must not hold the exit up.
    runtime.shutdown_background();
    result
}
