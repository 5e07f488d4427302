import gc
import itertools
import os
import tempfile
from fnmatch import fnmatchcase
from pathlib import Path

import pytest

# The data here are tiny, so compilation is nearly all the cost. Processes share what they compile.
_SCRATCH = (
    Path(tempfile.gettempdir()) / f"mrhmm-tests-{os.getuid() if hasattr(os, 'getuid') else 0}"
)
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(_SCRATCH / "compiled"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
_TESTS_BEGUN = itertools.count()
_SLOW = Path(__file__).with_name("slow.txt").read_text().splitlines()


def pytest_itemcollected(item):
    matching = [line for line in _SLOW if fnmatchcase(item.nodeid, line.removeprefix("!"))]
    if matching and not matching[-1].startswith("!"):
        item.add_marker("slow")


@pytest.fixture(scope="session", autouse=True)
def _private_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MRHMM_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture
def float64():
    import jax

    with jax.enable_x64():
        yield


@pytest.fixture(scope="session")
def real_corpus():
    """Load fsdd or an4 from MRHMM_DATA, or skip. Tests never download."""

    def load(name):
        from mrhmm_jax.speech.corpus.load import load_corpus

        folder = os.environ.get("MRHMM_DATA")
        if not (folder and (Path(folder) / name).is_dir()):
            pytest.skip(f"needs the corpus {name}: set MRHMM_DATA to a folder that holds it")
        return load_corpus(name)

    return load


@pytest.fixture(autouse=True)
def _room_to_compile():
    """Each compiled kernel maps memory, and Linux allows a process 65,530 mappings."""
    maps = Path("/proc/self/maps")
    if next(_TESTS_BEGUN) % 5 == 0 and maps.exists() and maps.read_bytes().count(b"\n") > 40_000:
        import jax

        jax.clear_caches()
        gc.collect()
