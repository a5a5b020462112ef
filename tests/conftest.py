import pytest

pytest.register_assert_rewrite("common")
from common import run


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def simulated(factory, flags):
    folder = factory.mktemp("simulated")
    run("simulate -o counts.h5 --truth truth", flags, cwd=folder)
    run("convert counts.h5 -o store", cwd=folder)
    return folder / "store"


@pytest.fixture(scope="session")
def small(tmp_path_factory):
    """A store of 4 planted topics, with counts.h5 and truth/ beside it."""
    return simulated(tmp_path_factory, "--cells 400 --features 300 -k 4 --depth 600")


@pytest.fixture(scope="session")
def tall(tmp_path_factory):
    """A store with enough cells that its columns are tiled, in more than one job each."""
    return simulated(tmp_path_factory, "--cells 70000 --features 60 -k 3 --depth 40")


@pytest.fixture(scope="session")
def wide(tmp_path_factory):
    """A store large enough that the default route starts on a subsample."""
    return simulated(tmp_path_factory, "--cells 36000 --features 1500 -k 3 --depth 600")
