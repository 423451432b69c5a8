//! DPDK's environment abstraction layer, which a process starts once.

use std::ffi::{CStr, CString, c_char, c_int};
use std::fs::File;
use std::io::{self, Result, Seek, Write};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::sync::atomic::AtomicPtr;
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};

use rustix::fs::{MemfdFlags, memfd_create};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

use crate::error::{c_string, check, check_after, take_log};

static STARTED: OnceLock<Result<Eal>> = OnceLock::new();
/// What the EAL said while it started.
static START_LOG: OnceLock<String> = OnceLock::new();
/// While the EAL starts quietly: the real standard error, and the file that stands for it.
static DIVERSION: Mutex<Option<[File; 2]>> = Mutex::new(None);

/// Proof that the EAL is running.
#[derive(Clone, Copy, Debug)]
pub struct Eal(());

impl Eal {
    /// Starts the EAL. Later calls give the first one's result, whatever their flags.
    ///
    /// The caller keeps its CPU affinity. If `quiet`, DPDK's log shows only inside errors.
    pub fn start(flags: &[String], quiet: bool) -> Result<Self> {
        let started = STARTED.get_or_init(|| Self::start_once(flags, quiet));
        started.as_ref().copied().map_err(|error| io::Error::new(error.kind(), error.to_string()))
    }

    fn start_once(flags: &[String], quiet: bool) -> Result<Self> {
        // The EAL may keep its arguments, and overwrites its list of them, so we keep two.
        static ARGUMENTS: OnceLock<[Vec<AtomicPtr<c_char>>; 2]> = OnceLock::new();
        let words = std::iter::once("flowcache").chain(flags.iter().map(String::as_str));
        let words: Vec<_> =
            words.map(c_string).collect::<Result<Vec<_>>>()?.into_iter().map(CString::into_raw).collect();
        let list = || words.iter().map(|&word| word.into()).chain([AtomicPtr::default()]).collect();
        let [_, argv] = ARGUMENTS.get_or_init(|| [list(), list()]);
        let allowed = sched_getaffinity(None)?;
        // SAFETY: `argv` holds that many writable strings, which are never freed. An `AtomicPtr` is
        // laid out as a pointer, and may be written through a shared reference.
        let init = || unsafe { dpdk_sys::fc_eal_init(words.len() as c_int, argv.as_ptr().cast_mut().cast(), quiet) };
        with_output_diverted(quiet, init)?;
        // The EAL pins its caller, and new threads would inherit that.
        sched_setaffinity(None, &allowed)?;
        Ok(Self(()))
    }

    /// Without its remarks on unused sizes of huge pages, which it makes on most machines.
    pub(crate) fn start_log(self) -> String {
        let log = START_LOG.get().map_or("", String::as_str);
        log.split_inclusive('\n').filter(|line| !line.contains("hugepages")).collect()
    }

    /// The bytes that the EAL has taken so far, all of which it maps for its devices.
    pub fn memory(self) -> u64 {
        // SAFETY: the EAL is running.
        unsafe { dpdk_sys::rte_eal_get_physmem_size() }
    }

    /// Where the EAL loads its drivers from.
    pub fn driver_folder() -> &'static str {
        // SAFETY: the shim returns a string literal.
        unsafe { CStr::from_ptr(dpdk_sys::fc_driver_folder()) }.to_str().unwrap_or_default()
    }

    /// The indexes of the kernel's interfaces behind all ports, even those inside a bond. None before the EAL starts.
    pub fn interfaces() -> Vec<u32> {
        let Some(Ok(eal)) = STARTED.get() else { return Vec::new() };
        let _control = eal.control();
        // SAFETY: the EAL is running, and the shim takes any number.
        (0..u16::MAX).map(|port| unsafe { dpdk_sys::fc_port_interface(port) }).filter(|&index| index != 0).collect()
    }

    /// The lowest CPU that this thread may run on: a home for the EAL's main lcore.
    pub fn first_cpu() -> usize {
        sched_getaffinity(None).ok().and_then(|cpus| (0..CpuSet::MAX_CPU).find(|&cpu| cpus.is_set(cpu))).unwrap_or(0)
    }

    /// Gives the calling thread its own cache in every pool, until it ends. A thread without one
    /// still works, more slowly, and that is what happens when DPDK has no lcore number left.
    pub fn register_thread(self) {
        thread_local!(static REGISTRATION: Registration = {
            // SAFETY: the caller has an `Eal`.
            unsafe { dpdk_sys::rte_thread_register() };
            Registration
        });
        REGISTRATION.with(|_| ());
    }

    /// DPDK's control calls are not thread-safe, so each is made under this lock.
    pub(crate) fn control(self) -> MutexGuard<'static, ()> {
        static CONTROL: Mutex<()> = Mutex::new(());
        CONTROL.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// A bad flag makes the EAL print past its log: the cause on standard error, and its usage on standard output, which is
/// for results. If `quiet`, the usage is discarded and the cause goes into the error. Our own threads wait to print.
fn with_output_diverted(quiet: bool, init: impl FnOnce() -> c_int) -> Result<u32> {
    let (output, errors) = (io::stdout().lock(), io::stderr().lock());
    if !quiet {
        return check(diverted(output.as_fd(), errors.as_fd(), init)?);
    }
    let null = File::options().write(true).open("/dev/null")?;
    let printed = File::from(memfd_create("eal", MemfdFlags::CLOEXEC)?);
    *diversion() = Some([errors.as_fd().try_clone_to_owned()?.into(), printed.try_clone()?]);
    // SAFETY: the handler takes no argument, and does not unwind.
    unsafe { libc::atexit(explain_exit) };
    let result = diverted(output.as_fd(), null.as_fd(), || diverted(errors.as_fd(), printed.as_fd(), init));
    *diversion() = None;
    check_after(START_LOG.get_or_init(|| read_whole(printed) + &take_log()), result??)
}

fn diversion() -> MutexGuard<'static, Option<[File; 2]>> {
    DIVERSION.lock().unwrap_or_else(PoisonError::into_inner)
}

fn read_whole(mut file: File) -> String {
    file.rewind().and_then(|()| io::read_to_string(file)).unwrap_or_default()
}

/// The EAL does not always return: it exits for `--help`, and since 25.11 for any flag that it does not know.
extern "C" fn explain_exit() {
    let Some([mut errors, printed]) = diversion().take() else { return };
    let said: String = (read_whole(printed) + &take_log()).lines().map(|line| format!("\n  {line}")).collect();
    let _ = writeln!(errors, "error: DPDK ended the process as it started: check the flags in --eal{said}");
    // SAFETY: the process is ending anyway, and this only sets its status.
    unsafe { libc::_exit(1) }
}

fn diverted<T>(stream: BorrowedFd, target: BorrowedFd, call: impl FnOnce() -> T) -> Result<T> {
    // SAFETY: both descriptors are open, and the stream stays so.
    let point_at = |target: BorrowedFd| match unsafe { libc::dup2(target.as_raw_fd(), stream.as_raw_fd()) } {
        -1 => Err(io::Error::last_os_error()),
        _ => Ok(()),
    };
    let original = stream.try_clone_to_owned()?;
    point_at(target)?;
    let result = call();
    point_at(original.as_fd()).map(|()| result)
}

struct Registration;

impl Drop for Registration {
    fn drop(&mut self) {
        // SAFETY: this runs on the thread that registered, and does nothing if that failed.
        unsafe { dpdk_sys::rte_thread_unregister() }
    }
}
