"""The ops are good citizens of PyTorch."""

import concurrent.futures
import multiprocessing
import sys
import threading
from pathlib import Path

import pytest
import torch
from reference import RULES, assert_close, inputs, results

from chunkwise import _native, ops
from chunkwise.ops._kernel import DIFFERENTIABLE


def kda(**x):
    return ops.chunk_kda(**x, output_final_state=True)


@pytest.mark.parametrize(("dtype", "packed"), [(torch.float32, False), (torch.bfloat16, True)])
@pytest.mark.parametrize("rule", RULES)
def test_opcheck(rule, dtype, packed):
    x = inputs(rule, batch=1 if packed else 2, sequences=2, dtype=dtype)
    offsets = torch.tensor([0, 9, 45]) if packed else None
    arguments = (*(x.get(name) for name in DIFFERENTIABLE), offsets, 0.5 if packed else None, packed)
    report = torch.library.opcheck(torch.ops.chunkwise.recurrence.default, arguments)
    assert set(report.values()) == {"SUCCESS"}


def test_opcheck_of_the_backward_op():
    x = {name: t.detach() for name, t in inputs("gla").items()}
    arguments = ([x.get(name) for name in DIFFERENTIABLE], None, None, False, x["v"].clone(), None)
    report = torch.library.opcheck(torch.ops.chunkwise.recurrence_backward.default, arguments)
    assert set(report.values()) == {"SUCCESS"}


def test_compile_makes_one_graph_for_any_length():
    def layer(offsets, **x):
        o, state = kda(**x, cu_seqlens=offsets, cu_seqlens_cpu=offsets, use_gate_in_kernel=True, scale=0.3)
        return o + ops.chunk_linear_attn(x["q"].abs(), x["k"].abs(), o, cu_seqlens=offsets)[0], state

    compiled = torch.compile(layer, fullgraph=True, dynamic=True)
    for length in (45, 70):
        x, offsets = inputs("kda", batch=1, length=length, sequences=3), torch.tensor([0, 9, 11, length])
        with torch.compiler.set_stance("default" if length == 45 else "fail_on_recompile"):
            got = results(lambda offsets=offsets, **x: compiled(offsets, **x), x)
        for name, want in results(lambda offsets=offsets, **x: layer(offsets, **x), x).items():
            assert_close(got[name], want, 1e-5, name)


def test_a_second_derivative_is_an_error():
    x = inputs("kda")
    (gradient,) = torch.autograd.grad(kda(**x)[0].square().sum(), x["k"], create_graph=True)
    with pytest.raises(RuntimeError, match="no autograd formula"):
        gradient.sum().backward()


def test_contiguous_inputs_are_neither_copied_nor_changed(monkeypatch):
    seen = []
    for name in ("forward", "backward"):
        native = getattr(_native, name)
        monkeypatch.setattr(_native, name, lambda call, *rest, native=native: seen.append(call) or native(call, *rest))
    x = inputs("kda")
    before = {name: t.detach().clone() for name, t in x.items()}
    results(lambda **x: kda(**x, use_qk_l2norm_in_kernel=True, scale=2.0), x)
    assert len(seen) == 2
    for name, tensor in x.items():
        assert [call[name].ctypes.data for call in seen] == [tensor.data_ptr()] * 2
        assert torch.equal(tensor, before[name])


def test_the_gil_is_released(monkeypatch):
    """Python is told never to switch threads by itself, so the other one runs only if the kernel lets it."""
    native, started, ran, seen = _native.forward, threading.Event(), [], []

    def forward(call):
        started.set()
        outputs = [native(call) for _ in range(1000) if not ran]
        seen.extend(ran)
        return outputs[0]

    other = threading.Thread(target=lambda: started.wait() and ran.append(True))
    other.start()
    x = inputs("kda", length=512)
    monkeypatch.setattr(_native, "forward", forward)
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1000)
    try:
        kda(**x)
    finally:
        sys.setswitchinterval(interval)
        started.set()
        other.join()
    assert seen


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_the_thread_count_is_torchs_and_changes_no_bit():
    def workers():
        return {path.read_text().strip() for path in Path("/proc/self/task").glob("*/comm")}

    x, before = inputs("kda", heads=4), torch.get_num_threads()
    try:
        torch.set_num_threads(1)
        want = results(kda, x)
        torch.set_num_threads(37)
        got = [results(kda, x) for _ in range(20)][-1]
        assert "chunkwise-36" in workers()
        assert "chunkwise-37" not in workers() or before > 37
    finally:
        torch.set_num_threads(before)
    assert all(torch.equal(got[name], want[name]) for name in want)


def total(seed):
    return kda(**CASES[seed])[0].sum().item()


CASES = [inputs("kda", seed=seed) for seed in range(4)]


def test_threads_and_forked_processes_may_call():
    want = [total(seed) for seed in range(4)]
    with concurrent.futures.ThreadPoolExecutor(4) as threads:
        assert list(threads.map(total, range(4))) == want
    with multiprocessing.get_context("fork").Pool(1) as processes:
        assert processes.map_async(total, range(4)).get(timeout=120) == want
