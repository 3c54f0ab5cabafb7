"""Compiled loops are kept on disk, and must never outlive their source."""

import ast
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import pytest
from numba.core.cpu import CPUTargetOptions

import popproj
from popproj.numerics import jit

PACKAGE = Path(popproj.__file__).parent
HELPER = """
from {module} import compiled_helper
@compiled_helper
def inner():
    return {answer}
"""
CALLER = """
from {module} import compiled
from popproj.demography.helper import inner
@compiled
def outer():
    return inner()
print(outer(), len(outer.stats.cache_hits))
"""


@pytest.mark.slow
def test_a_changed_helper_in_another_package_is_compiled_again(tmp_path):
    copy = tmp_path / "popproj"
    shutil.copytree(PACKAGE, copy, ignore=shutil.ignore_patterns("__pycache__"))
    (copy / "engine" / "caller.py").write_text(CALLER.format(module=jit.__name__))

    def answer_and_cache_hits(answer):
        helper = HELPER.format(module=jit.__name__, answer=answer)
        (copy / "demography" / "helper.py").write_text(helper)
        command = [sys.executable, "-c", "import popproj.engine.caller"]
        return tuple(map(int, subprocess.check_output(command, cwd=tmp_path).split()))

    assert [answer_and_cache_hits(answer) for answer in (1, 1, 22)] == [(1, 0), (1, 1), (22, 0)]


def test_every_file_with_a_compiled_loop_is_watched():
    def has_loop(path):
        functions = (
            n for n in ast.walk(ast.parse(path.read_bytes())) if hasattr(n, "decorator_list")
        )
        return any("compiled" in ast.unparse(d) for node in functions for d in node.decorator_list)

    with_loops = set(filter(has_loop, PACKAGE.rglob("*.py")))
    assert PACKAGE / "engine" / "chance_loops.py" in with_loops
    assert with_loops <= set(jit.loop_sources())


def test_a_helper_is_compiled_where_numba_lacks_its_private_option(monkeypatch):
    def double(number):
        return 2 * number

    for kind in CPUTargetOptions.__mro__:
        if "_nrt" in vars(kind):
            monkeypatch.delattr(kind, "_nrt")
    with pytest.raises(KeyError, match="_nrt"):
        numba.njit(double, _nrt=False)(21)
    assert jit.compiled_helper(double)(21) == 42
