"""The R package passes R CMD check, which runs its own tests against the program."""

import os
import subprocess
from pathlib import Path

from common import PROGRAM, ROOT, needs_r


@needs_r
def test_r_cmd_check_is_clean():
    # Without a repository to ask, the check needs no network.
    Path("profile.R").write_text(f"options(repos = c(CRAN = 'file://{Path.cwd()}'))\n")
    Path("src/contrib").mkdir(parents=True)
    Path("src/contrib/PACKAGES").touch()
    path = f"{PROGRAM.parent}{os.pathsep}{os.environ['PATH']}"
    env = {**os.environ, "PATH": path, "R_PROFILE_USER": str(Path("profile.R").resolve()), "LC_ALL": "C.UTF-8"}
    subprocess.run(["R", "CMD", "build", ROOT / "bindings/r"], env=env, check=True)
    subprocess.run(["R", "CMD", "check", "--no-manual", *Path().glob("*.tar.gz")], env=env, check=False)
    tests = "".join(file.read_text() for file in Path("topicstream.Rcheck/tests").glob("testthat.Rout*"))
    print(tests)
    assert Path("topicstream.Rcheck/00check.log").read_text().endswith("Status: OK\n")
    assert "[ FAIL 0 | WARN 0 | SKIP 0 |" in tests
