import shutil
import subprocess
import sys

from popproj import compiling

HELPER = """
from popproj.compiling import compiled_helper
@compiled_helper
def inner():
    return {}
"""
CALLER = """
from popproj.compiling import compiled
from popproj.helper import inner
@compiled
def outer():
    return inner()
print(outer())
"""


def test_a_changed_helper_in_another_file_is_compiled_again(tmp_path):
    package = tmp_path / "popproj"
    package.mkdir()
    shutil.copy(compiling.__file__, package)
    (package / "__init__.py").touch()
    (package / "caller.py").write_text(CALLER)
    for answer in (1, 22):
        (package / "helper.py").write_text(HELPER.format(answer))
        command = [sys.executable, "-c", "import popproj.caller"]
        assert int(subprocess.check_output(command, cwd=tmp_path)) == answer
