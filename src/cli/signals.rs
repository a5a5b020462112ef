//! Turns the signals with which terminals and schedulers warn a job into a request to stop.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use signal_hook::consts::{SIGALRM, SIGHUP, SIGINT, SIGTERM, SIGUSR1, SIGUSR2, SIGXCPU, SIGXFSZ};
use signal_hook::flag::register;

fn is_ignored(signal: i32) -> bool {
    // SAFETY: a sigaction of zeros is valid, and without a new action the call only reads the present one.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        libc::sigaction(signal, std::ptr::null(), &mut action) == 0 && action.sa_sigaction == libc::SIG_IGN
    }
}

/// A flag that every warning signal raises.
pub fn stop_flag() -> std::io::Result<Arc<AtomicBool>> {
    let flag = Arc::default();
    // A job started by nohup is meant to outlive its terminal.
    let hangup = (!is_ignored(SIGHUP)).then_some(SIGHUP);
    for signal in [SIGINT, SIGTERM, SIGUSR1, SIGUSR2, SIGXCPU, SIGALRM].into_iter().chain(hangup) {
        register(signal, Arc::clone(&flag))?;
    }
    // Once it is handled, a limit on file sizes makes the write fail instead of ending the process.
    register(SIGXFSZ, Arc::default()).map(|_| flag)
}
