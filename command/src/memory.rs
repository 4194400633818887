//! How much memory this process may use.

use std::path::Path;

/// The machine's, or less where a cgroup says so.
pub fn available() -> Option<u64> {
    let groups = std::fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    of_machine().into_iter().chain(of_cgroups(Path::new("/sys/fs/cgroup"), &groups)).min()
}

#[cfg(target_os = "linux")]
fn of_machine() -> Option<u64> {
    nix::sys::sysinfo::sysinfo().ok().map(|machine| machine.ram_total())
}

#[cfg(not(target_os = "linux"))]
fn of_machine() -> Option<u64> {
    let output = std::process::Command::new("sysctl").args(["-n", "hw.memsize"]).output().ok()?;
    String::from_utf8_lossy(&output.stdout).trim().parse().ok()
}

/// The lowest limit of the listed groups and of those above them. In a container only the root may be there.
fn of_cgroups(root: &Path, groups: &str) -> Option<u64> {
    let mut files = Vec::new();
    for line in groups.lines() {
        let (folder, group, names): (_, _, &[&str]) = match Vec::from_iter(line.splitn(3, ':'))[..] {
            [_, "", group] => (root.to_owned(), group, &["memory.max", "memory.high"]),
            [_, controllers, group] if controllers.split(',').any(|name| name == "memory") => {
                (root.join("memory"), group, &["memory.limit_in_bytes"])
            }
            _ => continue,
        };
        for group in Path::new(group.trim_start_matches('/')).ancestors() {
            files.extend(names.iter().map(|name| folder.join(group).join(name)));
        }
    }
    files.into_iter().filter_map(|file| std::fs::read_to_string(file).ok()?.trim().parse().ok()).min()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn limit(groups: &str, files: &[(&str, &str)]) -> Option<u64> {
        let root = tempfile::tempdir().unwrap();
        for (name, text) in files {
            let path = root.path().join(name);
            std::fs::create_dir_all(path.parent().unwrap()).unwrap();
            std::fs::write(path, text).unwrap();
        }
        of_cgroups(root.path(), groups)
    }

    #[test]
    fn the_lowest_limit_on_the_way_to_the_root_counts() {
        let files = [
            ("a/b/memory.max", "max\n"),
            ("a/memory.max", "900\n"),
            ("a/b/memory.high", "950\n"),
            ("c/memory.max", "5"),
        ];
        assert_eq!(limit("0::/a/b\n", &files), Some(900));
        assert_eq!(limit("0::/a/b\n", &files[..1]), None);
    }

    #[test]
    fn a_container_with_version_1_sees_its_limit_at_the_root() {
        assert_eq!(limit("5:cpu:/x\n4:memory:/docker/abc\n", &[("memory/memory.limit_in_bytes", "512\n")]), Some(512));
    }
}
