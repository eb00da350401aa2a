"""Devices, hosts, checkpoints, stored files, the command, and lowering for a GPU."""

import dataclasses
import errno
import json
import os
import re
import signal
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import short
from kill_and_resume import killed_and_whole

import jaxceis as jc
from jaxceis import __main__, examples
from jaxceis._gradients import sensitivity as _sensitivity
from jaxceis._io import storage
from jaxceis._methods import monte_carlo
from jaxceis._numerics.random import Streams
from jaxceis._run import batches, kernels

TESTS = Path(__file__).parents[1]
JOB = """
import sys, jax
if len(sys.argv) > 1:
    address = f"127.0.0.1:{sys.argv[1]}"
    jax.distributed.initialize(
        address, 2, int(sys.argv[2]), coordinator_bind_address=address,
        cluster_detection_method="deactivate",
    )
import jaxceis as jc, helpers
direct = jc.estimate(helpers.short(0.4), jc.MonteCarlo(), key=3, samples=30_007)
auto = jc.estimate(jc.examples.hyperplane(3.0, 2), key=3)
print([jax.device_count(), direct.failures, auto.evaluations, auto.probability])
"""


def spawn(devices, *arguments):
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(devices)}
    command = [sys.executable, "-c", JOB, *map(str, arguments)]
    return subprocess.Popen(command, cwd=TESTS, env=environment, stdout=subprocess.PIPE, text=True)


def assert_same_as_here(jobs, devices):
    try:
        direct = jc.estimate(short(0.4), jc.MonteCarlo(), key=3, samples=30_007, batch_size=100)
        auto = jc.estimate(examples.hyperplane(3.0, 2), key=3)
        for job in jobs:
            *counts, probability = json.loads(job.communicate(timeout=300)[0].splitlines()[-1])
            assert counts == [devices, direct.failures, auto.evaluations]
            assert probability == pytest.approx(auto.probability, rel=1e-9)
    finally:
        for job in jobs:
            job.kill()


def test_four_devices_give_the_same_result():
    assert_same_as_here([spawn(4)], 4)


def test_two_processes_give_the_same_result():
    # Gloo listens on the address that the host's name resolves to.
    if not socket.gethostbyname(socket.gethostname()).startswith("127."):
        pytest.skip("the host name does not resolve to the loopback interface")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    assert_same_as_here([spawn(1, port, rank) for rank in range(2)], 2)


def test_a_killed_run_resumes_to_the_same_count(tmp_path):
    killed, whole = killed_and_whole(2, 3_000_001, tmp_path)
    assert killed == whole > 0


def test_indices_and_counts_are_exact_past_32_bits(tmp_path):
    streams = Streams(0)
    assert not np.array_equal(streams.sample_keys(5, 2), streams.sample_keys(5 + 2**32, 2))
    path, problem = tmp_path / "run", examples.hyperplane(-50.0, 2)
    jc.estimate(problem, jc.MonteCarlo(), key=0, samples=10, checkpoint=path)
    content = storage.read(path)[1]
    far = dataclasses.replace(
        content["stages"]["failure"],
        count=2**32 - 5,
        counts=np.array([2**32 - 6]),
        next_check=2**33,
    )
    storage.write(path, "checkpoint", content | {"stages": {"failure": far}})
    result = jc.estimate(problem, jc.MonteCarlo(), key=0, samples=2**32 + 7, checkpoint=path)
    assert (result.samples, result.failures) == (2**32 + 7, 2**32 + 6)


@pytest.mark.parametrize(
    ("problem", "method"),
    [
        (lambda: examples.hyperplane(2.0, 2), jc.MonteCarlo([0.5])),
        (lambda: examples.hyperplane(2.0, 2), jc.Auto()),
        (lambda: examples.hyperplane(2.0, 2), jc.SubsetSimulation()),
        (examples.parabola, jc.Auto()),
        (lambda: examples.hyperplane(2.0, 2), jc.CrossEntropy()),
    ],
)
def test_a_larger_budget_extends_a_checkpoint(problem, method, tmp_path):
    options = {"key": 1, "target_cov": 0.01}
    whole = jc.estimate(problem(), method, **options)
    with pytest.warns(jc.ReliabilityWarning, match="budget"):
        jc.estimate(
            problem(),
            method,
            **options,
            max_evaluations=whole.evaluations * 3 // 4,
            checkpoint=tmp_path / "a",
        )
    resumed = jc.estimate(problem(), method, **options, checkpoint=tmp_path / "a")
    assert resumed.evaluations == whole.evaluations
    assert resumed.probability == pytest.approx(whole.probability, rel=1e-9)


@pytest.mark.parametrize(
    ("number", "exit"), [(signal.SIGINT, KeyboardInterrupt), (signal.SIGTERM, SystemExit)]
)
def test_a_signal_saves_what_was_done(number, exit, tmp_path, monkeypatch):
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    advance = monte_carlo._Counter.advance

    def interrupted(self, stage, count):
        if stage.count >= 4096:
            signal.raise_signal(number)
        return advance(self, stage, count)

    monkeypatch.setattr(monte_carlo._Counter, "advance", interrupted)
    with pytest.raises(exit):
        jc.estimate(
            examples.hyperplane(2.0, 2),
            jc.MonteCarlo(),
            key=0,
            samples=1e6,
            checkpoint=tmp_path / "a",
        )
    assert storage.read(tmp_path / "a")[1]["stages"]["failure"].count == 4096
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


def test_a_checkpoint_of_anything_else_is_refused_and_left_alone(tmp_path, monkeypatch):
    path = tmp_path / "run.npz"

    def run(problem=None, method=jc.MonteCarlo(), key=0):
        return jc.estimate(problem or short(0.4), method, key=key, samples=2000, checkpoint=path)

    def refused(message, **changes):
        before = path.read_bytes()
        with pytest.raises(jc.CheckpointError, match=message):
            run(**changes)
        assert path.read_bytes() == before

    result = run()
    for other in (
        short(0.401),
        short(0.4, zeta=0.0501),
        short(0.4, intensity=1.001),
        examples.hyperplane(),
    ):
        refused("problem differs", problem=other)
    refused("key differs", key=1)
    refused("method differs", method=jc.Auto())
    whole = path.read_bytes()
    for size in (0, 10, len(whole) // 2, len(whole) - 1):
        path.write_bytes(whole[:size])
        refused("cut off")
    jc.save(path, result)
    refused("not a checkpoint")
    with monkeypatch.context() as patch:
        patch.setattr(storage, "VERSION", storage.VERSION + 1)
        jc.save(path, result)
    refused("Upgrade jaxceis")


def test_a_full_disk_leaves_the_last_checkpoint_whole(tmp_path, monkeypatch):
    def run(samples):
        return jc.estimate(
            examples.hyperplane(2.0, 2),
            jc.MonteCarlo(),
            key=0,
            samples=samples,
            checkpoint=tmp_path / "a",
        )

    def full(file, **arrays):
        file.write(b"PK half a file")
        raise OSError(errno.ENOSPC, "No space left on device")

    run(2000)
    before = (tmp_path / "a").read_bytes()
    with monkeypatch.context() as patch, pytest.warns(jc.ReliabilityWarning, match="No space left"):
        patch.setattr(np, "savez", full)
        unsaved = run(9000)
    assert (tmp_path / "a").read_bytes() == before and os.listdir(tmp_path) == ["a"]
    assert run(9000).failures == unsaved.failures


@pytest.mark.parametrize(
    "method", [jc.Auto(), jc.CrossEntropy(jc.VonMisesFisherNakagami())], ids=str
)
def test_results_and_proposals_come_back_whole(method, tmp_path):
    result = jc.estimate(examples.parabola(), method, key=0, target_cov=0.2)
    for value in (result, result.proposal):
        jc.save(tmp_path / "a", value)
        leaves, structure = jax.tree.flatten(jc.load(tmp_path / "a"))
        assert structure == jax.tree.structure(value)
        np.testing.assert_equal(leaves, jax.tree.leaves(value))


def test_files_of_format_1_still_open(tmp_path):
    result = jc.load(TESTS / "data" / "result-1.npz")
    assert (
        result.probability == pytest.approx(1.952242e-5, rel=0.3)
        and result.posterior_samples["x1"].ndim == 1
    )
    assert jc.estimate(examples.parabola(), key=0, start=result).converged
    for name, method in (("direct", jc.MonteCarlo()), ("auto", jc.Auto())):
        path = tmp_path / name
        path.write_bytes((TESTS / "data" / f"{name}-1.npz").read_bytes())
        stored = storage.read(path)[1]["stages"]["failure"]
        extended = jc.estimate(
            short(0.4), method, key=0, samples=stored.count + 100, checkpoint=path
        )
        assert extended.evaluations == stored.evaluations + 100


def test_the_command(tmp_path, capsys):
    (tmp_path / "job.py").write_text(
        "import jaxceis as jc\nprint('hello')\nbeam = jc.examples.hyperplane(2.0, 2)"
    )
    assert (
        __main__.main(
            [f"{tmp_path}/job.py:beam", "--json", "--seed", "4", "--save", f"{tmp_path}/out"]
        )
        == 0
    )
    assert (
        json.loads(capsys.readouterr().out)["probability"] == jc.load(tmp_path / "out").probability
    )
    with pytest.warns(jc.ReliabilityWarning):
        assert (
            __main__.main(
                ["hyperplane", "2.0", "2", "--method", "monte-carlo", "--max-evaluations", "2e3"]
            )
            == 1
        )
    assert "NOT CONVERGED" in capsys.readouterr().out
    assert __main__.main([f"{tmp_path}/job.py"]) == 2
    assert "defines no 'problem'" in capsys.readouterr().err


def test_the_progress_bar(capsys):
    jc.estimate(examples.hyperplane(2.0, 2), key=0, target_cov=0.01, progress=True)
    assert "c.o.v." in capsys.readouterr().err


def everything_static():
    laws = {"g": jc.LogNormal(2.0, 0.5), "w": jc.Uniform(0.0, 1.0)}
    lifetime = jc.Lifetime(
        jc.Inputs(laws),
        lambda x, t: jc.brittle(list(x.values())) - t,
        jc.Gumbel(0, 1),
        rate=1.0,
        duration=1.0,
    )
    return jc.Updated(
        lifetime, [jc.Measurement("g", 2.0, 1.0), jc.Inequality(lambda x: x["w"] - 0.5)]
    )


def windy():
    def structure(x):
        mass, stiffness = np.array([[2.0, 1.0], [1.0, 2.0]]), x["k"] * np.eye(2)
        return jc.Structure(
            mass, jc.modal_damping(mass, stiffness, 0.02), stiffness, np.eye(2), 1.0
        )

    wind = jc.Wind(20.0, 3.0, 100.0, positions=[0.0, 5.0], envelope=np.linspace(0, 1, 201))
    return jc.FirstPassage(
        jc.Inputs({"k": jc.LogNormal(9.0, 1.0)}), structure, wind, 9.0, duration=20.0, dt=0.1
    )


@pytest.mark.parametrize("build", [short, windy, everything_static])
def test_every_kernel_lowers_for_cuda_with_no_callback(build):
    problem = build()
    u, words = np.zeros((2, problem.inputs.dimension), np.float32), np.zeros((2, 2), np.uint32)
    parts, size = np.zeros(2, np.int32), u.shape[1] + np.prod(getattr(problem, "noise_shape", 1))
    chosen = jax.tree.map(lambda leaf: leaf if isinstance(leaf, jax.Array) else None, problem)
    calls = [
        (kernels.guide, problem, u, parts),
        (kernels.slopes, problem, u, parts),
        (kernels.sample, (problem, False), u, words),
        (kernels.sample, (problem, True), u, words),
        (kernels.simulate, (problem, None), words, parts > 0),
        (kernels.direct_values, problem.inputs, words),
        (kernels.full_margin, problem, np.zeros((2, size), np.float32)),
        (_sensitivity._gradient_kernel, (chosen, problem, False, u), u, u[:, 0], words),
    ]
    if build is short:
        laws = [
            jc.Gamma(2, 0.5),
            jc.Beta(0.5, 0.1),
            jc.Weibull(1, 0.2),
            jc.TruncatedNormal(0, 1, 0),
        ]
        calls.append((kernels.direct_values, jc.Inputs(dict(zip("abcd", laws))), words))
    for kernel, shared, *rows in calls:
        batched = batches.Batched(kernel, shared, 2)
        traced = batched.function.trace(batched.static, batched.arrays, tuple(rows))
        text = traced.lower(lowering_platforms=("cuda",)).as_text()
        assert "callback" not in text and "lapack" not in text
        assert all(
            name.startswith(("cu", "mhlo.topk"))
            for name in re.findall(r"custom_call @([\w.]+)", text)
        )
        assert all("HIGHEST" in line for line in text.splitlines() if "dot_general" in line)


def test_batches_follow_the_devices_memory():
    @dataclasses.dataclass
    class Card:
        gigabytes: int
        platform: str = "gpu"

        def memory_stats(self):
            return {"bytes_limit": self.gigabytes * 2**30}

    sizes = [batches.batch_size(100_000, 256, device) for device in (None, Card(8), Card(32))]
    assert sizes[0] < 64 and sizes[1:] == [1024, 4096]
