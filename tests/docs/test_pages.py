"""The pages' links lead somewhere, and the names, options and version that they give are the product's."""

import re
import subprocess
import sys
from types import ModuleType

import pytest
from manual import PAGES, ROOT, page_name

import torch_patterncrf

FENCED = re.compile(r"^```.*?^```", re.DOTALL | re.MULTILINE)


def prose(page):
    return FENCED.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    """The names that GitHub gives to a page's headings."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=page_name)
def test_links_lead_to_a_file_and_a_heading(page):
    broken = []
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page)):
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append((path, anchor))
    assert broken == []


def test_the_readme_leads_to_every_page():
    linked = set(re.findall(r"\]\(([^)#]+)", prose(ROOT / "README.md")))
    assert {page_name(page) for page in PAGES} - linked == {"README.md"}


def public_names(module, *, members=True):
    """The names in ``__all__``, those of the modules among them and, with ``members``, those of the classes."""
    for name in module.__all__:
        yield name
        value = getattr(module, name)
        if isinstance(value, ModuleType):
            yield from public_names(value, members=members)
        elif members and isinstance(value, type):
            yield from (member for member in vars(value) if not member.startswith("_"))


def test_every_public_name_is_written_as_code_in_the_docs():
    import patterncrf_training

    from torch_patterncrf import hf

    names = {"__version__", "hf", "set_crf", "from_encoder", "from_classifier", *public_names(torch_patterncrf)}
    # The members of their classes are mostly hooks that transformers and Lightning call.
    names |= {*public_names(hf, members=False), *public_names(patterncrf_training, members=False)}
    names -= {"forward", "extra_repr", "get_extra_state", "set_extra_state", "arg_constraints", "support"}  # torch's
    code = []
    for page in PAGES:
        code += FENCED.findall(page.read_text(encoding="utf-8")) + re.findall("`([^`]+)`", prose(page))
    assert sorted(names - set(re.findall(r"\w+", " ".join(code)))) == []


def test_a_build_reads_the_version_from_the_package_without_importing_it():
    pytest.importorskip("setuptools", minversion="77")
    script = (
        "import sys; sys.modules['torch'] = sys.modules['torch_patterncrf'] = None\n"  # importing either now fails
        "from setuptools.config.pyprojecttoml import read_configuration\n"
        "project = read_configuration('pyproject.toml')['project']\n"
        "print(project['version'], *project['dynamic'])"
    )
    result = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True)
    assert result.stdout.split() == [torch_patterncrf.__version__, "version"], result.stderr
    assert re.fullmatch(r"\d+\.\d+\.\d+", torch_patterncrf.__version__)
