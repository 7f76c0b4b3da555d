import os
import pickle
import sys
from functools import partial

import cloudpickle
import pytest

from svybayes.errors import FitError, InputError
from svybayes.tasks.fit.runners import Runner, choice, cluster
from svybayes.tasks.pipeline.conductor import Conductor
from svybayes.tasks.plan import job


@pytest.mark.slow
def test_a_worker_that_dies_fails_only_its_own_piece():
    pieces = [partial(os._exit, 9), os.getpid, partial(int, "x"), os.getpid, os.getpid]
    with Runner("process", 2).start(len(pieces)) as workers:
        endings = dict(Conductor().steps([("piece", partial(workers.call, piece)) for piece in pieces], workers.width))
    assert isinstance(endings.pop(0), FitError)
    assert isinstance(endings.pop(2), ValueError)
    assert [type(pid) for pid in endings.values()] == [int] * 3
    assert os.getpid() not in endings.values()


@pytest.mark.parametrize(("cores", "pieces", "width"), [(2, 50, 1), (16, 3, 1), (16, 8, 2), (16, 50, 4)])
def test_auto_starts_processes_only_for_spare_cores_and_enough_work(monkeypatch, cores, pieces, width):
    monkeypatch.setattr(choice, "cores", lambda: cores)
    with Runner().start(pieces, threads_each=4) as workers:
        assert workers.width == width


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(("dask",), "--address"), (("auto", None, "tcp://127.0.0.1:1"), "--runner dask"), (("serial", 2), "--workers")],
)
def test_options_that_would_be_ignored_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        Runner(*arguments)


def test_a_worker_with_other_code_does_no_work(tmp_path, monkeypatch):
    (own := tmp_path / "own_code.py").write_text("a = 1")
    monkeypatch.syspath_prepend(tmp_path)
    piece = pickle.loads(cloudpickle.dumps(cluster.on_the_same_code(os.getpid, ["own_code"])))
    assert piece() == (True, os.getpid())
    with monkeypatch.context() as patch:
        patch.setattr(job, "source_digest", lambda: "another")
        assert piece() == (False, None)
    own.write_text("a = 2")
    assert piece() == (False, None)
    del sys.modules["own_code"]


@pytest.mark.server
def test_a_cluster_without_workers_is_given_up_on(monkeypatch):
    from distributed import LocalCluster

    monkeypatch.setenv("SVYBAYES_DASK_WAIT", "1")
    with (
        LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0") as empty,
        Runner("dask", address=empty.scheduler_address).start(1) as workers,
        pytest.raises(FitError, match="no worker for 1 s"),
    ):
        workers.call(os.getpid)
