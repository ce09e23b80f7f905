//! The six rules on NumPy's views of PyTorch's tensors.

use std::sync::{Arc, Mutex, PoisonError};

use chunkwise::ops::slices::{Array, RuleCall};
use numpy::{IntoPyArray, PyArray1, PyReadonlyArrayDyn, PyUntypedArrayMethods};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use rayon::ThreadPool;

use crate::errors::guarded;
use crate::job;

type Given<'py> = PyReadonlyArrayDyn<'py, f32>;
type Flat<'py> = Bound<'py, PyArray1<f32>>;

/// A [`RuleCall`], and how many threads it may use.
#[derive(FromPyObject)]
#[pyo3(from_item_all)]
pub struct Call<'py> {
    q: Given<'py>,
    k: Given<'py>,
    v: Given<'py>,
    g: Option<Given<'py>>,
    beta: Option<Given<'py>>,
    initial_state: Option<Given<'py>>,
    cu_seqlens: Vec<i64>,
    scale: Option<f64>,
    l2_normalize_qk: bool,
    threads: usize,
}

impl Call<'_> {
    fn run<T: Send>(&self, work: impl FnOnce(RuleCall) -> chunkwise::Result<T> + Send) -> PyResult<T> {
        // A negative offset becomes one that is past any end, and is refused as such.
        let offsets =
            Vec::from_iter(self.cu_seqlens.iter().map(|&at| usize::try_from(at).unwrap_or(usize::MAX)));
        let mut call = RuleCall::new(array(&self.q)?, array(&self.k)?, array(&self.v)?, &offsets);
        (call.g, call.beta) = (optional(&self.g)?, optional(&self.beta)?);
        call.initial_state = optional(&self.initial_state)?;
        (call.scale, call.l2_normalize_qk) = (self.scale, self.l2_normalize_qk);
        let pool = pool(self.threads)?;
        self.q.py().detach(|| guarded(|| pool.install(|| work(call))))
    }
}

fn array<'a>(given: &'a Given) -> PyResult<Array<'a>> {
    match given.as_slice() {
        Ok(numbers) if given.is_c_contiguous() => Ok(Array { numbers, shape: given.shape() }),
        _ => Err(PyValueError::new_err("an array is not contiguous and aligned")),
    }
}

fn optional<'a>(given: &'a Option<Given>) -> PyResult<Option<Array<'a>>> {
    given.as_ref().map(array).transpose()
}

/// The threads of the call before, unless their number has changed.
fn pool(threads: usize) -> PyResult<Arc<ThreadPool>> {
    static LAST: Mutex<Option<(u32, Arc<ThreadPool>)>> = Mutex::new(None);
    let mut last = LAST.lock().unwrap_or_else(PoisonError::into_inner);
    // After a fork the threads do not exist, and could not even be told to end.
    std::mem::forget(last.take_if(|(process, _)| *process != std::process::id()));
    match &*last {
        Some((_, pool)) if pool.current_num_threads() == threads => Ok(Arc::clone(pool)),
        _ => Ok(Arc::clone(&last.insert((std::process::id(), Arc::new(job::pool(threads)?))).1)),
    }
}

/// The output and the final states.
#[pyfunction]
pub fn forward<'py>(py: Python<'py>, call: Call<'py>) -> PyResult<(Flat<'py>, Flat<'py>)> {
    let (o, state) = call.run(|call| call.forward())?;
    Ok((o.into_pyarray(py), state.into_pyarray(py)))
}

/// The gradient of each input that is given.
#[pyfunction]
pub fn backward<'py>(
    py: Python<'py>,
    call: Call<'py>,
    d_o: Given<'py>,
    d_state: Option<Given<'py>>,
) -> PyResult<Vec<Flat<'py>>> {
    let (d_o, d_state) = (array(&d_o)?.numbers, optional(&d_state)?.map(|given| given.numbers));
    let gradients = call.run(|call| call.backward(d_o, d_state))?;
    Ok(gradients.into_iter().map(|gradient| gradient.into_pyarray(py)).collect())
}
