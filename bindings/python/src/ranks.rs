//! The ranks of an MPI job, through `_mpi.py` and mpi4py.

use std::sync::Arc;

use pyo3::ffi;
use pyo3::prelude::*;
use topicstream::Error;
use topicstream::commands::Ranks;

struct World {
    world: Py<PyAny>,
    /// This rank, the number of all, and the number on this node.
    numbers: (usize, usize, usize),
}

/// Calls `join`, which gives a `_mpi.World`, or else a cause and a remedy.
pub fn connect(join: &Py<PyAny>) -> topicstream::Result<Arc<dyn Ranks>> {
    Python::attach(|py| {
        let failure =
            |error: PyErr| Error::setting(format!("cannot start MPI: {error}"), "check the MPI installation");
        let world = join.call0(py).map_err(failure)?;
        if let Ok((cause, remedy)) = world.extract::<(String, String)>(py) {
            return Err(Error::setting(cause, remedy));
        }
        let numbers =
            world.getattr(py, "numbers").and_then(|numbers| numbers.extract(py)).map_err(failure)?;
        Ok(Arc::new(World { world, numbers }) as Arc<dyn Ranks>)
    })
}

impl World {
    /// Calls a method with a rank and a view of some bytes. `access` says whether it may change them.
    fn call(&self, method: &str, rank: usize, start: *mut u8, length: usize, access: i32) {
        Python::attach(|py| {
            let call = || {
                // SAFETY: the bytes are borrowed for the whole of this call, mutably if `access` allows
                // writing. The method ends its transfer before it returns, and keeps no view of them.
                let view = unsafe {
                    Bound::from_owned_ptr_or_err(
                        py,
                        ffi::PyMemoryView_FromMemory(start.cast(), length as isize, access),
                    )
                };
                self.world.call_method1(py, method, (rank, view?))
            };
            if let Err(error) = call() {
                error.print(py);
                let _ = self.world.call_method0(py, "abort");
                std::process::exit(1);
            }
        });
    }
}

impl Ranks for World {
    fn rank(&self) -> usize {
        self.numbers.0
    }

    fn count(&self) -> usize {
        self.numbers.1
    }

    fn count_on_this_node(&self) -> usize {
        self.numbers.2
    }

    fn send(&self, to: usize, bytes: &[u8]) {
        self.call("send", to, bytes.as_ptr().cast_mut(), bytes.len(), ffi::PyBUF_READ);
    }

    fn receive(&self, from: usize, bytes: &mut [u8]) {
        self.call("receive", from, bytes.as_mut_ptr(), bytes.len(), ffi::PyBUF_WRITE);
    }

    fn broadcast(&self, root: usize, bytes: &mut [u8]) {
        self.call("broadcast", root, bytes.as_mut_ptr(), bytes.len(), ffi::PyBUF_WRITE);
    }
}
