//! Preloaded into a node, this stands between it and its disk and clock.
//!
//! In the folder that `SHIM` names it writes down what has been synced and what has been overwritten
//! since, so that a test can do to the rest what a power loss would. A test sets faults there too:
//!
//! - `sync-fails` makes the next sync of the log fail.
//! - `sync-hangs` holds every sync up for as long as it is there.
//! - `sync-takes` holds each up for so many milliseconds.
//! - `clock` moves the time of day by so many seconds.

use std::ffi::{CStr, CString, c_char, c_int, c_long, c_void};
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{DirEntryExt, FileExt, MetadataExt};
use std::path::PathBuf;
use std::sync::OnceLock;
use std::thread::sleep;
use std::time::Duration;

const RTLD_NEXT: *mut c_void = -1_isize as *mut c_void;
const ENOSPC: c_int = 28;
const CLOCK_REALTIME: c_int = 0;
const SYS_CLOCK_GETTIME: c_long = if cfg!(target_arch = "x86_64") { 228 } else { 113 };

unsafe extern "C" {
    fn dlsym(handle: *mut c_void, name: *const c_char) -> *mut c_void;
    fn __errno_location() -> *mut c_int;
    fn syscall(number: c_long, ...) -> c_long;
    fn access(path: *const c_char, mode: c_int) -> c_int;
}

/// Set once the process is far enough for the clock to be asked to allocate.
static CLOCK: OnceLock<CString> = OnceLock::new();

fn file(name: &str) -> PathBuf {
    PathBuf::from(std::env::var_os("SHIM").unwrap()).join(name)
}

fn number(name: &str) -> Option<i64> {
    fs::read_to_string(file(name)).ok()?.parse().ok()
}

fn append(name: &str, bytes: &[u8]) {
    File::options().create(true).append(true).open(file(name)).unwrap().write_all(bytes).unwrap();
}

/// Inode numbers alone are used again.
fn key(file: &fs::Metadata) -> String {
    let created = file.created().ok().and_then(|at| at.duration_since(std::time::UNIX_EPOCH).ok());
    format!("{}-{}", file.ino(), created.unwrap_or_default().as_nanos())
}

/// A file's length, or a folder's entries.
fn content(path: &str, facts: &fs::Metadata) -> String {
    let Ok(entries) = fs::read_dir(path) else { return facts.len().to_string() };
    entries.flatten().map(|it| format!("{}:{} ", it.ino(), it.file_name().display())).collect()
}

fn sync(name: &CStr, descriptor: c_int) -> c_int {
    CLOCK
        .get_or_init(|| CString::new(file("clock").into_os_string().into_encoded_bytes()).unwrap());
    let path = format!("/proc/self/fd/{descriptor}");
    let is_log = fs::read_link(&path).is_ok_and(|it| it.extension().is_some_and(|it| it == "log"));
    if is_log && fs::remove_file(file("sync-fails")).is_ok() {
        // SAFETY: it points to this thread's errno.
        unsafe { *__errno_location() = ENOSPC };
        return -1;
    }
    while file("sync-hangs").exists() {
        sleep(Duration::from_millis(10));
    }
    sleep(Duration::from_millis(number("sync-takes").unwrap_or(0) as u64));
    let before = fs::metadata(&path).map(|facts| (key(&facts), content(&path, &facts)));
    // SAFETY: both names that come here are functions of the C library with this signature.
    let real: extern "C" fn(c_int) -> c_int =
        unsafe { std::mem::transmute(dlsym(RTLD_NEXT, name.as_ptr())) };
    let result = real(descriptor);
    if let (0, Ok((key, content))) = (result, before) {
        append("synced", format!("{key}={content}\n").as_bytes());
        _ = fs::remove_file(file(&format!("overwritten-{key}")));
    }
    result
}

#[unsafe(no_mangle)]
extern "C" fn fsync(descriptor: c_int) -> c_int {
    sync(c"fsync", descriptor)
}

#[unsafe(no_mangle)]
extern "C" fn fdatasync(descriptor: c_int) -> c_int {
    sync(c"fdatasync", descriptor)
}

/// Keeps the offset, the length and the bytes of what it overwrites.
#[unsafe(no_mangle)]
extern "C" fn pwrite64(
    descriptor: c_int,
    bytes: *const c_void,
    count: usize,
    offset: u64,
) -> isize {
    if let Ok(target) = File::open(format!("/proc/self/fd/{descriptor}"))
        && let Ok(facts) = target.metadata()
        && offset < facts.len()
    {
        let mut old = vec![0; count.min((facts.len() - offset) as usize)];
        _ = target.read_exact_at(&mut old, offset);
        let place = [offset, old.len() as u64].map(u64::to_le_bytes).concat();
        append(&format!("overwritten-{}", key(&facts)), &[place, old].concat());
    }
    // SAFETY: it is the function of the C library that this one stands for.
    let real: extern "C" fn(c_int, *const c_void, usize, u64) -> isize =
        unsafe { std::mem::transmute(dlsym(RTLD_NEXT, c"pwrite64".as_ptr())) };
    real(descriptor, bytes, count, offset)
}

#[unsafe(no_mangle)]
extern "C" fn clock_gettime(clock: c_int, time: *mut [i64; 2]) -> c_int {
    // SAFETY: the caller gives room for seconds and nanoseconds, and the path ends in a NUL.
    unsafe {
        let result = syscall(SYS_CLOCK_GETTIME, clock, time);
        if clock == CLOCK_REALTIME && CLOCK.get().is_some_and(|it| access(it.as_ptr(), 0) == 0) {
            (*time)[0] += number("clock").unwrap_or(0);
        }
        result as c_int
    }
}
