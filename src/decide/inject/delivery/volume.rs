//! Delivers a Secret as a read-only volume that is mounted into each container.

use super::mount_point;
use crate::api::names::VOLUME_PREFIX;
use crate::decide::inject::binding::{Binding, Via};
use crate::decide::inject::injectable::Injectable;
use crate::decide::inject::injected_fields::files::{
    InjectedVolumes, Mount, Place, Volume, volume_name,
};
use crate::decide::inject::operations::Patch;
use crate::model::spec::system_paths;
use crate::model::workload::view::{Container, Object};
use crate::text::quoted;
use serde_json::{Value, json};

/// A mount that cannot be made, because the container needs its path for something else.
pub struct Obstacle<'a> {
    pub binding: Binding<'a>,
    pub message: String,
}

/// Takes out the bindings that would newly put a volume where the system needs the path, and returns them as obstacles.
/// Such a path is denied at admission, but may be stored from before. A workload that has the volume keeps it, because
/// otherwise an upgrade would restart its Pods.
pub fn leave_out_system_paths<'a>(
    bindings: &mut Vec<Binding<'a>>,
    before: &Injectable<'a>,
) -> Vec<Obstacle<'a>> {
    let mut obstacles = Vec::new();
    bindings.retain(|binding| {
        let Some(path) = binding.path_to_mount() else {
            return true;
        };
        let (secret, had) = (&binding.secret, &before.on_pod);
        let has_it = had.files.path_of(secret) == Some(path) || had.pod_secrets.contains(secret);
        let Some(needed) = system_paths::in_the_way_of(path).filter(|_| !has_it) else {
            return true;
        };
        obstacles.push(Obstacle {
            binding: binding.clone(),
            message: format!(
                "its containers need {needed}, so they cannot get Secret {secret} at {path}; set another spec.inject.mountPath"
            ),
        });
        false
    });
    obstacles
}

/// Returns the volumes and mounts of ours that the Pod spec should have, and the mounts that cannot be made.
pub fn plan<'a>(
    injectable: &Injectable<'a>,
    before: &Injectable<'a>,
    bindings: &[Binding<'a>],
) -> (InjectedVolumes<'a>, Vec<Obstacle<'a>>) {
    let had = &before.on_pod.files;
    let mut wanted: Vec<_> = bindings
        .iter()
        .filter_map(|binding| Some((binding, binding.path_to_mount()?)))
        .collect();
    // If two Secrets want one path, the Secret that is already mounted there keeps it.
    wanted.sort_by_key(|(binding, path)| had.path_of(&binding.secret) != Some(path));
    let mut injected_fields = InjectedVolumes::default();
    let mut obstacles = Vec::new();
    for (binding, path) in wanted {
        let secret = &binding.secret;
        for container in injectable.pod.containers() {
            let Some(optional) = injectable.optional_in(container, binding, before) else {
                continue;
            };
            let name = &*container.name;
            let earlier = had
                .mounts
                .iter()
                .find(|mount| mount.container == name && mount.secret == *secret);
            let is_planned = injected_fields
                .mounts
                .iter()
                .any(|mount| mount.container == name && mount.path == path);
            // A mount of ours that already stood beside the clashing one stays, or an upgrade would restart the Pods.
            let is_new = |other: &String| {
                earlier.is_none_or(|mount| mount.path != path)
                    || in_the_way(path, before, name).as_ref() != Some(other)
            };
            if let Some(other) = in_the_way(path, injectable, name)
                .filter(is_new)
                .or(is_planned.then(|| path.into()))
            {
                let message = format!(
                    "container {name} has another volume at {}, so it cannot get Secret {secret} at {path}; set another spec.inject.mountPath",
                    quoted(&other)
                );
                obstacles.push(Obstacle {
                    binding: binding.clone(),
                    message,
                });
                continue;
            }
            if binding.via != Via::Spec {
                continue;
            }
            injected_fields.mounts.push(Mount {
                container: name,
                secret: secret.clone(),
                path,
                says_read_only: earlier.is_some_and(|mount| mount.says_read_only),
                place: earlier.map_or(Place::LAST, |mount| mount.place),
            });
            if !injected_fields
                .volumes
                .iter()
                .any(|volume| volume.secret == *secret)
            {
                let earlier = had.volumes.iter().find(|volume| volume.secret == *secret);
                injected_fields.volumes.push(Volume {
                    secret: secret.clone(),
                    optional,
                    place: earlier.map_or(Place::LAST, |volume| volume.place),
                });
            }
        }
    }
    (injected_fields.sorted(), obstacles)
}

/// Returns the path of the container's mount that is in the way of one at `path`, or `None`. Our own mounts are no
/// obstacle to each other unless their paths are the same, because the kubelet makes their mount points.
fn in_the_way(path: &str, injectable: &Injectable, container: &str) -> Option<String> {
    let mut own = injectable
        .pod
        .containers()
        .find(|one| *one.name == *container)?
        .volume_mounts
        .read();
    let is_ours = |other: &str| {
        injectable
            .on_pod
            .files
            .mounts
            .iter()
            .any(|mount| mount.container == container && mount.path == other)
    };
    own.retain(|mount| {
        !is_ours(&mount.mount_path)
            && (!mount.name.starts_with(VOLUME_PREFIX) || *mount.mount_path == *path)
    });
    // The service account's mount is ignored, because a template does not have it yet and both modes must agree. The
    // kubelet makes its mount point too.
    own.retain(|mount| !mount.name.starts_with("kube-api-access-"));
    mount_point::clash(path, &own, injectable.pod.volumes).map(String::from)
}

/// Returns true if the user's own volumes or mounts have changed. A merge can put the new ones after ours, where a
/// patch by index would hit the wrong items. Such an update is a rollout anyway, so ours can go to the end again.
pub fn user_volumes_changed(injectable: &Injectable, before: &Injectable) -> bool {
    let own = |injectable: &Injectable| {
        let mounts = injectable
            .pod
            .containers()
            .flat_map(|one| one.volume_mounts.read());
        let mounts = mounts
            .filter(|mount| !mount.name.starts_with(VOLUME_PREFIX))
            .map(|mount| mount.mount_path.to_string());
        let volumes = injectable
            .pod
            .volumes
            .iter()
            .filter(|volume| !volume.name.starts_with(VOLUME_PREFIX));
        volumes
            .map(|volume| volume.name.to_string())
            .chain(mounts)
            .collect::<Vec<_>>()
    };
    !before.on_pod.files.volumes.is_empty() && own(injectable) != own(before)
}

/// Returns the container and path of each `readOnly` mount of ours that a mount of the user's has replaced, while our
/// volume is still there.
pub fn merged_mounts<'a>(
    injectable: &Injectable<'a>,
    before: &Injectable<'a>,
) -> Vec<(&'a str, &'a str)> {
    let found = &injectable.on_pod.files;
    let is_merged = |had: &&Mount| {
        had.says_read_only
            && found
                .volumes
                .iter()
                .any(|volume| volume.secret == had.secret)
            && !found
                .mounts
                .iter()
                .any(|mount| (mount.container, mount.path) == (had.container, had.path))
    };
    before
        .on_pod
        .files
        .mounts
        .iter()
        .filter(is_merged)
        .map(|had| (had.container, had.path))
        .collect()
}

/// Takes our `readOnly` out of the mounts in `merged`, unless the user's manifest has it too.
pub fn remove_merged_read_only(
    patch: &mut Patch,
    injectable: &Injectable,
    merged: &[(&str, &str)],
) {
    let read_only_at = |container: &Container, (name, path): (&str, &str)| {
        let mounts = container.volume_mounts.read();
        let at = mounts
            .iter()
            .position(|mount| *mount.mount_path == *path && mount.read_only == Some(true));
        at.filter(|_| *container.name == *name)
    };
    for mount in merged {
        let manifest = injectable.last_applied();
        let manifest: Object = serde_json::from_str(&manifest).unwrap_or_default();
        if injectable.kind.pod(&manifest).is_some_and(|pod| {
            pod.containers()
                .any(|one| read_only_at(one, *mount).is_some())
        }) {
            continue;
        }
        for (list, containers) in injectable.pod.lists {
            for (index, container) in containers.iter().enumerate() {
                if let Some(at) = read_only_at(container, *mount) {
                    patch.remove(&[
                        injectable.kind.pointer(),
                        &format!("/spec/{list}/{index}/volumeMounts/{at}/readOnly"),
                    ]);
                }
            }
        }
    }
}

pub fn patch(
    patch: &mut Patch,
    injectable: &Injectable,
    wanted: &InjectedVolumes,
    goes_last: bool,
) {
    let found = &injectable.on_pod.files;
    if found == wanted && !goes_last {
        return;
    }
    let spec = format!("{}/spec", injectable.kind.pointer());
    let volumes = |injected_fields: &InjectedVolumes| {
        injected_fields
            .volumes
            .iter()
            .map(|volume| (volume.place, volume_json(volume)))
            .collect()
    };
    let length = injectable.pod.volumes.len();
    edit_list(
        patch,
        &format!("{spec}/volumes"),
        length,
        [found, wanted].map(volumes),
        goes_last,
    );
    for (list, containers) in injectable.pod.lists {
        for (at, container) in containers.iter().enumerate() {
            let mounts = |injected_fields: &InjectedVolumes| {
                let here = injected_fields
                    .mounts
                    .iter()
                    .filter(|mount| *mount.container == *container.name);
                here.map(|mount| (mount.place, mount_json(mount))).collect()
            };
            let (path, length) = (
                format!("{spec}/{list}/{at}/volumeMounts"),
                container.volume_mounts.read().len(),
            );
            edit_list(patch, &path, length, [found, wanted].map(mounts), goes_last);
        }
    }
}

fn volume_json(volume: &Volume) -> Value {
    // The mode is set because the API server would default it, and a replace must compare equal to what is stored.
    let mut secret = json!({"secretName": volume.secret, "defaultMode": 0o644});
    if volume.optional {
        secret["optional"] = true.into();
    }
    json!({"name": volume_name(&volume.secret), "secret": secret})
}

fn mount_json(mount: &Mount) -> Value {
    let mut json = json!({"name": volume_name(&mount.secret), "mountPath": mount.path});
    if mount.says_read_only {
        json["readOnly"] = true.into();
    }
    json
}

fn edit_list(
    patch: &mut Patch,
    path: &str,
    length: usize,
    [found, wanted]: [Vec<(Place, Value)>; 2],
    goes_last: bool,
) {
    let is_misplaced = goes_last
        && found
            .iter()
            .any(|(place, _)| place.0 + found.len() < length);
    let only_in = |ours: &[(Place, Value)], other: &[(Place, Value)]| -> Vec<_> {
        ours.iter()
            .filter(|item| is_misplaced || !other.contains(item))
            .cloned()
            .collect()
    };
    let mut removed: Vec<_> = only_in(&found, &wanted)
        .into_iter()
        .map(|(place, _)| place)
        .collect();
    let mut added = only_in(&wanted, &found);
    if goes_last {
        added.iter_mut().for_each(|(place, _)| *place = Place::LAST);
    }
    added.sort_by_key(|(place, _)| place.0);
    let others = length.saturating_sub(removed.len());
    if others == 0 && !added.is_empty() {
        return patch.add(
            &[path],
            added.into_iter().map(|(_, item)| item).collect::<Value>(),
        );
    }
    if others == 0 && !removed.is_empty() {
        return patch.remove(&[path]);
    }
    removed.sort_by_key(|place| std::cmp::Reverse(place.0));
    for place in removed {
        patch.remove(&[path, "/", &place.0.to_string()]);
    }
    for (placed, (place, item)) in added.into_iter().enumerate() {
        patch.add(
            &[path, "/", &place.0.min(others + placed).to_string()],
            item,
        );
    }
}
