//! A Secret as a read-only volume, mounted into each container.

use crate::decide::inject::binding::Binding;
use crate::decide::inject::marks::files::{FileMarks, Mount, Place, Volume, volume_name};
use crate::decide::inject::operations::Patch;
use crate::decide::inject::subject::Subject;
use crate::model::workload::view::Container;
use serde_json::{Value, json};

/// A mount that cannot be made, because the container has another at its path.
pub struct Obstacle<'a> {
    pub binding: Binding<'a>,
    pub message: String,
}

pub fn plan<'a>(
    subject: &Subject<'a>,
    before: &Subject<'a>,
    bindings: &[Binding<'a>],
) -> (FileMarks<'a>, Vec<Obstacle<'a>>) {
    let had = &before.on_pod.files;
    let mut wanted: Vec<_> = bindings
        .iter()
        .filter_map(|binding| Some((binding, binding.path_to_mount()?)))
        .collect();
    // Of two that want one path, the one that has it keeps it.
    wanted.sort_by_key(|(binding, path)| had.path_of(&binding.secret) != Some(path));
    let mut marks = FileMarks::default();
    let mut obstacles = Vec::new();
    for (binding, path) in wanted {
        let secret = &binding.secret;
        for container in subject.pod.containers() {
            let Some(optional) = subject.optional_in(container, binding, before) else {
                continue;
            };
            let name = &*container.name;
            if is_taken(path, container, &subject.on_pod.files, &marks) {
                let message = format!(
                    "container {name} has another volume at {path}, so it does not get Secret {secret}; set another spec.inject.mountPath"
                );
                obstacles.push(Obstacle {
                    binding: binding.clone(),
                    message,
                });
                continue;
            }
            let earlier = had
                .mounts
                .iter()
                .find(|mount| mount.container == name && mount.secret == *secret);
            marks.mounts.push(Mount {
                container: name,
                secret: secret.clone(),
                path,
                place: earlier.map_or(Place::LAST, |mount| mount.place),
            });
            if !marks.volumes.iter().any(|volume| volume.secret == *secret) {
                let earlier = had.volumes.iter().find(|volume| volume.secret == *secret);
                marks.volumes.push(Volume {
                    secret: secret.clone(),
                    optional,
                    place: earlier.map_or(Place::LAST, |volume| volume.place),
                });
            }
        }
    }
    (marks.sorted(), obstacles)
}

fn is_taken(path: &str, container: &Container, found: &FileMarks, planned: &FileMarks) -> bool {
    let has_it = |marks: &FileMarks| {
        marks
            .mounts
            .iter()
            .any(|mount| *mount.container == *container.name && mount.path == path)
    };
    let is_there = |other: &str| {
        other
            .split('/')
            .filter(|part| !part.is_empty())
            .eq(path.split('/').skip(1))
    };
    has_it(planned)
        || (!has_it(found)
            && container
                .volume_mounts
                .read()
                .iter()
                .any(|mount| is_there(&mount.mount_path)))
}

pub fn patch(patch: &mut Patch, subject: &Subject, wanted: &FileMarks) {
    let found = &subject.on_pod.files;
    if found == wanted {
        return;
    }
    let spec = format!("{}/spec", subject.kind.pointer());
    let volume = |volume: &Volume| {
        // The API server would default the mode, and a replace must compare equal to what is stored.
        let mut secret = json!({"secretName": volume.secret, "defaultMode": 0o644});
        if volume.optional {
            secret["optional"] = true.into();
        }
        (
            volume.place,
            json!({"name": volume_name(&volume.secret), "secret": secret}),
        )
    };
    let removed = found
        .volumes
        .iter()
        .filter(|volume| !wanted.volumes.contains(volume))
        .map(|volume| volume.place);
    let added = wanted
        .volumes
        .iter()
        .filter(|volume| !found.volumes.contains(volume))
        .map(volume);
    edit_list(
        patch,
        &format!("{spec}/volumes"),
        subject.pod.volumes.len(),
        removed.collect(),
        added.collect(),
    );

    for (list, containers) in subject.pod.lists {
        for (at, container) in containers.iter().enumerate() {
            let only_in = |ours: &FileMarks, other: &FileMarks| -> Vec<_> {
                let mounts = ours.mounts.iter().filter(|mount| {
                    *mount.container == *container.name && !other.mounts.contains(mount)
                });
                mounts.map(|mount| (mount.place, json!({"name": volume_name(&mount.secret), "mountPath": mount.path, "readOnly": true}))).collect()
            };
            let removed = only_in(found, wanted)
                .into_iter()
                .map(|(place, _)| place)
                .collect();
            let length = container.volume_mounts.read().len();
            edit_list(
                patch,
                &format!("{spec}/{list}/{at}/volumeMounts"),
                length,
                removed,
                only_in(wanted, found),
            );
        }
    }
}

fn edit_list(
    patch: &mut Patch,
    path: &str,
    length: usize,
    mut removed: Vec<Place>,
    mut added: Vec<(Place, Value)>,
) {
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
