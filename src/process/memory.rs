//! Keeping a node's resident size under its limit.
//!
//! Every cache, buffer and queue has a bound of its own, but all of them full at once would be too much.
//! So the size is measured, and near the limit whatever would hold more waits its turn. It is slowed and
//! never stopped, since the allocator gives memory back only while it is in use.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU8, Ordering};
use std::time::Duration;

use tokio::sync::{Mutex, mpsc};
use tokio::time::{Instant, sleep};

const CHECK_INTERVAL: Duration = Duration::from_millis(10);
/// What work that is under way may still take.
const MARGIN_BYTES_MIN: usize = 144 << 20;
const MARGIN_PERCENT: usize = 8;
/// How long each turn takes within the margin, and within its upper half.
const PAUSES: [Duration; 3] = [Duration::ZERO, Duration::from_millis(50), Duration::from_secs(1)];

/// A place in `PAUSES`.
static PRESSURE: AtomicU8 = AtomicU8::new(0);
static TURNS: Mutex<()> = Mutex::const_new(());

/// Measures the process from now on.
pub(crate) fn keep_under(limit: usize) -> std::io::Result<()> {
    let margin = (limit / 100 * MARGIN_PERCENT).max(MARGIN_BYTES_MIN).min(limit / 3);
    let Ok(sizes) = File::open("/proc/self/statm") else {
        tracing::warn!("without /proc the node cannot measure its memory");
        return Ok(());
    };
    let watch = move || {
        while let Some(resident) = resident_bytes(&sizes) {
            let passed = [margin, margin / 2].map(|margin| u8::from(resident + margin > limit));
            PRESSURE.store(passed[0] + passed[1], Ordering::Relaxed);
            std::thread::sleep(CHECK_INTERVAL);
        }
    };
    std::thread::Builder::new().name("memory".into()).spawn(watch).map(drop)
}

fn resident_bytes(statm: &File) -> Option<usize> {
    let mut text = [0; 128];
    let length = statm.read_at(&mut text, 0).ok()?;
    let pages: usize = str::from_utf8(&text[..length]).ok()?.split(' ').nth(1)?.parse().ok()?;
    Some(pages * rustix::param::page_size())
}

pub(crate) fn is_short() -> bool {
    PRESSURE.load(Ordering::Relaxed) > 0
}

/// To be awaited before each piece of work that takes much memory, or holds it for long.
pub(crate) async fn wait_for_room() {
    if is_short() {
        let (_turn, since) = (TURNS.lock().await, Instant::now());
        while since.elapsed() < PAUSES[usize::from(PRESSURE.load(Ordering::Relaxed))] {
            sleep(CHECK_INTERVAL).await;
        }
    }
}

/// While memory is short, a queue takes nothing more until it is empty.
pub(crate) async fn wait_for_room_in<T>(queue: &mpsc::Sender<T>) {
    if is_short() {
        _ = queue.reserve_many(queue.max_capacity()).await;
    }
}

/// The least that this process's control group, or one above it, may use.
pub(crate) fn limit_of_container() -> Option<u64> {
    limit_in(&fs::read_to_string("/proc/self/cgroup").ok()?, Path::new("/sys/fs/cgroup"))
}

fn limit_in(groups: &str, mounted: &Path) -> Option<u64> {
    let files = |line: &str| {
        let (controllers, group) = line.split_once(':')?.1.split_once(':')?;
        let (root, name) = match controllers {
            "" => (mounted.into(), "memory.max"),
            _ if controllers.split(',').any(|it| it == "memory") => {
                (mounted.join("memory"), "memory.limit_in_bytes")
            }
            _ => return None,
        };
        // In a container the group's own folder may be mounted as the root.
        let groups = Path::new(group.trim_start_matches('/')).ancestors();
        Some(Vec::from_iter(groups.map(|group| root.join(group).join(name))))
    };
    let read = |file: PathBuf| fs::read_to_string(file).ok()?.trim().parse().ok();
    groups.lines().filter_map(files).flatten().filter_map(read).min()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_limit_is_the_lowest_on_the_way_up_in_either_version_of_control_groups() {
        let root = tempfile::tempdir().unwrap();
        let files = [
            ("pods/memory.max", "700\n"),
            ("pods/one/memory.max", "max\n"),
            ("memory/memory.limit_in_bytes", "900\n"),
        ];
        for (name, limit) in files {
            let path = root.path().join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, limit).unwrap();
        }
        assert_eq!(limit_in("0::/pods/one\n", root.path()), Some(700));
        assert_eq!(limit_in("5:cpu:/\n4:memory:/docker/abc\n", root.path()), Some(900));
        assert_eq!(limit_in("0::/\n", root.path()), None);
    }
}
