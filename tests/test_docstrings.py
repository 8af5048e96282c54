"""Every public name says what it takes and gives, and has an example that runs."""

import functools
import inspect
import re
import textwrap

import pytest

import jaxqgsf as qg
from tests.cases import ROOT

# A subclass's example shows these, and the library alone calls them.
HOOKS = {"start", "correct", "predict", "quantize", "edges", "reduce", "at", "silence", "remember"}
# Classes that users are handed and never build, so that only some of their fields are public.
PRIVATE_FIELDS = {
    "FilterState": {"last_reading", "bank", "outlier_runs", "memory", "surprise"},
    "Step": {"system", "bounds", "independent", "y", "quantizer", "screening", "keeps_tape"},
}


def public():
    """The exports and their classes' own methods, but for those that override a documented one."""
    for name in qg.__all__:
        export = getattr(qg, name)
        yield name, export
        for member in vars(export) if inspect.isclass(export) else ():
            value = getattr(export, member)
            if (
                (not member.startswith("_") or member == "__call__")
                and inspect.isroutine(value)
                and not any(member in vars(base) for base in export.__mro__[1:])
            ):
                yield f"{name}.{member}", value


PUBLIC = dict(public())


def examples(name):
    blocks = re.findall(r"^ *```python\n(.*?)^ *```", PUBLIC[name].__doc__ or "", re.M | re.S)
    return [textwrap.dedent(block) for block in blocks]


def entries(name, *sections):
    """The names that are described under these headings."""
    text = inspect.cleandoc(PUBLIC[name].__doc__ or "") + "\n"
    bodies = re.findall(rf"^(?:{'|'.join(sections)}):\n((?:    .*\n|\n)+)", text, re.M)
    return set(re.findall(r"^    \**(\w+): \S", "".join(bodies), re.M))


@functools.cache
def shared():
    """What the API reference says that every example may assume. One log, so few compilations."""
    page = (ROOT / "docs" / "api.md").read_text("utf-8")
    names = {}
    exec(re.findall(r"^```python\n(.*?)^```", page, re.M | re.S)[0], names)
    return names


@pytest.mark.parametrize("name", PUBLIC)
def test_the_docstring_is_whole(name):
    value, text = PUBLIC[name], PUBLIC[name].__doc__ or ""
    signature = inspect.signature(value)
    wanted = {x for x in signature.parameters if x != "self" and not x.startswith("_")}
    assert wanted - PRIVATE_FIELDS.get(name, set()) - entries(name, "Args", "Attributes") == set()
    assert entries(name, "Args") <= wanted
    if not inspect.isclass(value) and signature.return_annotation is not None:
        assert "Returns:" in text
    if name.partition(".")[2] not in HOOKS:
        assert "Example:" in text and examples(name)


@pytest.mark.parametrize("name", [x for x in PUBLIC if inspect.isclass(PUBLIC[x])])
def test_every_property_is_described(name):
    found = {k: x for k, x in vars(PUBLIC[name]).items() if isinstance(x, property)}
    bare = {k for k, x in found.items() if not k.startswith("_") and not x.__doc__}
    assert bare - entries(name, "Attributes") == set()


def example(name):
    """A fit runs for longer than it compiles."""
    return pytest.param(
        name, marks=[pytest.mark.optimised] * ("qg.fit(" in "".join(examples(name)))
    )


@pytest.mark.parametrize("name", [example(x) for x in PUBLIC if examples(x)])
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile("".join(examples(name)), name, "exec"), dict(shared()))
