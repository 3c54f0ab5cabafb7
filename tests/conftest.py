import os
import subprocess
import sys

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.register_profile("quick", settings.get_profile("seeded"), max_examples=3)
settings.load_profile("seeded")

SLOW = (
    "popproj.bayes.inference._fit",
    "popproj.bayes.samplers.nuts._run_chains",
    "loky.ProcessPoolExecutor",
    "browsing.sync_playwright",
)


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """Tests share saved fits and compiled samplers with each other, and not with the user."""
    folder = tmp_path_factory.getbasetemp()
    if "PYTEST_XDIST_WORKER" in os.environ:
        folder = folder.parent
    os.environ.setdefault("POPPROJ_CACHE", str(folder / "cache"))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    """Keeps `make test-fast` fast: a test that samples or starts a process must be marked slow."""
    with pytest.MonkeyPatch.context() as patch:
        if not item.get_closest_marker("slow"):
            for target in SLOW:
                patch.setattr(target, refuse_unmarked)
            patch.setattr(subprocess, "Popen", SystemQueriesOnly)
        return (yield)


def refuse_unmarked(*_, **__):
    pytest.fail("This test samples or starts a process: mark it with @pytest.mark.slow")


class SystemQueriesOnly(subprocess.Popen):
    """Libraries may ask the system about itself, but no test may start Python."""

    def __init__(self, args, *rest, **options):
        if args[0] == sys.executable:
            refuse_unmarked()
        super().__init__(args, *rest, **options)
