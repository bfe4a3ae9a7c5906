//! When to look at a resource's Pods, and what was found.
//!
//! Pods are listed once in a leader's term, after each change until all have it, and when a workload whose Pods could
//! have gone wrong moves. A settled namespace lists none.

use super::context::{self, Context, LONGEST_WAIT_FOR_A_LOOK, Listing};
use super::later;
use super::member::{Control, Member, Users};
use super::pod_values::{Pod, PodsHave, Question, pods_have};
use super::refresh::{self, Files};
use crate::api::DeliveredReason;
use crate::decide::inject::{Subject, Via};
use crate::model::state::{Name, Resource, Snapshot, digest};
use jiff::Timestamp;
use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

/// Between two looks, however busy the workloads are.
const SHORTEST_GAP: Duration = Duration::from_millis(500);
/// While Pods start or stop, which their workload's counts do not always show.
const BUSY_GAP: Duration = Duration::from_secs(3);

/// The kind and name of what Pods belong to: a workload, or a controller that we do not know.
pub type PodOwner = (Box<str>, Box<str>);

#[derive(Clone)]
pub struct Inspection {
    /// Digests: of the spec, the last `glff sync` and the values, of all its workloads, and of those that are watched even when all is well.
    values: u64,
    workloads: u64,
    watched: u64,
    /// When one of those last changed in a way that matters.
    active_at: Timestamp,
    due: Option<Timestamp>,
    /// `None` until the Pods have been seen under these values.
    listed_at: Option<Timestamp>,
    /// The last verdict was not that all is well.
    is_open: bool,
    pub reported_at: Timestamp,
    pub has_pods: bool,
    /// Of any Pod, those that are not counted included.
    has_files_to_refresh: bool,
    /// Only where something is amiss.
    pub found: BTreeMap<PodOwner, Box<Finding>>,
}

#[derive(Clone)]
pub struct Finding {
    pub pods: PodsHave,
    /// Their owner is of a kind that we watch.
    pub has_known_owner: bool,
}

impl Inspection {
    fn new(values: u64, now: Timestamp) -> Self {
        Self {
            values,
            workloads: 0,
            watched: 0,
            active_at: now,
            due: Some(now),
            listed_at: None,
            is_open: true,
            reported_at: now,
            has_pods: false,
            has_files_to_refresh: false,
            found: BTreeMap::new(),
        }
    }

    pub fn has_looked(&self) -> bool {
        self.listed_at.is_some()
    }

    /// Whether nothing has moved since the Pods were listed.
    pub fn is_fresh(&self) -> bool {
        self.listed_at >= Some(self.active_at)
    }

    pub fn of(&self, member: &Member) -> Option<&PodsHave> {
        let owner = (member.key.kind.name.into(), member.key.name[..].into());
        Some(&self.found.get(&owner)?.pods)
    }

    fn look_soon(&mut self) {
        let earliest = self.listed_at.map_or(self.active_at, |at| {
            later(at, SHORTEST_GAP).max(self.active_at)
        });
        self.due = Some(self.due.map_or(earliest, |due| due.min(earliest)));
    }

    /// Takes the verdict in, and returns when to look again.
    pub fn conclude(&mut self, is_open: Option<bool>) -> Option<Timestamp> {
        self.is_open = is_open.unwrap_or(self.is_open);
        if let Some(listed_at) = self
            .listed_at
            .filter(|_| self.due.is_none() && (!self.found.is_empty() || self.has_files_to_refresh))
        {
            let is_busy = self.has_files_to_refresh
                || self.found.values().any(|finding| {
                    let pods = &finding.pods;
                    pods.terminating > 0
                        || pods.is_unsure
                        || pods.is_starting
                        || pods.is_soaking
                        || !pods.blocking.is_empty()
                });
            self.due = Some(context::next_look(
                self.active_at,
                listed_at,
                if is_busy {
                    BUSY_GAP
                } else {
                    LONGEST_WAIT_FOR_A_LOOK
                },
            ));
        }
        self.due
    }
}

/// Brings each resource's inspection up to date, as far as a list of Pods is at hand.
pub fn refresh<'a>(members: &'a [Member<'a>], users: &Users, context: &mut Context<'a, '_>) {
    let snapshot = context.snapshot;
    let mut due = Vec::new();
    for resource in snapshot.namespace.all_resources() {
        let users = users.get(&*resource.name).map_or(&[][..], Vec::as_slice);
        let inspection = notice_changes(resource, users, snapshot, &mut context.memory.inspections);
        let is_worth_it =
            resource.is_tracked() && snapshot.namespace.secret(&resource.claim.target).is_some();
        if !is_worth_it {
            inspection.due = None;
        }
        // A list that was made for another question serves too, and saves one.
        let wanted_since = inspection.due.map(|due| {
            due.min(
                inspection
                    .active_at
                    .max(inspection.listed_at.unwrap_or(due)),
            )
        });
        let may_have_a_first_user =
            resource.delivered() == Some(DeliveredReason::NoWorkloads) && is_worth_it;
        if wanted_since
            .or(inspection.listed_at.filter(|_| may_have_a_first_user))
            .zip(context.listing)
            .is_some_and(|(since, listing)| listing.listed_at >= since)
        {
            due.push(resource);
        }
    }
    if let Some(listing) = context.listing.filter(|_| !due.is_empty()) {
        look(&due, members, listing, context);
    }
}

fn notice_changes<'m>(
    resource: &Resource,
    users: &[&Member],
    snapshot: Snapshot,
    inspections: &'m mut HashMap<Name, Box<Inspection>>,
) -> &'m mut Inspection {
    let revisions: Vec<_> = resource
        .claim
        .names()
        .map(|name| {
            snapshot
                .namespace
                .secret(name)
                .map(|secret| (secret.history.revision(), secret.created))
        })
        .collect();
    let values = digest(&(
        &resource.uid,
        resource.generation,
        &resource.status.observed_force_sync,
        revisions,
    ));
    let inspection = inspections
        .entry(resource.name.clone())
        .or_insert_with(|| Inspection::new(values, snapshot.now).into());
    if inspection.values != values {
        **inspection = Inspection::new(values, snapshot.now);
    }
    let digests = |is_wanted: &dyn Fn(&Member) -> bool| -> Vec<_> {
        users
            .iter()
            .filter(|member| is_wanted(member))
            .map(|member| (member.workload.digest(), member.progress))
            .collect()
    };
    let workloads = digest(&digests(&|_| true));
    let watched = digests(&|member| is_watched(member, resource, snapshot));
    let is_any_watched = !watched.is_empty();
    let watched = digest(&watched);
    let has_moved = (inspection.is_open && workloads != inspection.workloads)
        || (is_any_watched && watched != inspection.watched);
    inspection.workloads = workloads;
    inspection.watched = watched;
    if has_moved {
        inspection.active_at = snapshot.now;
        inspection.look_soon();
    }
    inspection
}

/// Its new Pods depend on our webhook, or it is in trouble soon after a change.
fn is_watched(member: &Member, resource: &Resource, snapshot: Snapshot) -> bool {
    let Some(binding) = member
        .binding_of(resource)
        .filter(|_| member.key.kind.restarts)
    else {
        return false;
    };
    let is_served_through_pods = binding.via == Via::PodAnnotation
        || (member.control == Control::Foreign && binding.via == Via::Spec);
    is_served_through_pods
        || (!member.progress.is_healthy() && member.is_on_probation(resource, snapshot))
}

fn look(due: &[&Resource], members: &[Member], listing: &Listing, context: &mut Context) {
    let snapshot = context.snapshot;
    let members: HashMap<_, _> = members
        .iter()
        .flat_map(|member| {
            [Some(member.key), member.rollout]
                .into_iter()
                .flatten()
                .map(move |key| ((key.kind.name, &*key.name), member))
        })
        .collect();
    let objects: Vec<_> = listing
        .unfinished
        .iter()
        .filter(|state| state.kind.is_pod())
        .map(|state| (state, state.object()))
        .collect();
    let pods: Vec<_> = objects
        .iter()
        .filter_map(|(state, object)| {
            Some(Pod {
                state,
                subject: Subject::new(state.kind, object)?,
            })
        })
        .collect();

    let mut groups = HashMap::<&str, BTreeMap<(&str, &str), Vec<&Pod>>>::new();
    for pod in &pods {
        // Bare Pods, those of Jobs and static ones are not counted: nothing would replace them.
        let Some(owner) = pod
            .subject
            .pod
            .workload()
            .filter(|(kind, _)| !["Job", "Node"].contains(kind))
        else {
            continue;
        };
        let member = members.get(&owner).copied();
        let owner = member.map_or(owner, |member| (member.key.kind.name, &*member.key.name));
        for resource in resources_of(pod, member, snapshot) {
            groups
                .entry(&resource.name)
                .or_default()
                .entry(owner)
                .or_default()
                .push(pod);
        }
    }
    for resource in due {
        let Some(inspection) = context.memory.inspections.get_mut(&resource.name) else {
            continue;
        };
        let groups = groups.remove(&*resource.name).unwrap_or_default();
        inspection.has_pods = !groups.is_empty();
        if resource.claim.has_files() {
            let states = || {
                pods.iter().map(|pod| {
                    (
                        pod,
                        refresh::files_of(pod, resource, snapshot, listing.listed_at),
                    )
                })
            };
            inspection.has_files_to_refresh = states().any(|(_, files)| files != Files::Current);
            context
                .refreshes
                .push((resource.name.clone(), refresh::due(states())));
        }
        inspection.found.clear();
        for (owner, pods) in groups {
            let question = Question {
                snapshot,
                resource,
                member: members.get(&owner).copied(),
                listed_at: listing.listed_at,
            };
            let have = pods_have(&pods, &question);
            context.evictions.extend(have.blocking.iter().cloned());
            if have != PodsHave::default() {
                let (kind, name) = owner;
                let finding = Finding {
                    pods: have,
                    has_known_owner: snapshot.namespace.workload_named(kind, name).is_some(),
                };
                inspection
                    .found
                    .insert((kind.into(), name.into()), finding.into());
            }
        }
        inspection.listed_at = Some(listing.listed_at);
        inspection.due = None;
        if !inspection.is_fresh() {
            inspection.look_soon();
        }
    }
}

/// Those whose flags it has, and those whose flags it should have.
fn resources_of<'a>(
    pod: &Pod<'a>,
    member: Option<&Member<'a>>,
    snapshot: Snapshot<'a>,
) -> Vec<&'a Resource> {
    let sources = pod
        .subject
        .pod
        .containers()
        .flat_map(|container| container.variable_sources());
    let namespace = snapshot.namespace;
    let holds_files = |name: &&str| {
        namespace
            .secret(name)
            .is_some_and(|secret| secret.mount_path.is_some())
    };
    let files = pod.subject.pod.secrets_in_volumes().filter(holds_files);
    let mut resources: Vec<_> = namespace
        .fillers_of(sources.map(|source| &*source.name).chain(files))
        .collect();
    match member {
        Some(member) => resources.extend(member.served_by()),
        None if snapshot.injects_here() => resources.extend(
            pod.subject
                .plan_creation(snapshot)
                .bindings
                .iter()
                .filter_map(|binding| binding.resource),
        ),
        None => {}
    }
    resources.sort_by_key(|resource| &resource.name);
    resources.dedup_by_key(|resource| &resource.name);
    resources
}
