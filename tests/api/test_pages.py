"""The manual's examples run, its links lead somewhere, and it names all that is public."""

import ast
import asyncio
import doctest
import inspect
import os
import re
import shlex
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

import idnc_net
from idnc_net import Network
from idnc_net.cli.main import run
from idnc_net.testing import LossyGroup
from tests.cli.harness import COMMAND, PATIENCE, Shell
from tests.net.support import free_port

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]
_EXAMPLE = r"^```{}\n((?:(?!```).*\n)*)```\n(?:\n(?:(?!```|#).*\n)*```text\n((?:(?!```).*\n)*)```)?"
_INTERNAL = {"attach", "loss_model"}


def examples(page, language):
    """Each block of code, with the block of text that follows it as what it prints."""
    found = re.findall(_EXAMPLE.format(language), (DOCS / page).read_text(), re.M)
    assert found
    return found


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text(), flags=re.M | re.S)


def quoted(page):
    return re.findall(r"`([^`]+)`", prose(page))


def matches(expected, output):
    return doctest.OutputChecker().check_output(expected.strip(), output.strip(), doctest.ELLIPSIS)


def without_figures(text):
    """Without numbers, units of time and plurals, which vary from one run to the next."""
    return " ".join(re.sub(r"\d[\d.,]*( m?s\b)?|s\b", "", text).split())


@pytest.fixture
def loopback(monkeypatch):
    """Every Network is on loopback and a free port, whatever it says."""
    check, port = Network.__post_init__, free_port()

    def pin(network):
        vars(network).update(interface="127.0.0.1", port=port)
        check(network)

    monkeypatch.setattr(Network, "__post_init__", pin)


@pytest.mark.parametrize(
    ("code", "expected"),
    [
        pytest.param(*example, id=f"{page}-{number}")
        for page in ("api.md", "bad-links.md")
        for number, example in enumerate(examples(page, "python"), 1)
    ],
)
def test_python_example(code, expected, loopback, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    exec(code, names)
    tests = [test for name, test in names.items() if name.startswith("test_")]
    for test in tests:
        asyncio.run(test())

    output, errors = capfd.readouterr()
    assert expected or tests
    assert matches(expected, output) and not errors, output + errors


@pytest.mark.skipif(sys.platform == "win32", reason="needs a POSIX shell")
@pytest.mark.parametrize("page", ["tutorial.md", "streaming.md", "bad-links.md"])
def test_the_shell_examples_print_what_the_page_shows(page, tmp_path):
    scripts, texts = zip(*(pair for pair in examples(page, "sh") if pair[1]), strict=True)
    script = "echo NEXT\n".join(scripts)
    command = ["sh", "-ec", f'idnc() {{ {shlex.join(COMMAND)} "$@"; }}\n{script}']
    place = {"cwd": tmp_path, "env": Shell(tmp_path).environment, "start_new_session": True}
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, **place) as shell:
        try:
            output, _ = shell.communicate(timeout=PATIENCE)
        finally:
            with suppress(ProcessLookupError):
                os.killpg(shell.pid, signal.SIGKILL)

    assert shell.returncode == 0, output
    steady = without_figures if page == "tutorial.md" else str
    for expected, printed in zip(texts, output.split("NEXT\n"), strict=True):
        assert matches(steady(expected), steady(printed)), printed


def test_every_command_line_uses_options_that_exist(capsys):
    used = set()
    for page in PAGES:
        for command, rest in re.findall(r"\bidnc ([a-z]+) ([^|`#\n]*)", page.read_text()):
            used.update((command, flag) for flag in re.findall(r"--[a-z-]+", rest))
    assert used
    for command, flag in used:
        assert run([command, "--help"]) == 0
        assert flag in re.findall(r"--[a-z-]+", capsys.readouterr().out), (command, flag)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", prose(target), re.M)
            anchors = [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]
            assert anchor in anchors, (path, anchor)


def test_the_readme_links_to_every_page():
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name}" not in prose(PAGES[0])] == []


def test_the_architecture_page_names_code_that_exists():
    package, names = ROOT / "idnc_net", quoted(DOCS / "architecture.md")
    for path in (name for name in names if name.endswith(".py")):
        assert any((base / path).exists() for base in (ROOT, package, package / "protocol")), path
    classes = {}
    for module in package.rglob("*.py"):
        for node in ast.parse(module.read_text()).body:
            if isinstance(node, ast.ClassDef):
                members = (each.name for each in node.body if hasattr(each, "name"))
                classes.setdefault(node.name, {""}).update(members)
    for name in filter(re.compile(r"[A-Z][a-z]\w+(\.\w+)?").fullmatch, names):
        owner, _, member = name.partition(".")
        assert member in classes.get(owner, ()), name


def test_the_manual_names_everything_public():
    public = {name: getattr(idnc_net, name) for name in idnc_net.__all__}
    names = {*public, "LossyGroup"}
    for thing in (*public.values(), LossyGroup, LossyGroup.network):
        if not (inspect.isclass(thing) and issubclass(thing, Exception)):
            names.update(inspect.signature(thing).parameters)
        names.update(name for name in vars(thing) if not name.startswith("_"))

    pages = "api.md", "scripting.md", "troubleshooting.md", "bad-links.md"
    named = set(
        re.findall(r"\w+", " ".join(text for page in pages for text in quoted(DOCS / page)))
    )
    assert names - named - {"self"} == _INTERNAL
