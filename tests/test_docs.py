"""Everything that the manual shows is run."""

import os
import re
import runpy
import socket
import subprocess
import sys
from pathlib import Path

import jax
import nbclient
import nbformat
import numpy as np
import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
WITH_CODE = [page for page in PAGES if "```python" in page.read_text()]
WITH_PACKAGE = os.pathsep.join([str(ROOT), os.environ.get("PYTHONPATH", "")])


@pytest.mark.parametrize("page", WITH_CODE, ids=lambda page: page.name)
def test_code_blocks(page):
    names = {}
    jax.config.update("jax_enable_x64", False)  # As in a new process; a page may turn it on.
    try:
        for block in re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL):
            exec(compile(block, page.name, "exec"), names)
    finally:
        jax.config.update("jax_enable_x64", True)
    assert "rhpe" in names


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    targets = re.findall(r"\]\(([^)#:]+)[)#]", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.name)
def test_notebooks(path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", WITH_PACKAGE)
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbclient.execute(nbformat.read(path, as_version=4), timeout=600)
    assert any("image/png" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", []))


def test_demo(capsys):
    runpy.run_path(str(ROOT / "examples" / "neyman_pearson.py"), run_name="__main__")
    printed = capsys.readouterr().out
    assert "SOLVED" in printed and "norm ball" in printed
    losses = [float(line.split()[1]) for line in printed.splitlines()[-6:]]
    assert losses == sorted(losses, reverse=True)


def test_the_lassos_weight_is_tuned(capsys):
    runpy.run_path(str(ROOT / "examples" / "lasso_weight.py"), run_name="__main__")
    _, _, losses, used = np.loadtxt(capsys.readouterr().out.splitlines()[1:]).T
    assert losses[-1] < 0.9 * losses[0] and used[-1] < used[0] / 2


def test_two_processes_agree_with_one_device():
    script = ROOT / "examples" / "sharded.py"
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    # A proxy must not stand between the two processes.
    environment = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    command = [sys.executable, script, "--coordinator", address, "--processes", "2", "--index"]
    settings = {"env": environment | {"PYTHONPATH": WITH_PACKAGE}, "stdout": subprocess.PIPE, "text": True}
    processes = [subprocess.Popen([*command, index], **settings) for index in "01"]
    try:
        printed = [re.findall(r"lane (\d+) SOLVED (\S+) (\S+)", p.communicate(timeout=300)[0]) for p in processes]
    finally:
        for process in processes:
            process.kill()
    assert [len(lanes) for lanes in printed] == [8, 8]
    recipe, table = runpy.run_path(str(script)), np.array(printed[0] + printed[1], float)
    alone = jax.vmap(recipe["project"])(recipe["POINTS"])
    np.testing.assert_allclose(table[:, 1:], alone.x[table[:, 0].astype(int)], atol=1e-12)
