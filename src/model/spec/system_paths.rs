//! The paths that a container needs in order to start and run, so that a volume of flags may not take them.

/// Files, and read-only mounts of the runtime or the kubelet.
/// A volume may not hide these, and no mount point can be made below them.
const NO_MOUNTS_BELOW: [&str; 10] = [
    "/etc/hosts",
    "/etc/hostname",
    "/etc/resolv.conf",
    "/etc/passwd",
    "/etc/group",
    "/dev/null",
    "/dev/pts",
    "/dev/termination-log",
    // Most images link /var/run to /run, so the token is at both paths.
    "/run/secrets/kubernetes.io/serviceaccount",
    "/var/run/secrets/kubernetes.io/serviceaccount",
];

/// Directories of programs, libraries, trusted certificates and scratch space.
/// A volume may not hide these, but one below them does no harm.
const DIRECTORIES: [&str; 13] = [
    "/bin",
    "/sbin",
    "/lib",
    "/lib64",
    "/usr/bin",
    "/usr/sbin",
    "/usr/lib",
    "/usr/lib64",
    "/usr/local/bin",
    "/usr/local/lib",
    "/etc/ssl/certs",
    "/dev/shm",
    "/tmp",
];

fn is_within(path: &str, directory: &str) -> bool {
    path.strip_prefix(directory)
        .is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}

/// Returns the needed path that a read-only volume at `mount_path` would hide or fail on, if any.
/// `mount_path` must have no doubled or trailing slash.
pub fn in_the_way_of(mount_path: &str) -> Option<&'static str> {
    // This path works, because the kubelet itself makes the token's mount point in a volume there.
    // It does not do that for /run/secrets.
    if mount_path == "/var/run/secrets" {
        return None;
    }
    let mut all = NO_MOUNTS_BELOW.into_iter().chain(DIRECTORIES);
    let hidden = all.find(|needed| is_within(needed, mount_path));
    hidden.or_else(|| {
        NO_MOUNTS_BELOW
            .into_iter()
            .find(|needed| is_within(mount_path, needed))
    })
}
