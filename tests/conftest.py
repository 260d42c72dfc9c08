import shutil
import subprocess

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")

C_FLAGS = ["-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror"]


@pytest.fixture(scope="session")
def compile_c(tmp_path_factory):
    """Builds sources under the documented flags, and returns the path of the result."""
    if not shutil.which("cc"):
        pytest.skip("no C compiler named cc is on the PATH")

    def build(sources, *flags):
        target = tmp_path_factory.mktemp("build") / "program"
        command = ["cc", *C_FLAGS, *flags, *sources, "-lm", "-o", target]
        built = subprocess.run(command, capture_output=True, text=True)
        assert built.returncode == 0, built.stderr[:3000]
        return target

    return build


@pytest.fixture(scope="session")
def self_test(compile_c):
    """Builds and runs the self-test in a folder of exported C."""

    def run(folder, *flags):
        program = compile_c(sorted(folder.glob("*.c")), *flags)
        return subprocess.run([program], capture_output=True, text=True)

    return run
