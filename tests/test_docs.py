"""The manual's examples run, and its links lead somewhere."""

import re
import shlex
import shutil

import pytest

import jaxqgsf as qg
from jaxqgsf._cli import execute
from jaxqgsf._io.model_files.model_file import read_model_file
from tests.cases import ROOT

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def example(page):
    """A fit runs for longer than it compiles."""
    fits = bool(re.search(r"qg\.(fit|expected_cost)\(", "".join(blocks(page, "python"))))
    return pytest.param(page, marks=[pytest.mark.optimised] * fits, id=page.name)


@pytest.mark.parametrize("page", [example(x) for x in PAGES if blocks(x, "(?:python|sh)")])
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "configs", "configs")
    exec(compile("".join(blocks(page, "python")), page.name, "exec"), {})
    for line in "".join(blocks(page, "sh")).splitlines():
        # The demo has a test of its own.
        if line.startswith("jaxqgsf ") and not line.startswith("jaxqgsf demo"):
            assert execute(shlex.split(line, comments=True)[1:]) == 0, line


@every_page
def test_model_files_load_and_links_lead_somewhere(page, tmp_path):
    for text in blocks(page, "toml"):
        if "[model]" in text:
            (tmp_path / "model.toml").write_text(text, "utf-8")
            assert isinstance(read_model_file(tmp_path / "model.toml").model, qg.Model)
    for name, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text("utf-8")):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", x).lower().replace(" ", "-") for x in headings]
