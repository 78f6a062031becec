"""The parts of the compatibility and platform commands that need no downloads."""

import subprocess
import sys

import pytest

from tools import compatibility
from tools.environments import CHECKOUT, SetupError, cached, project, run
from tools.exchanges import MismatchError, Peer
from tools.lan import Lan, unavailable
from tools.platforms.pythons import recipe_of

DECLARED = {
    "name": "ours",
    "requires-python": ">=3.11",
    "dependencies": ["bounded>=1.2,<3", "elsewhere<2; sys_platform == 'none'"],
    "optional-dependencies": {
        "plot": ["plotter>=0.1.dev4"],
        "test": ["ours[plot]", "runner>=8"],
        "dev": ["ours[test]", "linter>=5"],
    },
}


def test_lowest_pins_what_the_product_and_its_tests_require():
    python, packages = recipe_of("lowest", DECLARED)
    assert python == "3.11.0"
    assert sorted(packages) == ["bounded==1.2", "plotter==0.1.dev4", "runner==8"]


def test_every_requirement_of_ours_has_a_lower_bound():
    _, packages = recipe_of("lowest", project())
    pinned = {package.partition("==")[0] for package in packages if "==" in package}
    assert [package for package in packages if not package.startswith(tuple(pinned))] == []


def test_an_environment_is_built_again_only_for_a_new_recipe_or_after_a_failure(
    tmp_path, monkeypatch
):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    built = []

    def use(recipe, step="true"):
        def build(directory):
            directory.mkdir()
            built.append(recipe)
            run(step)

        with cached("sample", recipe, build) as directory:
            assert directory.is_relative_to(tmp_path)

    use("first")
    use("first")
    with pytest.raises(SetupError, match="false failed"):
        use("second", "false")
    use("second")
    assert built == ["first", "second", "second"]


def test_a_clone_without_the_release_skips_and_says_why(tmp_path, monkeypatch, capsys):
    try:
        subprocess.run(["git", "init", "--quiet", tmp_path], check=True)
    except FileNotFoundError:
        pytest.skip("git is not installed")
    monkeypatch.setattr(compatibility, "CHECKOUT", tmp_path)
    monkeypatch.setattr(sys, "argv", ["compatibility"])
    assert compatibility.main() == 0
    assert f"history lacks the release, {compatibility.RELEASE}" in capsys.readouterr().out


def test_a_release_that_runs_the_checkouts_code_is_noticed(tmp_path):
    if reason := unavailable():
        pytest.skip(reason)
    with Lan() as lan:
        peer = Peer("release", lan.sender, [sys.executable], {"PYTHONPATH": str(CHECKOUT)})
        with pytest.raises(MismatchError, match="release should run the code in"):
            peer.require_code_in(tmp_path)
