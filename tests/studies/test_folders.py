"""A study's folder gives the study, or says what is wrong with it."""

import os
import shutil
import signal
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from checks import quietly, short_feeder

import pp_dlmp as dlmp
from pp_dlmp._report.outline import study_outline
from pp_dlmp.plot._sources import view_of


def roll(folder, price=(200, 150, 100, 20)):
    """The battery is so slow that the first windows must be cleared again to fill it."""
    net = short_feeder(np.repeat(price, 2), step_hours=12)
    reserve = [0] * 7 + [3.6]
    dlmp.create_battery(net, 2, 0.05, 4, min_e_mwh=reserve, soc_percent=0, end_soc_percent=90)
    dlmp.set_profile(net, "storage", "max_e_mwh", {0: [1, 1.5, 2, 2.5, 3, 3.5, 4, 4]})
    return dlmp.run_rolling(net, folder, look_ahead_hours=0)


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    started = time.perf_counter()
    study = roll(folder := tmp_path_factory.mktemp("whole"))
    assert set(study.summary["status"]) == {"cleared"}
    return folder, study.summary, time.perf_counter() - started


@pytest.fixture
def folder(whole, tmp_path):
    return Path(shutil.copytree(whole[0], tmp_path / "study"))


def part(folder, number):
    return folder / f"part_{number:06d}.npz"


@pytest.mark.skipif(not hasattr(os, "fork"), reason="A forked run is killed without its start-up")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_run_that_is_killed_at_random_moments_resumes(whole, tmp_path):
    _, summary, seconds = whole
    for share in np.random.default_rng(0).uniform(0.1, 0.5, 6):
        if not (child := os.fork()):
            try:
                roll(tmp_path)
            finally:
                os._exit(0)
        time.sleep(share * seconds)
        os.kill(child, signal.SIGKILL)
        os.waitpid(child, 0)
        if part(tmp_path, 0).exists():
            study = quietly(dlmp.Study, tmp_path)
            assert not study.is_complete or study.summary.equals(summary)
    pd.testing.assert_frame_equal(roll(tmp_path).summary, summary)


def test_an_unfinished_study_says_so(tmp_path):
    def nets():
        yield from (short_feeder([40]), short_feeder([50]), short_feeder([60]))
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        dlmp.run_scenarios(nets(), tmp_path)
    with pytest.warns(
        dlmp.MarketWarning, match="is unfinished, .* after . parts?. Repeat the call"
    ):
        study = dlmp.Study(tmp_path)
    assert repr(study).startswith("Unfinished study")
    assert "unfinished" in study_outline(view_of(study)).verdict


@pytest.mark.parametrize(("number", "message"), [(1, "lacks part_000001"), (3, "lacks its end")])
def test_a_missing_part_is_noticed_and_made_again(number, message, whole, folder):
    part(folder, number).unlink()
    with pytest.warns(dlmp.MarketWarning, match=message):
        assert not dlmp.Study(folder).is_complete
    pd.testing.assert_frame_equal(roll(folder).summary, whole[1])
    assert dlmp.Study(folder).is_complete


def test_a_copy_is_never_counted(whole, folder):
    shutil.copy(part(folder, 0), folder / "part_000000 - Copy.npz")
    for opened in dlmp.Study, roll:
        with pytest.warns(dlmp.MarketWarning, match="Copy.npz .* left out"):
            pd.testing.assert_frame_equal(opened(folder).summary, whole[1])
    (folder / "part_000000 - Copy.npz").replace(part(folder, 2))
    for opened in dlmp.Study, roll:
        with pytest.raises(dlmp.InputError, match="part_000002.npz is a copy of part_000000"):
            opened(folder)


def test_a_part_of_another_study_is_noticed(whole, folder, tmp_path):
    for name, price in ("a", 50), ("b", 51):
        dlmp.run_scenarios([short_feeder([price]), short_feeder([60])], tmp_path / name)
    shutil.copy(part(tmp_path / "b", 0), part(tmp_path / "a", 0))
    with pytest.raises(dlmp.InputError, match="part_000000.npz belongs to another study"):
        dlmp.Study(tmp_path / "a")
    shutil.copy(part(tmp_path / "b", 1), part(folder, 1))
    with pytest.warns(dlmp.MarketWarning, match="unfinished"):
        assert dlmp.Study(folder).summary.equals(whole[1].iloc[:1])


@pytest.mark.parametrize("damage", [lambda b: b[:-99], lambda b: b[:3000] + bytes(300) + b[3300:]])
def test_a_damaged_part_is_named(damage, folder):
    part(folder, 1).write_bytes(damage(part(folder, 1).read_bytes()))
    for opened in dlmp.Study, roll:
        with pytest.raises(dlmp.InputError, match="part_000001.npz cannot be read.* Delete it"):
            opened(folder)


def test_the_working_directory_may_change(tmp_path, monkeypatch):
    def nets():
        for price in 40, 50, 60:
            yield short_feeder([price])
            monkeypatch.chdir(tmp_path / "elsewhere")

    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(tmp_path)
    study = dlmp.run_scenarios(nets(), "study")
    assert study.get_series("res_bus", "lam_p")[0].round(3).tolist() == [40, 50, 60]
    assert not list((tmp_path / "elsewhere").iterdir())
