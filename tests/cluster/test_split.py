"""A phantom split over workers gives one machine's signal, whatever becomes of the workers."""

import os
import signal
import socket
import subprocess
import sys
import time

import numpy as np
import pytest

import pdgx
from pdgx import sequences
from pdgx.cli import main
from pdgx.clock import Clock
from pdgx.cluster.parcel import Parcel
from pdgx.cluster.split import Splitter
from pdgx.compute.threads import thread_count
from pdgx.engine.estimate import ErrorEstimate
from pdgx.planning import planner
from pdgx.validation import bloch_signal
from tests.physics.scenes import error, tissues

SEQUENCE = sequences.flash(matrix=16, slice_positions=[-0.012, 0.012], slice_thickness=0.01, flip=30)
HEAD = pdgx.head_phantom((32, 32, 8), fov=(0.256, 0.256, 0.048), coils=2)


@pytest.fixture
def small_shares(monkeypatch):
    monkeypatch.setattr("pdgx.cluster.split._share_size", lambda job: len(job.host_voxels) ** 0.5)


def on_progress(monkeypatch, function):
    """Calls `function` for each share that has come back."""

    def advance(_, share):
        if sys._getframe(1).f_code is Splitter.__call__.__code__:
            function(share)

    monkeypatch.setattr(Clock, "advance", advance)


def tasks_done(client):
    return client.run(lambda dask_worker: dask_worker.state.executed_count)


def test_both_workers_share_a_phantom_of_several_regions(client):
    before = tasks_done(client)
    split, whole = pdgx.simulate(SEQUENCE, HEAD, client=client), pdgx.simulate(SEQUENCE, HEAD)
    assert all(count > before[worker] for worker, count in tasks_done(client).items())
    assert split.report.sizes["shares"] > split.report.sizes["regions"] > 1
    assert split.report.sizes["voxels"] == len(HEAD)
    assert split.report.options == whole.report.options
    assert split.report.error_estimate <= 1e-3
    assert split.signal.dtype == whole.signal.dtype
    assert error(split.signal, whole.signal) <= 1e-3


@pytest.mark.parametrize("options", [{}, {"rf_model": "hard", "noise": 0.1, "seed": 4}, {"initial": (0.5, 0.1, 0.3)}])
def test_without_interpolation_only_rounding_differs(client, small_shares, options):
    options = {"interpolate": False, "dtype": "float64", **options}
    split = pdgx.simulate(SEQUENCE, HEAD[::9], client=client, **options)
    assert error(split.signal, pdgx.simulate(SEQUENCE, HEAD[::9], **options).signal) <= 1e-11


def test_interpolation_holds_on_the_workers_and_is_accounted_for(client, monkeypatch):
    sequence, head = sequences.flash(matrix=(8, 64), flip=30), pdgx.head_phantom(128)
    split = pdgx.simulate(sequence, head, client=client)
    exact = pdgx.simulate(sequence, head, interpolate=False)
    assert split.report.sizes["shares"] > 1
    assert split.report.sizes["replayed_voxels"] < len(head)
    assert error(split.signal, exact.signal) <= 1e-3
    # A run without interpolation has another plan, so the estimate is held against that of this plan alone.
    add = ErrorEstimate.add
    monkeypatch.setattr(ErrorEstimate, "add", lambda self, region, n, _, sizes: add(self, region, n, 0.0, sizes))
    assert 1.001 * pdgx.simulate(sequence, head).report.error_estimate < split.report.error_estimate <= 1e-3


def test_a_kept_plan_runs_on_the_workers_back_end(client, small_shares):
    sequence = sequences.flash(matrix=(8, 6), fov=0.064, flip=40)
    result = pdgx.Plan(sequence, tissues()).simulate(tissues(), client=client, backend="numpy")
    assert result.report.sizes["shares"] > 1
    assert result.report.options.backend == "numpy"
    assert error(result.signal, bloch_signal(sequence, tissues())) <= 1e-3


def test_the_plan_is_sent_once_and_progress_counts_every_share(client, small_shares, monkeypatch):
    packed, steps, pack = [], [], Parcel.of
    monkeypatch.setattr(Parcel, "of", lambda value: packed.append(type(value).__name__) or pack(value))
    on_progress(monkeypatch, steps.append)
    sizes = pdgx.simulate(SEQUENCE, HEAD, client=client).report.sizes
    assert packed.count("_Setting") == 1
    assert packed.count("RegionPlan") <= sizes["regions"]
    assert packed.count("Voxels") == sizes["shares"] > 20
    assert len(packed) <= 1 + sizes["regions"] + 2 * sizes["shares"]
    assert sum(steps) == pytest.approx(1 - planner._PLANNING)
    assert len(steps) == sizes["shares"]


def test_a_bar_shows(client, capsys):
    pdgx.simulate(SEQUENCE, HEAD, client=client, progress=True)
    assert "simulating" in capsys.readouterr().err


def test_a_phantom_without_signal_warns_as_on_one_machine(client):
    with pytest.warns(pdgx.PdgxWarning, match="excites none"):
        assert not pdgx.simulate(SEQUENCE, tissues(pd=0.0), client=client).signal.any()


def slow_at_first(number):
    time.sleep(0.3 * (number == 0))
    return number, thread_count()


def test_results_keep_their_order_and_tasks_their_one_thread(client):
    from pdgx.cluster.cluster import Cluster

    tasks = [(number, (number,)) for number in range(12)]
    results = list(Cluster(client).map(slow_at_first, tasks, ordered=True))
    assert results == [(number, (number, 1)) for number in range(12)]


def test_a_late_worker_with_several_threads_gives_the_same_bits(client, small_shares, tmp_path, monkeypatch):
    from distributed import Client, LocalCluster

    threads = {"n_workers": 0, "threads_per_worker": 3, "processes": False, "local_directory": str(tmp_path)}
    places = {"host": "127.0.0.1", "protocol": "tcp", "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with LocalCluster(dashboard_address=None, **threads, **places) as cluster, Client(cluster) as other:
        told = []
        with monkeypatch.context() as patch:
            patch.setattr("pdgx.cluster.cluster._PATIENCE", 0.1)
            patch.setattr("pdgx.cluster.cluster.warn", lambda message: (told.append(message), cluster.scale(1)))
            expected = pdgx.simulate(SEQUENCE, HEAD, client=other).signal
    assert told == ["the cluster has no workers; waiting for one to join."]
    np.testing.assert_array_equal(pdgx.simulate(SEQUENCE, HEAD, client=client).signal, expected)


def test_the_command(cluster, client, folder):
    sequences.flash(matrix=16, path="gre.seq")
    HEAD.save("head.npz")
    line = f"simulate gre.seq --phantom head.npz -o out.npz --scheduler {cluster.scheduler_address}"
    assert main(line.split()) == 0
    saved = pdgx.load_result("out.npz")
    np.testing.assert_array_equal(saved.signal, pdgx.simulate("gre.seq", HEAD, client=client).signal)
    assert saved.report.sizes["shares"] >= 1


def test_a_workers_refusal_reaches_the_caller(client):
    with pytest.raises(pdgx.PdgxError, match="runs on the CPU only"):
        pdgx.simulate(SEQUENCE, tissues(), client=client, backend="numba", device="cuda")


def test_another_version_on_the_workers_is_refused(client, monkeypatch):
    monkeypatch.setattr("pdgx.cluster.parcel.__version__", "0.0.0")
    with pytest.raises(pdgx.PdgxError, match=r"a worker has pdgx .* and the client 0\.0\.0"):
        pdgx.simulate(SEQUENCE, tissues(), client=client)


def test_gradients_are_refused(client):
    torch = pytest.importorskip("torch")
    phantom = tissues(t1=torch.ones(4, dtype=torch.float64, requires_grad=True))
    with pytest.raises(pdgx.PdgxError, match="gradients cannot flow back from a cluster"):
        pdgx.simulate(SEQUENCE, phantom, client=client, backend="torch")


def test_what_is_no_running_client_is_refused(cluster, client):
    with pytest.raises(pdgx.PdgxError, match="give a blocking client"):
        pdgx.simulate(SEQUENCE, tissues(), client=cluster.scheduler_address)
    client.close()
    with pytest.raises(pdgx.PdgxError, match="client is closed"):
        pdgx.simulate(SEQUENCE, tissues(), client=client)


def test_a_client_that_closes_in_mid_run_is_a_refusal(client, small_shares, monkeypatch):
    on_progress(monkeypatch, lambda _: client.close())
    with pytest.raises(pdgx.PdgxError, match="the cluster gave up"):
        pdgx.simulate(SEQUENCE, HEAD, client=client)


def test_an_interruption_leaves_no_task_behind(cluster, client, small_shares, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    on_progress(monkeypatch, interrupt)
    with pytest.raises(KeyboardInterrupt) as kept:
        pdgx.simulate(SEQUENCE, HEAD, client=client)
    for _ in range(300):
        if not (left := [key for key in list(cluster.scheduler.tasks) if "run_share" in key]):
            break
        time.sleep(0.1)
    assert not left, kept


def test_no_scheduler_at_the_address_is_one_line(folder, capsys):
    dask = pytest.importorskip("dask")
    sequences.flash(matrix=8, path="gre.seq")
    with socket.socket() as deaf, dask.config.set({"distributed.comm.timeouts.connect": "200ms"}):
        deaf.bind(("127.0.0.1", 0))
        for address in (f"tcp://127.0.0.1:{deaf.getsockname()[1]}", "", "nonsense://"):
            assert main(["simulate", "gre.seq", "--scheduler", address]) == 2
            (line,) = capsys.readouterr().err.splitlines()
            assert "no Dask scheduler can be reached" in line


def test_dask_is_imported_only_for_a_client_and_its_absence_names_the_extra(folder):
    script = """
import sys, pdgx, pdgx.sequences
sequence, phantom = pdgx.sequences.flash(matrix=4), pdgx.Phantom([[0, 0, 0]])
pdgx.simulate(sequence, phantom)
pdgx.simulate_batch(sequence, phantom, "out")
assert not {"dask", "distributed"} & set(sys.modules)
sys.modules["distributed"] = None
try:
    pdgx.simulate(sequence, phantom, client=object())
except pdgx.PdgxError as error:
    print(error)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert "pdgx[dask]" in done.stdout


def test_a_worker_that_ends_in_mid_run_leaves_the_signal_as_it_was(client, small_shares, monkeypatch):
    expected = pdgx.simulate(SEQUENCE, HEAD, client=client)
    victim, steps = min(client.run(os.getpid).values()), []

    def end_a_worker(voxels):
        steps.append(voxels)
        if len(steps) == 3:
            os.kill(victim, signal.SIGKILL)

    on_progress(monkeypatch, end_a_worker)
    result = pdgx.simulate(SEQUENCE, HEAD, client=client)
    assert len(steps) > 20
    assert victim not in client.run(os.getpid).values()
    np.testing.assert_array_equal(result.signal, expected.signal)
