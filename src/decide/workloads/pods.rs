//! Sorts a list of Pods by resource and owner, and asks `freshness` and `health` about each.

use super::freshness::{Evidence, Freshness, Refresh, STATUS_DELAY};
use super::health::{self, Health};
use super::members::{Member, PodOwner};
use super::timers::later;
use crate::decide::inject::{Subject, marks::ObservedChecksum};
use crate::model::state::{Resource, Snapshot};
use crate::model::workload::{Listing, OwnerReference};
use jiff::Timestamp;
use std::collections::{BTreeMap, BTreeSet, HashMap};

/// One Pod at the last look, for one resource.
#[derive(Clone, Debug)]
pub struct SeenPod {
    pub id: OwnerReference,
    pub created: Timestamp,
    pub is_terminating: bool,
    pub freshness: Freshness,
    pub health: Health,
    /// The revision that its template had.
    pub mark: Option<ObservedChecksum>,
    /// Its template left the Secret to the Pod webhook.
    pub awaited_injection: bool,
    pub has_known_owner: bool,
    pub readers_of_the_change: Option<Vec<String>>,
}

/// What a list shows of one resource.
#[derive(Default)]
pub struct Sighting {
    pub owners: BTreeMap<PodOwner, Vec<SeenPod>>,
    /// Those with old files, be they counted or not.
    pub refreshes: BTreeSet<(Refresh, String)>,
}

/// For each of the resources that `is_wanted`, by name.
pub fn sort<'a>(
    listing: &Listing,
    members: &[Member<'a>],
    snapshot: Snapshot<'a>,
    is_wanted: impl Fn(&Resource) -> bool,
) -> HashMap<Box<str>, Sighting> {
    let mut by_owner = HashMap::new();
    for member in members {
        for key in [member.key].into_iter().chain(member.rollout) {
            by_owner.insert((key.kind.name, &*key.name), member);
        }
    }
    let mut sightings = HashMap::<_, Sighting>::new();
    for pod in listing.unfinished.iter().filter(|one| one.kind.is_pod()) {
        let object = pod.object();
        let Some(subject) = &Subject::new(pod.kind, &object) else {
            continue;
        };
        let owner = subject.pod.workload();
        let member = owner.and_then(|owner| by_owner.get(&owner).copied());
        // Bare Pods, those of Jobs and static ones are not counted: nothing would replace them.
        let owner = owner.filter(|(kind, _)| !["Job", "Node"].contains(kind));
        let owner =
            owner.map(|(kind, name)| member.map_or((kind.into(), name.into()), Member::as_owner));
        for resource in resources_of(subject, member, snapshot).filter(|one| is_wanted(one)) {
            let listed_at = listing.listed_at;
            let evidence = Evidence {
                snapshot,
                resource,
                member,
                pod,
                subject,
                listed_at,
            };
            let sighting = sightings.entry(resource.name[..].into()).or_default();
            sighting
                .refreshes
                .extend(evidence.refresh().map(|due| (due, pod.itself.name.clone())));
            // Past the end of its grace period it is gone, or its node is.
            let is_there = pod
                .ends_by
                .is_none_or(|end| listed_at <= later(end, STATUS_DELAY));
            if let Some(owner) = owner.clone().filter(|_| is_there) {
                sighting
                    .owners
                    .entry(owner)
                    .or_default()
                    .push(see(&evidence));
            }
        }
    }
    sightings
}

fn see(evidence: &Evidence) -> SeenPod {
    let Evidence {
        resource,
        pod,
        subject,
        ..
    } = *evidence;
    let binding = evidence
        .member
        .and_then(|member| member.binding_of(resource));
    SeenPod {
        id: pod.itself.clone(),
        created: pod.created,
        is_terminating: pod.ends_by.is_some(),
        freshness: evidence.freshness(),
        health: health::of(pod, resource.reload().timeout, evidence.listed_at),
        mark: binding.and_then(|binding| subject.on_pod.checksums.get(&binding.secret)),
        awaited_injection: binding
            .is_some_and(|binding| subject.on_pod.pod_secrets.contains(&binding.secret)),
        has_known_owner: evidence.member.is_some(),
        readers_of_the_change: evidence.readers_of_the_change(),
    }
}

/// Those whose flags it has, and those whose flags it should have.
fn resources_of<'a>(
    subject: &Subject<'a>,
    member: Option<&Member<'a>>,
    snapshot: Snapshot<'a>,
) -> impl Iterator<Item = &'a Resource> {
    let (pod, namespace) = (subject.pod, snapshot.namespace);
    let variables = pod.containers().flat_map(|one| one.variable_sources());
    let has_files = |name: &&str| {
        namespace
            .secret(name)
            .is_some_and(|secret| secret.mount_path.is_some())
    };
    let secrets = variables
        .map(|source| &*source.name)
        .chain(pod.secrets_in_volumes().filter(has_files));
    let mut resources: Vec<_> = namespace.fillers_of(secrets).collect();
    match member {
        Some(member) => resources.extend(member.served_by()),
        None if snapshot.injects_here() => {
            let bindings = subject.plan_creation(snapshot).bindings;
            resources.extend(bindings.iter().filter_map(|binding| binding.resource));
        }
        None => {}
    }
    resources.sort_by_key(|resource| &resource.name);
    resources.dedup_by_key(|resource| &resource.name);
    resources.into_iter()
}
