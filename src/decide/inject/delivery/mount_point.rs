//! Decides whether a mount point can be made beside a container's own mounts.

use crate::model::workload::view::{Volume, VolumeMount};

fn parts(path: &str) -> Vec<&str> {
    path.split('/')
        .filter(|part| !matches!(*part, "" | "."))
        .collect()
}

/// Returns the path of the mount that is in the way of a new mount at `path`, or `None` if there is none.
pub fn clash<'m>(path: &str, own: &'m [VolumeMount], volumes: &[Volume]) -> Option<&'m str> {
    let path = parts(path);
    let covered = own
        .iter()
        .find(|mount| parts(&mount.mount_path).starts_with(&path));
    let around = own
        .iter()
        .filter(|mount| path.starts_with(&parts(&mount.mount_path)));
    let takes_no_directory =
        |mount: &&VolumeMount| match volumes.iter().find(|volume| volume.name == mount.name) {
            // A `subPath` of such a volume is usually a file, in which no directory can be made.
            Some(volume) if volume.is_written_by_kubelet() => !mount.is_live(),
            volume => mount.read_only == Some(true) || volume.is_some_and(Volume::is_read_only),
        };
    let innermost = around.max_by_key(|mount| parts(&mount.mount_path).len());
    covered
        .or(innermost.filter(takes_no_directory))
        .map(|mount| &*mount.mount_path)
}

#[cfg(test)]
mod tests {
    use super::*;
    use serde_json::json;

    #[test]
    fn a_mount_clashes_at_our_path_below_it_or_around_it_where_no_directory_can_be_made() {
        let volumes = json!([
            {"name": "scratch", "emptyDir": {}}, {"name": "config", "configMap": {"name": "c"}},
            {"name": "archive", "persistentVolumeClaim": {"readOnly": true}},
        ])
        .to_string();
        let volumes: Vec<Volume> = serde_json::from_str(&volumes).unwrap();
        let (read_only, writable) = (
            json!({"name": "scratch", "mountPath": "/etc", "readOnly": true}),
            json!({"name": "scratch", "mountPath": "/etc/flags"}),
        );
        for (own, expected) in [
            (
                json!([{"name": "scratch", "mountPath": "etc//flags/./a/"}]),
                Some("etc//flags/./a/"),
            ),
            (
                json!([{"name": "config", "mountPath": "/etc/flags/a/app.yaml", "subPath": "app.yaml"}]),
                Some("/etc/flags/a/app.yaml"),
            ),
            (
                json!([{"name": "config", "mountPath": "/etc/flags", "subPath": "flags"}]),
                Some("/etc/flags"),
            ),
            (
                json!([{"name": "archive", "mountPath": "/etc"}]),
                Some("/etc"),
            ),
            (json!([read_only]), Some("/etc")),
            (json!([writable, read_only]), None),
            (
                json!([{"name": "config", "mountPath": "/etc/flags", "readOnly": true}]),
                None,
            ),
            (
                json!([{"name": "archive", "mountPath": "/etc/flags/ab"}]),
                None,
            ),
        ] {
            let text = own.to_string();
            let mounts: Vec<VolumeMount> = serde_json::from_str(&text).unwrap();
            assert_eq!(clash("/etc/flags/a", &mounts, &volumes), expected, "{own}");
        }
    }
}
