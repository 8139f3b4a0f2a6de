"""Checkpoints, workers, and files that are written in place of others."""

import os
import stat
import threading

import numpy as np
import pytest
import xarray as xr

import bayescbf as cbf
from bayescbf.support.fingerprint import fingerprint

posix = pytest.mark.skipif(os.name != "posix", reason="It needs pipes and permissions")


class Nested:
    """Chooses its decay by a backtest of its own. The first to find `fuse` ends its process."""

    def __init__(self, fuse=None):
        self.fuse = fuse

    def fit(self, Y):
        if self.fuse and self.fuse.exists():
            self.fuse.unlink(missing_ok=True)
            os._exit(1)
        models = {str(decay): cbf.EWMA(decay) for decay in (0.5, 0.9)}
        table = cbf.backtest(Y, models, 20, 1, 10).table()
        return models[table.iloc[:, 0].idxmin()].fit(Y)


def test_a_backtest_runs_inside_a_worker_and_outlives_one(simulated, tmp_path):
    (fuse := tmp_path / "fuse").touch()
    expected = cbf.backtest(simulated[:160], {"m": Nested()}, 60, 1, 10, workers=1)
    with pytest.warns(RuntimeWarning, match="A worker died"):
        found = cbf.backtest(simulated[:160], {"m": Nested(fuse)}, 60, 1, 10, workers=2)
    xr.testing.assert_equal(found.losses, expected.losses)


def test_a_checkpoint_refuses_another_prior(simulated, tmp_path):
    def run(scale):
        priors = {"Omega": cbf.Prior("MatrixF", nu1=5, nu2=5, scale=scale * np.eye(3))}
        options = {"posterior": {"priors": priors}, "checkpoint": tmp_path, "workers": 1}
        return cbf.backtest(simulated, {"m": cbf.EWMA()}, 590, 1, **options)

    run(1)
    with pytest.raises(cbf.InputError, match="differs in: posterior"):
        run(2)
    assert len({fingerprint(lambda x, k=k: k * x) for k in (1, 2, 2)}) == 2


@posix
def test_writing_keeps_permissions_pipes_and_the_given_suffix(simulated, tmp_path):
    (private := tmp_path / "private.csv").touch(0o600)
    cbf.write(simulated, private)
    assert stat.S_IMODE(private.stat().st_mode) == 0o600

    os.mkfifo(pipe := tmp_path / "pipe.csv")
    received = []
    reader = threading.Thread(target=lambda: received.append(pipe.read_bytes()), daemon=True)
    reader.start()
    cbf.write(simulated, pipe)
    reader.join(10)
    assert pipe.is_fifo()
    assert received == [private.read_bytes()]

    (link := tmp_path / "link.npz").symlink_to(tmp_path / "target.mat")
    cbf.write(simulated, link)
    assert link.is_symlink()
    assert link.read_bytes().startswith(b"PK")
