import fcntl
import os
import shutil
import subprocess

import pytest
from hypothesis import settings

from ionctl import catalogue, load_design, run_design
from ionctl.cli import main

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


@pytest.fixture(scope="session")
def examples():
    """The example design files, by name."""
    return catalogue.examples()


@pytest.fixture
def cli(capsys):
    """Runs the command line in this process; returns its status and all that it printed."""

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        printed = capsys.readouterr()
        return status, printed.out + printed.err

    return run


@pytest.fixture(scope="session")
def example_output(tmp_path_factory, examples):
    """The output folder of an example, which runs once for all tests and workers."""
    shared = tmp_path_factory.getbasetemp()
    shared = shared.parent if "PYTEST_XDIST_WORKER" in os.environ else shared

    def output(name):
        with (shared / f"{name}.lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not (shared / name).exists():
                run_design(load_design(examples[name]), shared / name)
        return shared / name

    return output
