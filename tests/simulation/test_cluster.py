"""Studies on a Dask cluster that these tests start, on the loopback interface."""

import os

import jax
import psutil
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose, assert_array_equal

from jaxspat._simulation import engine
from jaxspat._simulation.checkpoint import read
from tests.simulation.studies import cheap_study, lag_study


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            protocol="tcp://",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            local_directory=tmp_path_factory.mktemp("dask"),
            memory_limit=None,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def test_the_cluster_listens_on_loopback_only(client):
    processes = map(psutil.Process, [os.getpid(), *client.run(os.getpid).values()])
    hosts = {
        connection.laddr.ip
        for process in processes
        for connection in process.net_connections()
        if connection.status == psutil.CONN_LISTEN
    }
    assert hosts == {"127.0.0.1"}


def test_workers_take_over_from_a_checkpoint(client, tmp_path):
    path = tmp_path / "study.npz"
    cheap_study(70, checkpoint=path)
    assert_array_equal(
        cheap_study(333, checkpoint=path, client=client), cheap_study(333)
    )
    assert len(read(path)[1][0]) == 333


def test_a_draw_may_close_over_a_key(client):
    other = jax.random.key(9)

    def function(key):
        return jax.random.uniform(key) + jax.random.uniform(other)

    found = engine.Plan(60, 0, client=client).run(function)
    assert_array_equal(found, engine.Plan(60, 0).run(function))


def test_a_callback_is_refused(client):
    def noisy(key, scale):
        jax.debug.print("{}", scale)
        return {"value": jax.random.uniform(key)}

    with pytest.raises(ValueError, match="cannot be sent to a cluster"):
        cheap_study(5, function=noisy, client=client)


def test_a_study_outlives_a_killed_worker(client, monkeypatch):
    expected = lag_study(5000).estimates
    pids, killed, copy = client.run(os.getpid), [], engine._copy

    def kill_a_busy_worker(*arguments):
        if not killed:
            tasks = client.processing()
            if tasks[address := max(tasks, key=lambda a: len(tasks[a]))]:
                psutil.Process(pids[address]).kill()
                killed.append(pids[address])
        return copy(*arguments)

    monkeypatch.setattr(engine, "_copy", kill_a_busy_worker)
    found = lag_study(5000, client=client).estimates
    assert len(killed) == 1
    assert not psutil.pid_exists(killed[0])
    assert_allclose(found, expected, rtol=0, atol=1e-11)
