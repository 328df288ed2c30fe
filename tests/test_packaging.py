"""What is installed is what is in the tree, and it runs away from the checkout."""

import shutil
import site
import subprocess
import sys
import zipfile

import pytest

from support.servers import eventually, free_port, program
from support.shared import ROOT
from support.sites import Daemon

SHIPPED = (
    "__init__.py",
    "__main__.py",
    "py.typed",
    "config/",
    "daemon/",
    "drivers/",
    "processing/",
    "systemd/",
)


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture
def repository(tmp_path):
    """The tree as it stands, committed or not."""
    git, copy = program("git"), tmp_path / "repository"
    ignored = [line.rstrip("/") for line in (ROOT / ".gitignore").read_text().split()]
    shutil.copytree(ROOT, copy, ignore=shutil.ignore_patterns(".git", *ignored))
    for arguments in (
        ["init"],
        ["add", "."],
        ["-c", "user.name=T", "-c", "user.email=t@localhost", "commit", "-m", "T"],
    ):
        run(git, *arguments, cwd=copy)
    return copy


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_demo_runs_from_an_install(repository, tmp_path, source):
    pip, offline = (
        [sys.executable, "-m", "pip", "--isolated"],
        ["--no-deps", "--no-build-isolation", "--no-index"],
    )
    wanted = f"git+{repository.as_uri()}"
    if source == "wheel":
        tree = {
            name for name in run("git", "ls-files", cwd=repository).splitlines() if name.startswith(SHIPPED)
        }
        run(*pip, "wheel", *offline, "--wheel-dir", tmp_path, repository)
        (wanted,) = tmp_path.glob("*.whl")
        names = (name for name in zipfile.ZipFile(wanted).namelist() if ".dist-info/" not in name)
        assert {name.removeprefix("plumbwatch/") for name in names} == tree

    # It borrows the dependencies, but not the editable install, which only a .pth file would bring.
    run(sys.executable, "-m", "venv", "--without-pip", tmp_path / "venv")
    (packages,) = tmp_path.glob("venv/lib/*/site-packages")
    run(*pip, "install", *offline, "--target", packages, wanted)
    (packages / "borrowed.pth").write_text("\n".join(site.getsitepackages()))
    shutil.rmtree(repository)
    python, port = tmp_path / "venv/bin/python", free_port()
    assert run(python, "-I", "-c", "import plumbwatch; print(plumbwatch.__file__)").startswith(str(packages))
    demo = Daemon(
        tmp_path / "log",
        "demo",
        "--listen",
        f"127.0.0.1:{port}",
        port=port,
        start=[python, "-I", packages / "bin/plumbwatch"],
    )
    try:
        assert eventually(lambda: demo.get("/api/state"), 90)["epoch"] > 14 * 12
    finally:
        assert demo.stop() == 0
