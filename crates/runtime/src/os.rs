//! The calls that need `unsafe`: locking memory, inheriting descriptors, looking up users, and signalling a thread.
#![allow(unsafe_code)]

use std::ffi::CString;
use std::io;
use std::ops::Range;
use std::os::fd::{FromRawFd, OwnedFd};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};

use rustix::thread::{CapabilitySet, CapabilitySets, capabilities, set_capabilities, set_no_new_privs};

/// Loads the pages at these addresses, and keeps them in memory.
pub fn lock_memory(addresses: Range<usize>) -> io::Result<()> {
    // SAFETY: locking changes no byte, and the kernel refuses addresses that are not mapped.
    let status = unsafe { libc::mlock(std::ptr::without_provenance(addresses.start), addresses.len()) };
    if status == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

/// The descriptors that a service manager has passed to this process, for the first caller.
pub fn inherited_descriptors() -> Vec<OwnedFd> {
    const FIRST: i32 = 3;
    static ARE_TAKEN: AtomicBool = AtomicBool::new(false);
    let number = |name| std::env::var(name).ok()?.parse::<u32>().ok();
    let are_ours = number("LISTEN_PID") == Some(std::process::id()) && !ARE_TAKEN.swap(true, Ordering::Relaxed);
    // SAFETY: by the manager's protocol these are open and ours, and nothing else in the process knows of them.
    let take =
        |fd| unsafe { (libc::fcntl(fd, libc::F_SETFD, libc::FD_CLOEXEC) == 0).then(|| OwnedFd::from_raw_fd(fd)) };
    (FIRST..).take(number("LISTEN_FDS").filter(|_| are_ours).unwrap_or(0) as usize).map_while(take).collect()
}

/// The numbers of a user and of its groups, the main one first. `None` if there is no such user.
pub fn find_user(name: &str) -> io::Result<Option<(u32, Vec<u32>)>> {
    const MOST_GROUPS: usize = 1 << 16;
    let name = CString::new(name)?;
    let (mut text, mut groups, mut count) = (vec![0; 1 << 16], vec![0; MOST_GROUPS], MOST_GROUPS as libc::c_int);
    // SAFETY: all zeros is a valid record, and each buffer comes with its true size.
    unsafe {
        let (mut user, mut found): (libc::passwd, _) = (std::mem::zeroed(), std::ptr::null_mut());
        match libc::getpwnam_r(name.as_ptr(), &mut user, text.as_mut_ptr(), text.len(), &mut found) {
            0 if found.is_null() => return Ok(None),
            0 => libc::getgrouplist(name.as_ptr(), user.pw_gid, groups.as_mut_ptr(), &mut count),
            error => return Err(io::Error::from_raw_os_error(error)),
        };
        groups.truncate(count as usize);
        groups.retain(|&group| group != user.pw_gid);
        groups.insert(0, user.pw_gid);
        Ok(Some((user.pw_uid, groups)))
    }
}

/// Has a thread of this process [`confine`] itself, soon. Linux lets no thread do that for
/// another, and libraries start threads of their own. All calls must keep the same capabilities.
pub fn ask_to_confine(thread: i32, kept: CapabilitySet) -> io::Result<()> {
    static KEPT: OnceLock<CapabilitySet> = OnceLock::new();
    extern "C" fn on_signal(_: libc::c_int) {
        // The asker looks at the outcome in /proc.
        let _ = KEPT.get().copied().map(confine);
    }
    KEPT.get_or_init(|| kept);
    // SAFETY: all zeros is a valid action. The handler only reads an atomic and makes raw system
    // calls, which is safe at any point of any thread.
    let has_failed = unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        (action.sa_sigaction, action.sa_flags) = (on_signal as *const () as usize, libc::SA_RESTART);
        libc::sigaction(libc::SIGRTMIN(), &action, std::ptr::null_mut()) != 0
            || libc::syscall(libc::SYS_tgkill, libc::getpid(), thread, libc::SIGRTMIN()) != 0
    };
    match has_failed.then(io::Error::last_os_error) {
        Some(error) if error.raw_os_error() != Some(libc::ESRCH) => Err(error),
        _ => Ok(()),
    }
}

/// Leaves the calling thread at most these capabilities, and no way to gain others.
fn confine(kept: CapabilitySet) -> rustix::io::Result<()> {
    let old = capabilities(None)?;
    let [effective, permitted] = [old.effective & kept, old.permitted & kept];
    set_capabilities(None, CapabilitySets { effective, permitted, inheritable: CapabilitySet::empty() })?;
    set_no_new_privs(true)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn users_are_found_by_name() {
        assert!(matches!(find_user("root"), Ok(Some((0, groups))) if groups[0] == 0));
        assert!(matches!(find_user("no such user"), Ok(None)) && find_user("a\0b").is_err());
    }

    #[test]
    fn only_the_thread_that_is_asked_confines_itself() {
        let before = capabilities(None).unwrap();
        let asked = std::thread::spawn(|| {
            ask_to_confine(rustix::thread::gettid().as_raw_pid(), CapabilitySet::empty()).unwrap();
            let is_confined = || {
                std::thread::sleep(std::time::Duration::from_millis(10));
                rustix::thread::no_new_privs().unwrap() && capabilities(None).unwrap().permitted.is_empty()
            };
            std::iter::repeat_with(is_confined).take(3000).any(|is_confined| is_confined)
        });
        assert!(asked.join().unwrap());
        assert_eq!(capabilities(None).unwrap(), before);
    }
}
