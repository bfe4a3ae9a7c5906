//! Names that users write, or that a release has stored in their clusters. None may change.

macro_rules! ours {
    ($name:literal) => {
        concat!("gitlab-feature-flags.icvr.xyz/", $name)
    };
}

pub const PREFIX: &str = ours!("");
pub const GROUP: &str = "icvr.xyz";
pub const VERSION: &str = "v1alpha1";
pub const API_VERSION: &str = "icvr.xyz/v1alpha1";
pub const FLAGS_KIND: &str = "GitLabFeatureFlags";
pub const FLAGS_PLURAL: &str = "gitlabfeatureflags";

pub const OPERATOR: &str = "gitlab-feature-flags-operator";
pub const FIELD_MANAGER: &str = "glff";
pub const USER_AGENT: &str = concat!("glff/", env!("CARGO_PKG_VERSION"));

// On namespaces and resources.
pub const ENVIRONMENT_LABEL: &str = ours!("environment");
pub const DEPLOYMENT_ENVIRONMENT_LABEL: &str = "icvr.xyz/deployment-environment";
pub const TRACKING_ID: &str = "argocd.argoproj.io/tracking-id";
/// GitLab's agent adds the environment's slug, the project and itself to this annotation's name.
pub const AGENT_MARK_PREFIX: &str = "agent.gitlab.com/env-";
pub const GITLAB_SLUG_LABEL: &str = "app.gitlab.com/env";
pub const INSTANCE_LABEL: &str = "app.kubernetes.io/instance";
pub const LAST_APPLIED: &str = "kubectl.kubernetes.io/last-applied-configuration";
pub const FORCE_SYNC: &str = ours!("force-sync");
pub const RETRY: &str = ours!("retry");
/// The annotations that pin a flag have this prefix, followed by its name.
pub const PIN_PREFIX: &str = "pin.gitlab-feature-flags.icvr.xyz/";

// On Secrets.
pub const MANAGED_LABEL: &str = "reconcile.gitlab-feature-flags.icvr.xyz/managed";
pub const COMPARE_OPTIONS: &str = "argocd.argoproj.io/compare-options";
/// Our Secrets carry this, and copy no label of their resource, so that Argo CD does not prune them.
pub const IGNORE_EXTRANEOUS: &str = "IgnoreExtraneous";
pub const RELOADER_IGNORE: &str = "reloader.stakater.com/ignore";
pub const HISTORY: &str = ours!("history");
pub const CHANGELOG: &str = ours!("changelog");
pub const SOURCE: &str = ours!("source");
pub const PRIORITY: &str = ours!("priority");
pub const TRIAL_STATE: &str = ours!("guard");
pub const TRIAL_OF: &str = ours!("trial-of");
pub const MOUNT_PATH: &str = ours!("mount-path");
pub const ORPHANED_AT: &str = ours!("orphaned-at");

// On workloads, their templates and Pods. `workload::view::Annotations` repeats them, as serde takes only literals.
pub const VERSION_LABEL: &str = "app.kubernetes.io/version";
pub const INJECT: &str = ours!("inject");
pub const INJECTED: &str = ours!("injected");
pub const INJECTED_IN_POD: &str = ours!("injected-in-pod");
pub const POD_SECRETS: &str = ours!("pod-secrets");
pub const CHECKSUM: &str = ours!("checksum");
pub const ASSUMED_REVISIONS: &str = ours!("baseline");
pub const ROLLED_AT: &str = ours!("rolled-at");
pub const HEALTHY_BEFORE: &str = ours!("healthy-before");
pub const BEFORE_TRIAL: &str = ours!("before-trial");
pub const REFRESHED_AT: &str = ours!("refreshed-at");
pub const RELOAD_ADDED: &str = ours!("reload-added");
pub const RELOADER_AUTO: &str = "reloader.stakater.com/auto";
pub const RELOADER_LIST: &str = "secret.reloader.stakater.com/reload";

// On the Lease that carries pushes from any replica to the leader.
pub const PUSHED: &str = ours!("pushed");

/// A Secret of files is named after the Secret that has the same flags as variables, plus this suffix.
pub const FILES_SUFFIX: &str = "-files";
/// Flagger gives its stable Pods a copy of each Secret, under a name that ends in this.
pub const FLAGGER_SUFFIX: &str = "-primary";
/// The names of the volumes that we inject start with this.
pub const VOLUME_PREFIX: &str = "glff-";

pub fn default_secret(resource: &str) -> String {
    format!("{resource}-secrets")
}
