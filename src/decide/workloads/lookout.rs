//! Which Pods to list for one resource.
//!
//! A workload's selector finds its Pods for sure. The Pod of any other controller is a stray, which a new label can hide from the
//! resource's selector. So the list is whole once in a term, while there are strays, and after anything that could have made one.

use super::workload_info::WorkloadInfo;
use crate::model::config::Gate;
use crate::model::state::{Resource, Snapshot, digest};
use crate::model::workload::{Listing, PodQuery};
use jiff::Timestamp;

#[derive(Clone, Default)]
pub struct Lookout {
    /// A digest of each selector, and one of the names of its Secrets. Sorted.
    ties: Box<[u64]>,
    /// When a whole list last showed no stray.
    clear_at: Option<Timestamp>,
}

fn own_labels(resource: &Resource) -> Option<impl Iterator<Item = (&str, &str)>> {
    let needed = resource.selector()?.needed_labels();
    Some(needed.flat_map(|wanted| wanted.values.iter().map(|value| (&*wanted.key, &**value))))
}

/// A CronJob has no selector.
fn usual_pods(resource: &Resource, users: &[&WorkloadInfo]) -> PodQuery {
    let mut query = PodQuery::default();
    own_labels(resource)
        .into_iter()
        .for_each(|labels| query.add(labels));
    for workload in users.iter().filter(|workload| workload.key.kind.restarts) {
        query.add(workload.stored.pod_labels.iter());
    }
    query
}

impl Lookout {
    /// `stray_at` is when the last stray that a webhook has told of was stored.
    pub fn notice(
        &mut self,
        resource: &Resource,
        users: &[&WorkloadInfo],
        snapshot: Snapshot,
        stray_at: Option<Timestamp>,
    ) {
        let own = digest(&(
            &resource.uid,
            Vec::from_iter(resource.secret_names.names()),
            own_labels(resource).map(Vec::from_iter),
        ));
        let mut ties: Vec<_> = users
            .iter()
            .map(|workload| digest(&workload.stored.pod_labels))
            .chain([own])
            .collect();
        ties.sort_unstable();
        // The Pods that a selector found can outlive it.
        let has_lost_one = self.ties.iter().any(|tie| ties.binary_search(tie).is_err());
        let is_told_of_pods =
            snapshot.injects_here() && snapshot.operator.gates.on(Gate::PodInjection);
        if has_lost_one || !is_told_of_pods || self.clear_at < stray_at {
            self.clear_at = None;
        }
        self.ties = ties.into();
    }

    pub fn query(&self, resource: &Resource, users: &[&WorkloadInfo]) -> PodQuery {
        match self.clear_at {
            Some(_) => usual_pods(resource, users),
            None => PodQuery::everything(),
        }
    }

    pub fn take_in(&mut self, has_strays: bool, listing: &Listing) {
        if has_strays || listing.query.is_everything() {
            self.clear_at = (!has_strays).then_some(listing.listed_at);
        }
    }
}
