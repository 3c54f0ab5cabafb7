import os
import subprocess
import sys
import tempfile

import pytest
from hypothesis import settings

from popproj.execution.workers import worker_environment

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.register_profile("quick", settings.get_profile("seeded"), max_examples=3)
settings.load_profile("seeded")

SLOW = (
    "popproj.bayes.inference._fit",
    "popproj.bayes.samplers.nuts._run_chains",
    "loky.ProcessPoolExecutor",
    "browsing.sync_playwright",
)
# With these, XLA compiles a sampler in half the time, and the sampler runs as fast.
QUICK_XLA = (
    "--xla_cpu_use_fusion_emitters=false",
    "--xla_cpu_parallel_codegen_split_count=1",
    "--xla_backend_optimization_level=1",
)


def pytest_configure(config):
    """Set the environment of the tests, and of every process that they start."""
    if hasattr(config, "workerinput"):
        return
    patch = pytest.MonkeyPatch()
    config.add_cleanup(patch.undo)
    if "POPPROJ_CACHE" not in os.environ:
        # Tests share saved fits and compiled samplers with each other, and not with the user.
        cache = tempfile.TemporaryDirectory(prefix="popproj-tests-", ignore_cleanup_errors=True)
        config.add_cleanup(cache.cleanup)
        patch.setenv("POPPROJ_CACHE", cache.name)
    patch.setenv("XLA_FLAGS", " ".join([*QUICK_XLA, os.environ.get("XLA_FLAGS", "")]))
    # Each core has a process of tests, so the libraries' threads would only wait for each other.
    for name, value in worker_environment().items():
        patch.setenv(name, value)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Start the longest tests early, so that no core is left idle at the end."""
    items.sort(key=lambda item: not item.nodeid.startswith("tests/validation/"))
    for item in items:
        # The checks of the example's plugin share a fit, and its own tests need no xdist.
        if item.nodeid.startswith("examples/"):
            item.add_marker(pytest.mark.xdist_group("plugin"))


@pytest.fixture(scope="session")
def users_environment():
    """For a process that has all its threads and XLA's own settings, as a user's does."""
    changed = {*worker_environment(), "JAX_COMPILATION_CACHE_DIR"}
    return {name: value for name, value in os.environ.items() if name not in changed}


@pytest.fixture
def unoptimised_jax():
    """For small models: they compile four times as fast, and run five times as slowly."""
    import jax

    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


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
